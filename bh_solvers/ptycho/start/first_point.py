"""Where a run starts: the best of a few guesses, improved on binned frames or on a batch of them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.parallel.communicator import Alone
from bh_solvers.ptycho.layout import object_grid
from bh_solvers.ptycho.result import Result
from bh_solvers.ptycho.setup import Setup
from bh_solvers.ptycho.start import guesses as start
from bh_solvers.ptycho.start.batches import batch_of, from_batch
from bh_solvers.ptycho.start.modes import completed, source_tilts
from bh_solvers.ptycho.start.trials import (
    inner_settings,
    on_detector,
    sampled_amplitudes,
    sampled_misfit,
    solved,
)
from bh_solvers.scan.binning import BinnedFrames, binned, doubled
from bh_solvers.scan.preprocess import flat_counts
from bh_solvers.scan.registration import coarse_positions
from bh_solvers.scan.scan import Scan
from bh_solvers.settings import Settings

_DELTA_BETAS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# As shares of the window, with the sign of the defocus.
_PROBE_WIDTHS = (0.0, 0.06, -0.06, 0.12, -0.12, 0.25, -0.25, 0.5, -0.5)
_WORTH_BINNING = 384  # pixels a side; smaller frames lose more detail than they gain time
_COARSEST_ITERATIONS, _FINER_ITERATIONS, _TRIAL_ITERATIONS, _ITERATIONS_BEFORE_MODES = 50, 20, 10, 15
_NOISY_FLAT = 0.2  # about 25 photons a pixel; Paganin's filter would turn more noise into radians of phase
_TRIAL_FRAMES = 48


def first_point(setup: Setup, earlier: Result | None) -> tuple[Blocks, np.ndarray, list[str]]:
    """The start on the host, the scan's own positions on its object, and notes for the user."""
    scan, settings, notes = setup.scan, setup.settings, []
    if earlier is not None:
        point, nominal = start.point_of(earlier), earlier.nominal_positions
    else:
        flat, positions = flat_counts(scan, remove_zingers=settings.remove_zingers), scan.positions
        if flat is not None and start.roughness_over(flat, setup.store.mean) > _NOISY_FLAT:
            flat = None
            notes.append("The flat is too noisy to start from: the mean frame is used instead.")
        if settings.refine_positions and settings.coarse_positions and not scan.far_field:
            positions = coarse_positions(setup.store, positions, flat)
            if positions is not scan.positions:
                furthest = np.abs(positions - scan.positions).max()
                notes.append(f"Cross-correlation moved the positions by up to {furthest:.1f} pixels.")
        point, stages = _guess(setup, positions, flat)
        if stages:
            notes.append(f"Started from {', then '.join(stages)}.")
        nominal = scan.positions + (point["positions"] - scan.positions).mean(0)
    tilts: Iterable = ()
    if len(point["probe"]) < settings.probe_modes and _tuned(settings) and not scan.far_field:
        if earlier is None:
            point, _ = solved(setup, point, _ITERATIONS_BEFORE_MODES)
            notes.append(f"The modes started from {_ITERATIONS_BEFORE_MODES} iterations without them.")
        tilts = source_tilts(sampled_amplitudes(setup, point, _TRIAL_FRAMES), scan.fresnel)
    return completed(point, settings, start.filled(setup.store.mean), tilts), nominal, notes


def _tuned(settings: Settings) -> bool:
    """Whether the start may spend iterations on the probe."""
    return settings.refine_probe and not settings.paper and settings.method.startswith("bh-")


def _guess(setup: Setup, positions: np.ndarray, flat: np.ndarray | None) -> tuple[Blocks, list[str]]:
    """Object, probe and positions, and in words the iterations that were spent on them."""
    scan, settings = setup.scan, setup.settings
    beam = start.filled(setup.store.mean if flat is None else flat)
    if (
        _tuned(settings)
        and settings.coarse_to_fine
        and setup.probe is None
        and not scan.far_field
        and min(beam.shape) >= _WORTH_BINNING
        and abs(scan.fresnel) >= 16  # Nearer than that, binning would average the fringes away.
        and (found := _from_binned(setup, positions, flat, beam))
    ):
        return found
    window = setup.plan.probe_shape
    shape, offset = object_grid(positions, window)
    point = {"object": np.ones(shape, np.complex64), "positions": positions + offset}
    if setup.probe is not None:
        probe = start.on_grid(setup.probe, window)[: settings.probe_modes]
    else:
        probe = (
            _best_defocus(setup, beam)
            if scan.far_field
            else start.back_propagated(beam, window, scan.fresnel)
        )
    # A flat may have another exposure, and a given probe any scale.
    exposure = _exposure(setup, probe)
    point["probe"] = probe * exposure
    if not scan.far_field:
        point["object"] = _best_paganin(setup, point, beam)
    if setup.probe is not None and not settings.refine_probe:
        point["object"], point["probe"] = point["object"] * exposure, probe
    if _tuned(settings) and settings.batches and (batch := batch_of(setup, point)) is not None:
        return from_batch(setup, point, batch)
    return point, []


def _exposure(setup: Setup, probe: np.ndarray) -> float:
    """The factor on the probe's amplitude that gives the frames' mean counts."""
    good = ~np.isnan(setup.store.mean)
    lit = np.abs(on_detector(setup, probe)[:, good]).astype(float) ** 2
    return float(setup.store.mean[good].sum(dtype=np.float64) / lit.sum()) ** 0.5


def _best_paganin(setup: Setup, point: Blocks, beam: np.ndarray) -> np.ndarray:
    """Raise δ/β while the fit gains. Too small a ratio does little harm, too large a one much."""
    corners = point["positions"] + np.subtract(point["probe"].shape[1:], beam.shape) // 2
    contrast = start.stitched(setup.store, beam, corners, point["object"].shape, setup.comm)
    retrieve = start.paganin(contrast, setup.scan.fresnel, fringes=not setup.settings.paper)
    if setup.settings.delta_beta:
        return retrieve(setup.settings.delta_beta)
    best, lowest = point["object"], sampled_misfit(setup, point)
    for delta_beta in _DELTA_BETAS:
        obj = retrieve(delta_beta)
        misfit = sampled_misfit(setup, point | {"object": obj})
        if not misfit < lowest:
            break
        best, lowest = obj, misfit
    return best


def _best_defocus(setup: Setup, beam: np.ndarray) -> np.ndarray:
    """The far field does not show how wide the probe is, so try each width briefly on the central frames."""
    store, positions = setup.store, setup.scan.positions
    used = np.flatnonzero(store.counts)
    central = used[np.argmin(np.hypot(*(positions[used] - np.median(positions[used], 0)).T))]
    count = min(_TRIAL_FRAMES, max(9, (1 << 23) // beam.size))
    chosen = used[
        np.argsort(np.hypot(*(positions[used] - positions[central]).T).round(3), kind="stable")[:count]
    ]
    frames = BinnedFrames(store, 1, chosen)
    settings = replace(inner_settings(setup), refine_positions=False, refine_probe=True)
    trial = Setup(Scan(frames, positions[chosen], far_field=True), settings, None, Alone())
    shape, offset = object_grid(positions[chosen], beam.shape)
    point = {"object": np.ones(shape, np.complex64), "positions": positions[chosen] + offset}
    ends = [
        solved(trial, point | {"probe": start.defocused(beam, w)}, _TRIAL_ITERATIONS) for w in _PROBE_WIDTHS
    ]
    return setup.comm.gather(min(ends, key=lambda end: end[1])[0]["probe"])[0]


def _from_binned(
    setup: Setup, positions: np.ndarray, flat: np.ndarray | None, beam: np.ndarray
) -> tuple[Blocks, list[str]] | None:
    """Slow phase takes the most iterations, and binned frames hold it at a quarter of the cost.

    None if the result fits the frames worse than the bare beam does: then they cannot be binned.
    """
    scan, window = setup.scan, setup.plan.probe_shape
    assert scan.pixel_size_m
    small = Scan(
        BinnedFrames(setup.store, 2),
        positions / 2,
        pixel_size_m=2 * scan.pixel_size_m,
        wavelength_m=scan.wavelength_m,
        distance_m=scan.distance_m,
    )
    inner = Setup(small, inner_settings(setup), None, setup.comm)
    point, stages = _guess(inner, small.positions, None if flat is None else binned(flat, 2))
    iterations = _FINER_ITERATIONS if stages else _COARSEST_ITERATIONS
    point, _ = solved(inner, point, iterations)
    stages.append(f"{iterations} iterations on frames binned to {min(small.frames.shape[1:])} pixels")

    # Pixel i of a frame is centred on (i − ½) / 2 of the binned one, whose probe has a rim of its own.
    rim, small_rim = (np.subtract(s.plan.probe_shape, s.store.shape[1:]) // 2 for s in (setup, inner))
    origin = small_rim - (rim + 0.5) / 2
    if setup.settings.refine_positions:
        positions = 2 * point["positions"]
    shape, offset = object_grid(positions, window)
    positions = positions + offset
    probe = doubled(point["probe"][0], origin, window)[None]
    obj = doubled(point["object"], origin + (point["positions"] - positions / 2).mean(0), shape)
    del inner, point

    # Binning has averaged the beam's finest structure away. The flat, or the mean frame, still has it.
    smooth = np.abs(
        doubled(np.sqrt(binned(beam, 2)).astype(np.complex64), np.array([-0.25, -0.25]), beam.shape)
    )
    waves, correction = on_detector(setup, probe), np.empty_like(probe)
    floor = np.float32(0.05 * smooth.mean())
    setup.propagator(window).adjoint(waves * ((np.sqrt(beam) + floor) / (smooth + floor) - 1), correction)
    found = {"object": obj, "probe": probe + correction, "positions": positions}

    plain = start.back_propagated(beam, window, scan.fresnel)
    empty = found | {"object": np.ones(shape, np.complex64), "probe": plain * _exposure(setup, plain)}
    return (found, stages) if sampled_misfit(setup, found) < sampled_misfit(setup, empty) else None
