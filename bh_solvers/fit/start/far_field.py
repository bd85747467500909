"""The start of a far-field scan. The mean frame gives the probe's spectrum, but not how wide it is."""

from collections.abc import Sequence

import numpy as np

from bh_solvers.acquisition.binning import BinnedFrames
from bh_solvers.acquisition.deflection import central_frames
from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.curvature import Curvature, curvature_of, curved_probe
from bh_solvers.fit.start.passes import after_passes, spread_batches
from bh_solvers.fit.start.probe import exposure_for
from bh_solvers.fit.start.trials import inner_setup
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.layout import object_grid
from bh_solvers.parallel.communicator import Alone

# As shares of the window, with the sign of the defocus.
_PROBE_WIDTHS = (0.0, 0.06, -0.06, 0.12, -0.12, 0.25, -0.25, 0.5, -0.5)
_CURVATURE_FRAMES = 128
_TRIAL_FRAMES, _TRIAL_PASSES = 48, 4
_DUEL_FRAMES, _DUEL_PASSES = 24, 2  # In the first pass even the true probe loses to the mean frame's.
_CLEAR_GAIN = 0.75  # After the second, the misfit of the mean frame's probe is 0.9 of the true one's or more.


def far_field_probe(setup: Setup, beam: np.ndarray) -> np.ndarray:
    """With the curvature that the frames show. Where they leave doubt, a few widths are tried beside it."""
    curvature = _curvature(setup, beam)
    probe = curved_probe(beam, curvature.widths)
    if not curvature.is_clear:
        others = [*curvature.rivals, *(width * np.eye(2) for width in _PROBE_WIDTHS)]
        probes = [probe, *(curved_probe(beam, widths) for widths in others)]
        probe = min(tried(setup, probes, _TRIAL_FRAMES, _TRIAL_PASSES), key=lambda end: end[1])[0]
    return setup.comm.gather(probe)[0]


def from_pass(setup: Setup, point: Blocks, beam: np.ndarray) -> tuple[Blocks, list[str]]:
    """The point after one pass in batches, and that in words."""
    words = []
    is_guess = setup.probe is not None and len(point["probe"]) == 1
    if is_guess and (own := _better_than_given(setup, beam, point["probe"])) is not None:
        point = point | {"probe": own * exposure_for(setup, own)}
        words.append("the probe that the frames show, which fits them better than the given one")
    batches = spread_batches(setup, point)
    point, misfit = after_passes(setup, point, batches, 1, rounded=True)
    return point, words + [f"a pass over the frames in {len(batches)} batches"] * (misfit < np.inf)


def _better_than_given(setup: Setup, beam: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """The probe that the frames show, if it clearly beats the given one: that may be of another defocus."""
    curvature, probe = _curvature(setup, beam), None
    if curvature.is_clear:
        own = curved_probe(beam, curvature.widths)
        (_, theirs), (_, ours) = tried(setup, [given, own], _DUEL_FRAMES, _DUEL_PASSES)
        probe = own if ours < _CLEAR_GAIN * theirs else None
    return setup.comm.gather(probe)[0]


def _curvature(setup: Setup, beam: np.ndarray) -> Curvature:
    positions = setup.scan.positions
    chosen = central_frames(positions, np.flatnonzero(setup.store.counts), _CURVATURE_FRAMES)
    return curvature_of(setup.store, chosen, positions[chosen], beam)


def tried(
    setup: Setup, probes: Sequence[np.ndarray], most: int, passes: int
) -> list[tuple[np.ndarray, float]]:
    """What becomes of each probe on the central frames, and its misfit."""
    store, positions = setup.store, setup.scan.positions
    count = min(most, max(9, (1 << 23) // store.mean.size))
    chosen = central_frames(positions, np.flatnonzero(store.counts), count)
    part = Scan(BinnedFrames(store, 1, chosen), positions[chosen], far_field=True)
    trial = inner_setup(setup, part, None, Alone(), refine_probe=True)
    shape, offset = object_grid(part.positions, setup.plan.probe_shape)
    blank = {"object": np.ones(shape, np.complex64), "positions": part.positions + offset}
    points = [blank | {"probe": probe * exposure_for(trial, probe)} for probe in probes]
    # The same batches for all, or the one with the most steps would win.
    batches = max((spread_batches(trial, point) for point in points), key=len)
    ends = [after_passes(trial, point, batches, passes) for point in points]
    return [(point["probe"], misfit) for point, misfit in ends]
