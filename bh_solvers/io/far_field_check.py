"""Recognise diffraction patterns in a file that does not say what its frames are."""

import math
from typing import Any

import numpy as np

from bh_solvers.acquisition.geometry_check import check_geometry
from bh_solvers.acquisition.scan import Scan, counts_of, sound_images
from bh_solvers.io import detector

_SMALL_BEAM = 0.1
"""Nine tenths of the light fall on 1 to 7% of most diffraction patterns, on 18% of the frames of a measured
near-field scan with a disc-shaped beam, and on over 60% of those that a beam fills."""
_SIDE = 128
"""Frames are sampled on a grid of about this side, which still gives a beam of 1% a hundred points."""
_FRAMES = 8


def doubt_about_near_field(scan: Scan) -> str | None:
    """Why the frames of a scan that was read as near field look like diffraction patterns, if they do."""
    count = scan.frames.shape[0]
    # One frame clears most scans, and spares reading the others.
    if _lit_share(_pattern(scan, [count // 2])) > 4 * _SMALL_BEAM:
        return None
    pattern = _pattern(scan, np.unique(np.linspace(0, count - 1, _FRAMES).astype(int)).tolist())
    share = _lit_share(pattern)
    in_corners = detector.has_beam_in_corners(np.nan_to_num(pattern))
    if share > _SMALL_BEAM * (2 if in_corners else 1):
        return None
    if not in_corners:
        # A small beam is still near field if the sample is seen to move across it, with fringes narrower
        # than the beam. In a pattern whose probe fits the far field's window they are always wider.
        motion = check_geometry(scan)
        width = math.sqrt(share * math.prod(scan.frames.shape[1:]))
        if motion.conclusive and abs(scan.fresnel) * motion.scale < width:
            return None
    return (
        f"the frames look like far-field diffraction patterns: the beam fills {100 * share:.2g}% of them. "
        "Give --far-field, and no distance to a focus. If they are near-field images, give --near-field"
    )


def _pattern(scan: Scan, frames: list[int]) -> np.ndarray:
    """The mean of these frames on the coarse grid, less the dark. NaN at bad pixels."""
    grid: Any = (..., *(slice(None, None, max(1, side // _SIDE)) for side in scan.frames.shape[1:]))
    pattern = np.mean([counts_of(scan.frames[k : k + 1][grid])[0] for k in frames], axis=0, dtype=float)
    if scan.dark is not None:
        pattern -= np.mean([counts_of(dark[grid]) for dark in sound_images(scan, "dark")], axis=0)
    return pattern if scan.mask is None else np.where(scan.mask[grid], pattern, np.nan)


def _lit_share(pattern: np.ndarray) -> float:
    """The share of the good pixels that holds nine tenths of the light; 1 if there is no light."""
    good = np.isfinite(pattern)
    light = np.maximum(np.nan_to_num(pattern), 0)
    # A hot pixel is far brighter than its third brightest neighbour. Single photons pass.
    around = np.lib.stride_tricks.sliding_window_view(np.pad(light, 1, "wrap"), (3, 3))
    ceiling = 10 * np.sort(around.reshape(*light.shape, 9))[..., -4] + 1
    light = np.sort(np.minimum(light, ceiling)[good])[::-1]
    if not light.any():
        return 1.0
    # A camera's offset and its noise, if they are faint beside the beam: else they may be the beam.
    low, middle = np.quantile(light, [0.16, 0.5])
    floor = middle + 3 * (middle - low)
    if light[: max(4, light.size // 1000)].min() > 20 * floor:
        light = np.maximum(light - floor, 0)
    total = np.cumsum(light)
    return float(np.searchsorted(total, 0.9 * total[-1]) + 1) / light.size
