"""What passes for absorption at the edges in a far-field image: light that is lost there, and fringes.

The detector's edge limits the image's detail. Averaged over a blur of variance σ², a wave exp(-iφ) keeps
the amplitude exp(-σ² |∇φ|² / 2). A pillar's outline is steep in every view, so its volume would get a rim of
false β, and too little β inside.
"""

import numpy as np
from scipy import ndimage

_BAND = 2.0, 8.0  # σ in pixels; finer detail has the fringes of a defocus, and coarser the sample's bulk
_FAINT = 0.03  # of the largest lag: above the ripples in air, and within a pixel of a round sample's outline
_FRINGES = 4  # pixels, over which the fringes of a focus that is off by its own depth die down
_MOST = 1 / 12  # σ² / 2 of a blur that reaches one pixel to either side. Any more is the sample's own.


def beside_outline(lag: np.ndarray) -> np.ndarray:
    """The air into which the outline's fringes reach. It holds no β. lag: zero in air."""
    sample = abs(lag) > _FAINT * abs(lag).max()
    return ndimage.binary_dilation(sample, iterations=_FRINGES) & ~sample


def edge_loss(absorption: np.ndarray, lag: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """The part of `absorption`, -ln |transmission|, that the slopes of the phase `lag` explain.

    σ² is fitted where `lit`, beside true absorption, which follows the lag, and a defocus along either axis.
    """
    padded = np.pad(lag, 1, "edge")
    steps = np.diff(padded[:, 1:-1], axis=0), np.diff(padded[1:-1], axis=1)
    down, across = (step**2 for step in steps)
    steepness = (down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]) / 2
    curvatures = [np.diff(step, axis=axis) for axis, step in enumerate(steps)]
    images = np.stack([absorption, steepness, lag, *curvatures])
    fine, coarse = (ndimage.gaussian_filter(images, (0, width, width), mode="nearest") for width in _BAND)
    target, *terms = ((fine - coarse) * lit).reshape(len(images), -1).astype(float)
    half_variance = np.linalg.lstsq(np.transpose(terms), target, rcond=None)[0][0]
    return np.float32(np.clip(half_variance, 0, _MOST)) * steepness
