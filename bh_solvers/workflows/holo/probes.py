"""A holotomographic series' first step: fit the planes' probes to some angles and to the flats."""

from dataclasses import replace

import numpy as np

from bh_solvers.fit.angle import outliers
from bh_solvers.fit.planes_memory import angles_that_fit
from bh_solvers.fit.views import Views
from bh_solvers.io.outputs.checkpoint import fingerprint
from bh_solvers.io.outputs.series_parts import SeriesCheckpoint
from bh_solvers.model.stages.modes import mode_count
from bh_solvers.settings import Settings
from bh_solvers.workflows.holo.planes import PlaneSeries
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.series.scans import Scans
from bh_solvers.workflows.signals import Stop, Stopped, stopped_by

_ATTEMPTS = 3


def plane_probes(
    scans: Scans, settings: Settings, guess: np.ndarray | None,
    count: int, iterations: int | None, job: Job, stop: Stop,
) -> SeriesCheckpoint:  # fmt: skip
    """The first rank fits them, with all its threads. Every rank must call it."""
    series, beamline, display = scans.series, scans.beamline, job.display
    assert isinstance(series, PlaneSeries) and beamline

    def fit() -> SeriesCheckpoint | None:
        probes = beamline.first_probes(guess, mode_count(settings))
        # One frame does not even fix its own object, so it tells nothing of the probe.
        if iterations == 0 or not settings.refine_probe or len(beamline.pitches) == 1:
            source = "flats" if guess is None else "given probe"
            return SeriesCheckpoint(probes, f"The probes were made from the {source}.", [], [])
        wanted, left_out = min(count, len(series)), set[int]()
        held = min(wanted, angles_that_fit(beamline, scans.typical, settings))
        if held < wanted:
            display.say(f"Warning: only {held} of the {wanted} angles for the probes fit into memory.")
        for _ in range(_ATTEMPTS):
            chosen = series.spread(held, left_out)
            run = Views(
                beamline, [*chosen.values()], replace(settings, method="bh-cg", iterations=iterations), probes
            )
            with display.task("probe iteration", iterations, stage="shared probe") as update:
                for progress in run:
                    update(progress.iteration, f"misfit {progress.misfit:.4g} over {len(chosen)} angles")
                    if stop.signal:
                        return None
            if not (bad := outliers(dict(zip(chosen, run.fits(), strict=True)))):
                break
            left_out.update(bad)
            display.say(f"Fitting the probes again without {', '.join(series.names[i] for i in bad)}.")
        done = len(run.history) - 1
        note = f"The probes were fitted to the flats and {len(chosen)} angles in {done} iterations."
        point, basis = run.on_host, [(i, fingerprint(s)) for i, s in chosen.items()]
        instrument = run.setup.of_instrument(point)
        note = " ".join([note, *run.setup.findings_on(instrument)])
        return SeriesCheckpoint(point["probe"], note, basis, [], instrument=instrument)

    found, signal = job.on_first_rank(fit), max(job.comm.gather(stop.signal))
    if found is None:
        display.say(f"{stopped_by(signal)} before the probes were fitted.")
        raise Stopped(signal)
    return found
