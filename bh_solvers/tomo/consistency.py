"""Whether the projections can be views of one sample at their stated angles."""

import math

import numpy as np
from scipy import ndimage

from bh_solvers.kernels.projector import project
from bh_solvers.tomo.angles import missing_wedge
from bh_solvers.tomo.fbp import disc, fbp
from bh_solvers.tomo.first_guess import FEWEST_ROWS
from bh_solvers.tomo.geometry import Alignment, sample_radius
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.resample import detail_of, sinograms
from bh_solvers.tomo.stacks import Stack

_BANDS, _COLUMNS, _BLUR = 12, 48, 1.5
_ROUND = 0.02  # of the projections' norm: a sample that changes less with the angle tells nothing


def unexplained_change(projections: Projections, alignment: Alignment) -> float:
    """The share of the change with angle that no volume explains, or 0 where views lack air on both sides.

    A pillar looks alike from all sides, which keeps `Alignment.mismatch` small even with shuffled angles.
    So what is round is left out here, and the rest is blurred until noise and sampling hardly count.
    """
    radius = sample_radius(projections, alignment)
    # Beside a wedge, a back-projection explains too little of sound views too.
    if not radius or projections.edge_axis is not None or missing_wedge(projections.angles_deg):
        return 0.0
    stack, centres = projections.channels[0], alignment.centres_in(projections)
    across, rows = max(1, int(2.6 * radius / _COLUMNS)), stack.shape[1]
    columns = max(_COLUMNS, math.ceil(2.6 * radius / across))
    band = min(rows, 2 * across)
    firsts = np.linspace(0, 0.6 * rows, min(_BANDS, rows)).round().astype(int)
    view = across * columns, 4.0, alignment.tilt.axes()
    top = -(firsts[-1] + band - 1) / 2
    # Bands that overlap are read together.
    runs = [firsts] if firsts[-1] < len(firsts) * band else firsts[:, None]
    bands = []
    for run in runs:
        heights = np.arange(run[0], run[-1] + band)
        means = ((heights[:, None] >= run) & (heights[:, None] < run + band)) / np.float32(band)
        for views in np.array_split(np.arange(len(centres)), len(run)):
            bands.append(sinograms(stack.some(views), centres[views], top + heights, *view) @ means)
    fine = np.concatenate(bands, axis=0 if len(runs) == 1 else 2)[alignment.trusted]
    angles = np.radians(projections.angles_deg[alignment.trusted])
    weights = alignment.weights(projections)[alignment.trusted]
    whole, change, rest = _norms(fine, angles, weights, radius, across)
    if projections.radiographs:
        # One or two rows of few photons are noisy even so. That noise is white, so its share is known.
        spread = pixel_noise(stack) / np.sqrt(band)
        noise = spread * np.random.default_rng(0).standard_normal(fine.shape, np.float32)
        rest = np.sqrt(
            max(rest**2 - _norms(noise.astype(np.float32), angles, weights, radius, across)[2] ** 2, 0)
        )
    scale = max(change, _ROUND * whole)
    return float(rest / scale) if scale else 0.0


def mismatch_beyond_noise(projections: Projections, alignment: Alignment) -> float:
    """`Alignment.mismatch`, less the most that white noise can add to it."""
    stack, whole = projections.channels[0], sample_radius(projections, alignment) is not None
    views = np.flatnonzero(projections.in_air) if whole else np.arange(stack.shape[0])

    def variation(view: int) -> float:
        first, last = projections.extents[view].clip(0).astype(int) if whole else (0, stack.shape[2])
        return (stack[view] if whole else detail_of(stack[view]))[:, first : last + 1].var(axis=1).mean()

    variations = stack.each(variation, views[:: 1 + len(views) // 10])
    # The comparison smooths by [¼, ½, ¼] across and down, each of which leaves ⅜ of the noise's variance.
    noise = pixel_noise(stack) ** 2 * (3 / 8) ** (2 if stack.shape[1] >= FEWEST_ROWS else 1)
    return math.sqrt(max((alignment.mismatch or 0.0) ** 2 - noise / (np.median(variations) + 1e-30), 0))


def pixel_noise(stack: Stack) -> float:
    """A standard deviation, from the fourth differences along the rows, to which a sample adds little."""
    views = range(0, stack.shape[0], 1 + stack.shape[0] // 10)
    spreads = stack.each(lambda view: np.median(abs(np.diff(stack[view], 4))), views)
    return float(1.48 * np.median(spreads) / np.sqrt(70))


def _norms(
    fine: np.ndarray, angles: np.ndarray, weights: np.ndarray, radius: float, across: int
) -> tuple[float, float, float]:
    """Of the blurred sinograms, of their change with the angle, and of what no volume explains of that."""
    columns = fine.shape[1] // across
    coarse = fine.reshape(len(angles), columns, across, -1).mean(axis=2)
    coarse = ndimage.gaussian_filter1d(coarse, _BLUR * columns / _COLUMNS, axis=1)
    change = coarse - (coarse + coarse[:, ::-1]).mean(axis=0) / 2
    # A row's mass is the same at any angle, so its changes are slow errors of the 2D solutions.
    bump = np.maximum(1 - (across * (np.arange(columns) - (columns - 1) / 2) / radius) ** 2, 0)[:, None]
    change -= bump / bump.sum() * change.sum(axis=1, keepdims=True)
    volume = fbp(change, angles, weights, columns, 1) * disc(columns)[..., None]
    rest = change - project(volume, angles, columns, threads=1)
    return float(np.linalg.norm(coarse)), float(np.linalg.norm(change)), float(np.linalg.norm(rest))
