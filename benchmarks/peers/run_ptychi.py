"""Pty-Chi's rPIE, LSQML and BH-CG, and our BH-CG inside it. What is not set here keeps its default."""

import importlib.util
import sys
from itertools import count
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch

from benchmarks.peers.worker import Peer, serve


def start(
    arrays: dict[str, Any], method: str, batch: int | None = None, positions: bool = False,
    whole: bool = True, step: float = 0.1, momentum: float = 0.0, rho: float = 1.0,
) -> Peer:  # fmt: skip
    """whole: round the positions, for rPIE and LSQML. step: rPIE's. momentum: LSQML's. rho: BH-CG's."""
    if importlib.util.find_spec("torchvision") is None:  # Pty-Chi imports one blur from it, unused here.
        sys.modules["torchvision"] = sys.modules["torchvision.transforms"] = MagicMock()
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    if method == "ours":
        options = importlib.import_module("bh_ptychi").BhCgOptions()
    else:
        options = {"rpie": api.RPIEOptions, "lsqml": api.LSQMLOptions, "bh-cg": api.BHOptions}[method]()
    solver, frames, probe = options.reconstructor_options, arrays["frames"], arrays["probe_start"]
    solver.default_device, solver.random_seed = api.Devices.CPU, 0
    solver.batch_size = batch or solver.batch_size
    options.data_options.fft_shift = False
    corners = arrays["positions"]
    options.probe_position_options.optimizable = positions
    if "distance" in arrays:
        options.data_options.free_space_propagation_distance_m = float(arrays["distance"])
        options.data_options.wavelength_m = float(arrays["wavelength"])
        options.object_options.pixel_size_m = float(arrays["pixel"])
        solver.forward_model_options.pad_for_shift = 4
        if whole and method in ("rpie", "lsqml"):
            # These shift the probe by the fraction of a pixel, and so the beam on a near-field detector.
            # Whole positions serve them better: on P25 they end at half the misfit.
            corners = np.rint(corners)
    if method == "rpie":
        options.object_options.step_size = options.probe_options.step_size = step
    if method == "lsqml":
        solver.momentum_acceleration_gain = momentum
    if method == "bh-cg":  # Its conjugate gradients need all frames in one batch.
        solver.method, solver.batch_size, options.probe_options.rho = "CG", len(frames), rho
        # Its default scalings rho are the paper's, for frames with a mean of one.
        mean = frames[:, arrays["good"]].mean()
        frames, probe = frames / mean, probe / np.sqrt(mean)
    options.object_options.determine_position_origin_coords_by = api.ObjectPosOriginCoordsMethods.SPECIFIED
    # Half a pixel, as in its default origin: its probe-shifting solvers cut patches at whole positions.
    options.object_options.position_origin_coords = origin = (np.array(probe.shape) - 1) / 2
    assert (origin % 1 == 0.5).all()
    task = PtychographyTask(
        options,
        diffraction_data=frames,
        valid_pixel_mask=arrays["good"],
        object_data=arrays["object_start"][None],
        probe_data=probe[None, None],
        probe_position_y_px=corners[:, 0],
        probe_position_x_px=corners[:, 1],
    )

    def predicted() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        batches = torch.arange(len(frames)).split(16)
        return (
            torch.cat([task.reconstructor.forward_model.forward(b) for b in batches]).numpy(),
            frames,
            arrays["good"],
        )

    def image() -> tuple[np.ndarray, np.ndarray]:
        obj, found = (task.get_data_to_cpu(name, as_numpy=True) for name in ("object", "probe_positions"))
        return obj[0], found

    return Peer((task.run(1) for _ in count()), predicted, image)


if __name__ == "__main__":
    serve("ptychi", start)
