"""Where a run starts: the best of a few guesses, improved on binned frames or on a batch of them."""

from functools import partial

import numpy as np

from bh_solvers.acquisition.flat import is_speckled
from bh_solvers.acquisition.preprocess import filled
from bh_solvers.acquisition.registration import coarse_positions
from bh_solvers.acquisition.scan import with_offsets
from bh_solvers.fit.near_field import steps_in_detector_plane
from bh_solvers.fit.result import Result
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start import trials
from bh_solvers.fit.start.batches import batch_of, from_batch
from bh_solvers.fit.start.far_field import far_field_probe, from_pass
from bh_solvers.fit.start.finer_grid import as_subdivided
from bh_solvers.fit.start.paganin import best_paganin
from bh_solvers.fit.start.probe import back_propagated, exposure_for, faded, on_grid
from bh_solvers.fit.start.pyramid import can_be_binned, from_binned
from bh_solvers.fit.start.several_scans import Start, from_scans
from bh_solvers.fit.start.vortices import with_vortices
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import effects
from bh_solvers.model.layout import object_grid
from bh_solvers.settings import Settings


def first_point(
    setup: Setup, earlier: Result | None, guess: Start | None = None
) -> tuple[Blocks, np.ndarray, list[str]]:
    """The start on the host, the scan's own positions on its object, and notes for the user.

    guess: the `first_guess`, if there is no earlier result and the caller has made it already.
    """
    if earlier is not None:
        point, nominal, notes = setup.from_results(earlier.datasets()), earlier.nominal_positions, list[str]()
    else:
        point, notes, _ = guess or first_guess(setup)
        nominal = with_offsets(setup.grid, setup.grid.positions, point["positions"])
    for start in filter(None, (effect.start for effect in effects().values())):
        point, more = start(setup, point, earlier, trials)
        notes += more
    return setup.add_missing_unknowns(point), nominal, notes


def first_guess(setup: Setup) -> Start:
    """For the plain model."""
    scan, settings = setup.scan, setup.settings
    if scan.table:
        found = from_scans(setup, first_guess)
        return found._replace(notes=[*setup.flat.notes, *found.notes])
    flat, positions, notes = setup.flat.counts, scan.positions, [*setup.flat.notes]
    if settings.refine_positions and settings.coarse_positions and not scan.far_field:
        positions = coarse_positions(setup.store, positions, flat)
        if positions is not scan.positions:
            furthest = np.abs(positions - scan.positions).max()
            notes.append(f"Cross-correlation moved the positions by up to {furthest:.1f} pixels.")
    inner = setup if setup.experiment.subpixels == 1 else as_subdivided(setup)
    if inner is not setup:
        positions, flat = positions * (1 if scan.far_field else setup.experiment.subpixels), inner.flat.counts
    point, stages = _guess(inner, positions, flat, fade=steps_in_detector_plane(setup))
    if setup.probe is None and _tuned(settings) and not scan.far_field and is_speckled(setup.flat.counts):
        point = with_vortices(inner, point)
        stages.append("a search for the speckled beam's vortices")
    return Start(point, notes + [f"Started from {', then '.join(stages)}."] * bool(stages))


def _tuned(settings: Settings) -> bool:
    """Whether the start may spend iterations on the probe."""
    return settings.refine_probe and settings.tuned


def _guess(
    setup: Setup, positions: np.ndarray, flat: np.ndarray | None, fade: bool
) -> tuple[Blocks, list[str]]:
    """Object, probe and positions, and in words the iterations that were spent on them."""
    scan, settings = setup.scan, setup.settings
    beam = filled(setup.store.mean if flat is None else flat)
    binning = _tuned(settings) and settings.coarse_to_fine and setup.probe is None and can_be_binned(setup)
    if binning and (found := from_binned(setup, positions, flat, beam, partial(_guess, fade=fade))):
        return found
    window = setup.plan.probe_shape
    shape, offset = object_grid(positions, window)
    point = {"object": np.ones(shape, np.complex64), "positions": positions + offset}
    if setup.probe is not None:
        probe = on_grid(setup.probe, window)[: setup.experiment.modes]
    elif scan.far_field:
        probe = far_field_probe(setup, beam)
    else:
        probe = back_propagated(beam, window, scan.fresnel)
        probe = faded(probe, beam.shape) if fade and settings.refine_probe else probe
    # A flat may have another exposure, and a given probe any scale.
    exposure = exposure_for(setup, probe)
    point["probe"] = probe * exposure
    if not scan.far_field:
        point["object"] = best_paganin(setup, point, beam)
    if setup.probe is not None and not settings.refine_probe:
        point["object"], point["probe"] = point["object"] * exposure, probe
    if _tuned(settings) and settings.batches and scan.far_field:
        return from_pass(setup, point, beam)
    if _tuned(settings) and settings.batches and (batch := batch_of(setup, point)) is not None:
        return from_batch(setup, point, batch)
    return point, []
