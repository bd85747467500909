"""CDTools with the settings of its near-field example, which was written for the P25 scan.

That is Adam on object, probe, positions, each frame's flux and a background, without the live plots.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import cdtools
import numpy as np
import torch
from cdtools.tools.interactions import translations_to_pixel

from benchmarks.peers.worker import Peer, serve

STAGES = ((100, 0.04, 10), (50, 0.005, 50))
"""Epochs, learning rate and batch size."""
SHORT_STAGES = ((30, 0.04, 10), (20, 0.005, 50))
"""On P25 they end within 2% of the same misfit, in a third of the time."""


def start(
    arrays: dict[str, Any], method: str, file: str | None = None, focus_m: float | None = None,
    stages: Sequence[tuple[int, float, int]] = STAGES, positions: bool = True,
) -> Peer:  # fmt: skip
    """A file gets CDTools' own reader and start, and the short schedule. Arrays come with their start."""
    dataset = cdtools.datasets.Ptycho2DDataset.from_cxi(file) if file else _dataset(arrays)
    model = cdtools.models.FancyPtycho.from_dataset(
        dataset, n_modes=1, near_field=True, propagation_distance=focus_m
    )
    pixels = translations_to_pixel(model.obj_basis, dataset.translations, surface_normal=model.surface_normal)
    if not file:
        assert np.allclose(pixels, arrays["positions"], atol=1e-3), "the axes are not those of CDTools"
        model.min_translation.zero_()
        model.obj.data = torch.as_tensor(arrays["object_start"]).clone()
        model.probe_norm.fill_(float(np.abs(arrays["probe_start"]).max()))
        model.probe.data = torch.as_tensor(arrays["probe_start"])[None] / model.probe_norm
    model.translation_offsets.requires_grad = positions
    solver = cdtools.reconstructors.AdamReconstructor(model, dataset)
    runs = (
        solver.optimize(epochs, lr=rate, batch_size=batch, thread=False)
        for epochs, rate, batch in (SHORT_STAGES if file else stages)
    )

    def predicted() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        frames = [model.forward(b, dataset.translations[b]) for b in torch.arange(len(dataset)).split(10)]
        return torch.cat(frames).numpy(), dataset.patterns.numpy(), model.mask.numpy()

    def image() -> tuple[np.ndarray, np.ndarray]:
        corners = pixels - model.min_translation + model.translation_scale * model.translation_offsets
        return model.obj.detach().numpy(), corners.detach().numpy()

    return Peer(chain.from_iterable(runs), predicted, image)


def _dataset(arrays: dict[str, Any]) -> Any:
    pixel, (rows, columns) = float(arrays["pixel"]), arrays["positions"].T
    return cdtools.datasets.Ptycho2DDataset(
        torch.as_tensor(np.stack([columns, rows, 0 * rows], 1) * -pixel, dtype=torch.float32),
        torch.as_tensor(arrays["frames"]),
        wavelength=float(arrays["wavelength"]),
        detector_geometry={
            "distance": float(arrays["distance"]),
            "basis": np.array([[0, -pixel], [-pixel, 0], [0, 0]]),
        },
        mask=torch.as_tensor(arrays["good"]),
    )


if __name__ == "__main__":
    serve("cdtools-py", start)
