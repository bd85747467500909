"""Which runs step in the detector's plane, and with what flat."""

import numpy as np

from bh_solvers.acquisition.flat import is_speckled, noise_of
from bh_solvers.fit.setup import Setup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.flat import Flat, without_edge
from bh_solvers.model.detector_plane.planes import Planes
from bh_solvers.model.detector_plane.problem import InDetectorPlane
from bh_solvers.model.noise import PHOTON_NOISE
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Problem

_MOST_NOISE_WEIGHT = (
    4.0  # frames; beyond that a flat is limited by how the beam has changed, not by its photons
)
_MOST_LASTING = 12  # frames; more only makes the steps stiff
_BEFORE_PLANE = 8  # iterations


def steps_in_detector_plane(setup: Setup) -> bool:
    suits = setup.experiment.steps_in_detector_plane(setup.stages)
    return suits and setup.plan.plane_fits


def first_in_plane(setup: Setup, fresh: bool) -> int:
    """The iterations that a run takes in the sample's plane first.

    A probe that is made from the mean frame holds the object's slow phase, which comes out faster there.
    """
    from_mean = fresh and setup.probe is None and setup.flat.counts is None
    return _BEFORE_PLANE if from_mean and setup.settings.refine_probe else 0


def in_detector_plane(
    setup: Setup, model: Model, objective: Problem, point: Blocks, *, flat: bool
) -> InDetectorPlane:
    """objective: the model, or a sum with it. flat: whether to count the scan's, if it has a good one."""
    store, used = setup.store, np.flatnonzero(setup.store.counts)
    middle = int(used[len(used) // 2])
    noise = noise_of(store[middle : middle + 1][0])
    model.radial = True
    data = _flat_as_data(setup, noise) if flat and setup.settings.refine_probe else None
    if is_speckled(setup.flat.counts):  # Its grain passes for noise, and would shorten the steps in phase.
        noise = min(noise, PHOTON_NOISE)
    planes = Planes(point, store.shape[1:], setup.scan.fresnel, setup.algebra.kernels)
    return InDetectorPlane(objective, model, planes, noise / float(np.nanmean(store.mean)), data)


def _flat_as_data(setup: Setup, frame_noise: float) -> Flat | None:
    """At the frames' mean exposure, as the first probe is. The object's scale takes up the difference."""
    counts, mean = setup.flat.counts, setup.store.mean
    if counts is None:
        return None
    good = ~np.isnan(counts + mean)
    exposure = mean[good].sum(dtype=float) / (counts[good].sum(dtype=float) + 1e-30)
    amplitudes = np.where(good, np.sqrt(counts * np.float32(exposure)), np.float32(-1))
    noise = noise_of(amplitudes)
    # Fine detail can pass for noise, so the flat gets no more than its exposure says.
    photons = setup.flat.shots / exposure
    noise_weight = float(min(photons, frame_noise / noise if noise else 1.0, _MOST_NOISE_WEIGHT))
    amplitudes = without_edge(amplitudes, setup.plan.probe_shape)
    lasting = min(int(np.count_nonzero(setup.store.counts)), _MOST_LASTING)
    pixels = int(np.count_nonzero(amplitudes >= 0))
    return Flat(setup.algebra.kernels.xp.asarray(amplitudes), noise * pixels, noise_weight, lasting)
