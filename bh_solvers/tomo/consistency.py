"""Whether the projections can be views of one sample at their stated angles."""

import numpy as np
from scipy import ndimage

from bh_solvers.kernels.projector import project
from bh_solvers.tomo.alignment import Alignment, sample_radius
from bh_solvers.tomo.fbp import disc, fbp
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.resample import sinograms

_BANDS, _COLUMNS, _BLUR = 12, 48, 1.5
_ROUND = 0.02  # of the projections' norm: a sample that changes less with the angle tells nothing


def unexplained_change(projections: Projections, alignment: Alignment) -> float:
    """The share of the change with angle that no volume explains, or 0 where there is no air to refer to.

    A pillar looks alike from all sides, which keeps `Alignment.mismatch` small even with shuffled angles.
    So what is round is left out here, and the rest is blurred until noise and sampling hardly count.
    """
    radius = sample_radius(projections, alignment)
    if not radius:
        return 0.0
    stack, centres = projections.channels[0], alignment.centres_in(projections)
    across, rows = int(np.ceil(2.6 * radius / _COLUMNS)), stack.shape[1]
    band = np.arange(min(rows, 2 * across))
    heights = np.linspace(-0.3, 0.3, min(_BANDS, rows)) * rows - band.mean()
    fine = [sinograms(stack, centres, first + band, across * _COLUMNS, 4.0).mean(axis=2) for first in heights]
    coarse = np.stack(fine, axis=-1).reshape(len(centres), _COLUMNS, across, -1).mean(axis=2)
    coarse = ndimage.gaussian_filter1d(coarse[alignment.trusted], _BLUR, axis=1)
    change = coarse - (coarse + coarse[:, ::-1]).mean(axis=0) / 2
    # A row's mass is the same at any angle, so its changes are slow errors of the 2D solutions.
    bump = np.maximum(1 - (across * (np.arange(_COLUMNS) - (_COLUMNS - 1) / 2) / radius) ** 2, 0)[:, None]
    change -= bump / bump.sum() * change.sum(axis=1, keepdims=True)
    angles = np.radians(projections.angles_deg[alignment.trusted])
    weights = alignment.weights(projections.angles_deg)[alignment.trusted]
    volume = fbp(change, angles, weights, _COLUMNS, 1) * disc(_COLUMNS)[..., None]
    rest = change - project(volume, angles, _COLUMNS, threads=1)
    scale = max(float(np.linalg.norm(change)), _ROUND * float(np.linalg.norm(coarse)))
    return float(np.linalg.norm(rest)) / scale if scale else 0.0
