"""What a reconstruction returns."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.settings import Settings


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """Object, probe and positions, with the run's history. All arrays are NumPy's.

    object: (H, W) complex64 transmission.
    probe: (modes, h, w) complex64 at the sample, in √counts; orthogonal modes, the strongest first.
    positions: (K, 2) float64, (row, column) on `object` of the probe grid's first pixel.
    nominal_positions: (K, 2), the scan's own positions in the same terms.
    misfit, seconds: at the start and after each iteration; misfit is Σ w (|model| − √I)² / Σ w I.
    detector_shape: (rows, columns) of a frame, the central crop of the probe's grid.
    flux: (K,), each frame's intensity relative to `probe`.
    background: (rows, columns) float32, in counts.
    eigenprobes, eigenprobe_weights: (N, h, w) and (K, N). Frame k's first mode is
        √flux[k] · probe[0] + Σ eigenprobe_weights[k, n] · eigenprobes[n].
    notes: what was dropped, masked or corrected on the way, for the user to see.
    """

    object: np.ndarray
    probe: np.ndarray
    positions: np.ndarray
    nominal_positions: np.ndarray
    misfit: np.ndarray
    seconds: np.ndarray
    converged: bool
    detector_shape: tuple[int, int]
    pixel_size_m: float | None
    wavelength_m: float | None
    distance_m: float | None
    far_field: bool
    settings: Settings
    flux: np.ndarray | None = None
    background: np.ndarray | None = None
    eigenprobes: np.ndarray | None = None
    eigenprobe_weights: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        shapes = f"object {self.object.shape}, probe {self.probe.shape}, {len(self.positions)} positions"
        return f"<Result: {shapes}, misfit {self.misfit[-1]:.3g} after {len(self.misfit) - 1} iterations>"
