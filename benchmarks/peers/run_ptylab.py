"""PtyLab's mPIE on a far-field scan, with the best settings found for the measured star."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import PtyLab
from scipy import fft

from benchmarks.peers.worker import Peer, serve

TUNED = {"alphaObject": 1.0, "alphaProbe": 1.0, "betaObject": 0.35, "betaProbe": 0.07}
"""At its defaults it stalls above a misfit of 0.016."""


def start(arrays: dict[str, Any], method: str) -> Peer:
    frames, side = arrays["frames"], len(arrays["probe_start"])
    corners = np.rint(arrays["positions"])  # It knows whole pixels only.
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder) / "scan.h5", "w") as file:
            file["ptychogram"] = fft.fftshift(frames, (1, 2))
            file["encoder"] = 1e-6 * (corners - np.rint((corners.min(0) + corners.max(0)) / 2))
            file["wavelength"], file["zo"], file["dxd"] = 1e-10, 1.0, 1e-4 / side  # an object pixel of 1 µm
        _, state, switches, _, engine = PtyLab.easyInitialize(
            Path(folder) / "scan.h5", getattr(PtyLab.Engines, method), dummyMonitor=True
        )
    assert not np.ptp(state.positions - corners, axis=0).any(), "the axes are not those of PtyLab"
    state.object[...], state.probe[...] = 1, side * arrays["probe_start"]  # Its FFT is orthonormal.
    switches.fftshiftSwitch, switches.gpuSwitch = True, False
    for name, value in (TUNED | {"numIterations": 10**6}).items():
        setattr(engine, name, value)

    def epochs(after_each: Callable[[], None]) -> None:
        engine.reconstruct(vis_after_each_iteration=lambda *_: after_each())

    def predicted() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        obj, probe = state.object.squeeze(), state.probe.squeeze()
        waves = np.stack([obj[y : y + side, x : x + side] for y, x in state.positions]) * probe
        return np.abs(fft.fft2(waves, norm="ortho")) ** 2, frames, arrays["good"]

    return Peer(epochs, predicted)


if __name__ == "__main__":
    serve("ptylab", start, "numpy")
