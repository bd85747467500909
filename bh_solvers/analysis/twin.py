"""Recognise the twin of a far-field image: upside down, and with the opposite phase.

Negating both axes of the positions fits the frames just as well. But matter that absorbs X-rays also lowers
their phase, so in the right image the phase falls where the amplitude does. Just below an absorption edge it
is the other way round, and nothing in the frames tells the two cases apart.
"""

import numpy as np
from scipy import ndimage

from bh_solvers.analysis.phase import Solution, view_of

_BAND = 2.0, 8.0  # σ in pixels; finer detail has the fringes of a defocus, coarser the drift of the flux
_CLEAR = -0.3
_LEAST_PIXELS = 2000  # Chance then gives a correlation of about 0.1.

TWIN_WARNING = (
    "what absorbs seems to advance the phase. Just below an absorption edge matter does that, and the image "
    "is right as it is. At any other energy this is the twin, upside down and with the opposite phase, and "
    "the signs of both of the positions' axes (--position-axes) are wrong"
)


def absorption_correlation(result: Solution) -> float:
    """Of phase and amplitude: near 1 for one material, near −1 for its twin, 0 if the image cannot tell."""
    if not np.isfinite(result.object).all():
        return 0.0
    view = view_of(result)
    inner = ndimage.uniform_filter(view.lit.astype(np.float32), 9, mode="constant") > 0.99
    if inner.sum() < _LEAST_PIXELS:
        return 0.0
    images = np.stack([inner, view.phase * inner, view.amplitude * inner]).astype(np.float32)
    fine, coarse = (ndimage.gaussian_filter(images, (0, width, width))[:, inner] for width in _BAND)
    phase, amplitude = fine[1:] / fine[0] - coarse[1:] / coarse[0]
    return float(phase @ amplitude / (np.linalg.norm(phase) * np.linalg.norm(amplitude) + 1e-30))


def twin_warnings(result: Solution) -> tuple[str, ...]:
    return (TWIN_WARNING,) if result.far_field and absorption_correlation(result) < _CLEAR else ()
