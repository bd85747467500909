"""The grids of probe and object for a scan."""

import math

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.kernels import SMALLEST_SIDE

EDGE = 8
"""The pixels that a shift may read around a patch."""
_ROOM = 12  # pixels by which the outermost positions may still move outwards


def probe_shape(scan: Scan, given: np.ndarray | None = None) -> tuple[int, int]:
    """In the near field, the detector and the rim whose light still reaches it, or a larger given probe."""
    rows, columns = detector = scan.frames.shape[1:]
    if min(detector) < SMALLEST_SIDE:
        raise InputError(
            f"frames of {rows} × {columns} pixels are too small: each side needs {SMALLEST_SIDE}"
        )
    if given is not None and given.shape[-2:] != detector:
        extra = np.subtract(given.shape[-2:], detector)
        if scan.far_field or (extra < 0).any() or (extra % 2).any():
            wanted = (
                "the same shape"
                if scan.far_field
                else "the same shape or be larger by an even number of pixels"
            )
            raise InputError(
                f"the probe has {given.shape[-2:]} pixels and a frame {detector}: it must have {wanted}"
            )
        return given.shape[-2], given.shape[-1]
    return (rows, columns) if scan.far_field else near_field_window(detector, scan.fresnel)


def near_field_window(detector: tuple[int, ...], fresnel: float) -> tuple[int, int]:
    """Light spreads by fresnel / 2 at most, and little of it by more than three Fresnel zones."""
    rim = 4 * math.ceil(min(abs(fresnel) / 2 + 4, 3 * abs(fresnel) ** 0.5 + 2) / 4)
    return detector[0] + 2 * rim, detector[1] + 2 * rim


def object_grid(positions: np.ndarray, probe: tuple[int, int]) -> tuple[tuple[int, int], np.ndarray]:
    """The object's shape, and what to add to the positions to put them on it."""
    span = np.round(np.ptp(positions, axis=0), 3)  # A stage's offset rounds differently, but must not matter.
    height, width = (math.ceil(s) + n + 2 * (EDGE + _ROOM) for s, n in zip(span, probe, strict=True))
    return (height, width), EDGE + _ROOM - positions.min(0)


def position_bounds(object_shape: tuple[int, ...], probe: tuple[int, ...]) -> tuple[int, np.ndarray]:
    return EDGE, np.subtract(object_shape[-2:], probe[-2:]) - EDGE
