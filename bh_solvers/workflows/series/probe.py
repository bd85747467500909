"""A series' first step: choose sound angles, and fit the shared probe to them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.angle import Fit, mean_counts, outliers
from bh_solvers.fit.gpu import ranks_on_gpu
from bh_solvers.fit.resources import angles_that_fit, one_of
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.fit.shared_probe import fit_shared_probe, spread_angles
from bh_solvers.io.outputs.checkpoint import fingerprint
from bh_solvers.io.outputs.series_parts import SeriesCheckpoint
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.devices import workers
from bh_solvers.settings import Settings
from bh_solvers.workflows.holo.probes import plane_probes
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.series.scans import Scans, named, reason_of
from bh_solvers.workflows.signals import Stop, Stopped, stopped_by

_ATTEMPTS = 3


def shared_probe(
    scans: Scans,
    settings: Settings,
    guess: np.ndarray | None,
    count: int,
    iterations: int | None,
    job: Job,
    stop: Stop,
) -> SeriesCheckpoint:
    """The probe, and where it came from. An angle that spoils the fit gives way to a neighbour."""
    if scans.beamline:
        return plane_probes(scans, settings, guess, count, iterations, job, stop)
    comm, display = job.comm, job.display
    if not settings.refine_probe:
        count, iterations = 1, 0
    wanted = min(count, len(scans.series))
    count = min(wanted, comm.size * min(comm.gather(angles_that_fit(scans.typical, settings, guess))))
    runs = spread_angles(scans.series.angles, count)
    held = math.ceil(count / comm.size)
    on_gpu = held * ranks_on_gpu(comm) if settings.device == "cuda" else 1
    each = one_of(held, replace(settings, threads=1, method="bh-cg"))
    threads = 1 if settings.device == "cuda" else settings.threads or 1
    if count < wanted:
        display.say(
            f"Warning: only {count} angles fit into memory together; the probe is better from {wanted}."
        )

    def angle_setup(index: int) -> Setup:
        return set_up(scans[index], each, guess, Alone(), on_gpu=on_gpu)

    for _ in range(_ATTEMPTS):
        setups = _one_of_each(runs, angle_setup, scans, comm, threads)
        counts = {
            i: n
            for part in comm.gather({i: mean_counts(s.scan) for i, s in setups.items()})
            for i, n in part.items()
        }
        with display.task("probe iteration", iterations, stage="shared probe") as update:

            def progress(iteration: int, misfit: float) -> None:
                update(iteration, f"misfit {misfit:.4g} over {len(counts)} angles")  # noqa: B023
                if number := max(comm.gather(stop.signal)):
                    display.say(f"{stopped_by(number)} before the probe was fitted.")
                    raise Stopped(number)

            found = fit_shared_probe(setups, iterations, comm, threads, progress)
        basis = comm.gather([(index, fingerprint(setups[index].scan)) for index in setups])
        del setups
        bad = outliers({i: Fit(misfit, counts[i], found.iterations) for i, misfit in found.misfits.items()})
        if not bad:
            break
        display.say(f"Fitting the probe again without {', '.join(scans.series.names[i] for i in bad)}.")
        runs = [[index for index in run if index not in bad] for run in runs]
    names = ", ".join(scans.series.names[index] for index in found.misfits)
    how = (
        f"fitted in {found.iterations} iterations to"
        if found.iterations
        else "not fitted: it is the start for"
    )
    note = " ".join([f"The probe was {how} {names}.", *found.findings])
    return SeriesCheckpoint(
        found.probe, note, sum(basis, []), [], instrument=found.instrument, holds_scale=found.holds_scale
    )


def _one_of_each(
    runs: list[list[int]], angle_setup: Callable[[int], Setup], scans: Scans, comm: Communicator, threads: int
) -> dict[int, Setup]:
    """This rank's share of the first usable angles of the runs."""
    reasons = []

    def first_usable(run: list[int]) -> dict[int, Setup]:
        for index in run:
            try:
                return {index: angle_setup(index)}
            except Exception as error:  # It is reported when the angle's own turn comes.
                reasons.append(named(scans.series.names[index], reason_of(error)))
        return {}

    with workers(threads) as pool:
        setups = {
            i: s for one in pool.map(first_usable, runs[comm.rank :: comm.size]) for i, s in one.items()
        }
    if not any(comm.gather(bool(setups))):
        raise InputError(f"no angle can be used. {min(sum(comm.gather(reasons[:1]), []))}")
    return setups
