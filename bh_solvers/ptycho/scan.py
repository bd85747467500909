"""A scan in the terms that the model needs: frames, positions in object pixels, a parallel beam."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np


class Frames(Protocol):
    """A (K, H, W) stack that may live on disk. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, frames: slice, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class Scan:
    """Intensities and what is known of how they were measured. See docs/conventions.md for signs and axes.

    frames: (K, H, W) counts. In the far field the zero frequency is at (H // 2, W // 2).
    positions: (K, 2), (row, column) of the probe's window on the object, in object pixels, up to an offset.
    pixel_size_m: the object's pixel.
    distance_m: sample to detector in the equivalent parallel beam; negative upstream of a focus.
    mask: (H, W), True where a pixel is good.
    flat, dark: (H, W), or stacks of them: the beam without the sample, and the detector without the beam.
    probe: (h, w) or (modes, h, w), a first guess on any scale.
    notes: what the reader changed or assumed, for the user to see.

    Only a far-field scan may leave out the three lengths.
    """

    frames: Frames
    positions: np.ndarray
    _: KW_ONLY
    pixel_size_m: float | None = None
    wavelength_m: float | None = None
    distance_m: float | None = None
    far_field: bool = False
    mask: np.ndarray | None = None
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    probe: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    @property
    def fresnel(self) -> float:
        """λ z / pixel²: how many pixels the widest angle that the grid holds spreads over."""
        assert self.wavelength_m and self.distance_m and self.pixel_size_m
        return self.wavelength_m * self.distance_m / self.pixel_size_m**2
