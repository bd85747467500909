"""From scans to a series file: check, fit the probe, hand out the angles, and gather them."""

import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.fit.verdict import by_angle, series_summary
from bh_solvers.io.outputs.checkpoint import (
    Identity,
    digest,
)
from bh_solvers.io.outputs.names import beside
from bh_solvers.io.outputs.series_file import Series, load_series, write_series
from bh_solvers.io.outputs.series_parts import Marks, Parts, SeriesCheckpoint
from bh_solvers.model.effects import refuse_excluded
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import check_count
from bh_solvers.report import summary
from bh_solvers.settings import Settings
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.series.angles import Angles
from bh_solvers.workflows.series.probe import shared_probe
from bh_solvers.workflows.series.procedure import (
    ManyScansRequest,
    Procedure,
    Solved,
    corrected,
    failure_warnings,
    gather,
    keep_finished,
    live_picture,
    other_doubts,
    outcome_of,
    retried_notes,
    solve_scans,
    tidy_up,
    with_corrections,
)
from bh_solvers.workflows.series.scans import Scans, claimed_scans
from bh_solvers.workflows.series.solving import Solving
from bh_solvers.workflows.signals import Stop

_NARROW = 1 / 3  # of the series' span. Two angles spread as they should be cover a half.


@dataclass(frozen=True, kw_only=True)
class SeriesRequest(ManyScansRequest):
    probe_angles: int = 8
    probe_iterations: int | None = None
    probe_per_angle: bool = False

    def __post_init__(self) -> None:
        check_count(self.probe_angles, "--probe-angles", 1)
        check_count(self.probe_iterations or 0, "--probe-iterations", 0)
        refuse_excluded(Settings(**self.options), "series")
        if self.probe_per_angle and not self.options.get("refine_probe", True):
            raise InputError("--probe-per-angle refines the probe, which --no-refine-probe forbids")
        super().__post_init__()

    @property
    def written(self) -> dict[Path, str]:
        return {self.output: "series"} | dict.fromkeys(
            [beside(self.output, ".png")] * self.picture, "picture"
        )


class Rotation(Procedure[SeriesRequest]):
    command, scans_type = "series", Scans

    @property
    def least_to_begin(self) -> int:
        return self.request.probe_angles

    def heading(self, scans: Scans) -> str:
        degrees = scans.series.angles
        span = f"from {min(degrees):g}° to {max(degrees):g}°"
        return f"{len(degrees)} angles {span}, each {summary.scan_line(scans.typical)}"

    def identity(self, scans: Scans) -> Identity:
        scan = scans.typical
        lengths = [f"{length or 0:.3g}" for length in (scan.pixel_size_m, scan.wavelength_m, scan.distance_m)]
        return {
            "geometry": digest(lengths, scan.far_field, scan.frames.shape[1:]),
            "flats or distances": scans.beamline and digest(scans.beamline.flats, scans.beamline.fresnels),
            "--probe-angles": self.request.probe_angles,
            "--probe-iterations": self.request.probe_iterations,
        }

    def begin(
        self, scans: Scans, settings: Settings, guess: np.ndarray | None, stop: Stop
    ) -> SeriesCheckpoint:
        count, iterations = self.request.probe_angles, self.request.probe_iterations
        return shared_probe(scans, settings, guess, count, iterations, self.job, stop)

    def solving(
        self, scans: Scans, settings: Settings, saved: SeriesCheckpoint, parts: Parts, stop: Stop
    ) -> Solving:
        return Angles(scans, settings, saved, parts, stop, self.job.comm, self.request.probe_per_angle)

    def is_finished(self, saved: SeriesCheckpoint) -> bool:
        with suppress(InputError), self.opened() as series:
            misfits = [series.misfit(index)[-1] for index in series.done]
            return saved.has_finished(misfits) and np.array_equal(series.probe, saved.probe)
        return False

    def is_up_to_date(self, work: Solving, finished: list[Marks | None]) -> bool:
        return work.would_keep(finished)

    def opened(self) -> Series:
        return load_series(self.request.output)

    def write(self, solved: Solved, provenance: Provenance) -> None:
        series, parts = solved.scans.series, solved.parts
        repairs, doubts = by_angle({i: v for i in solved.done if (v := parts.verdict(i))}, series.angles)
        warnings = [*solved.scans.warnings, *_narrow_basis(solved), *doubts, *other_doubts(solved)]
        with write_series(
            self.request.output,
            names=series.names,
            angles_deg=series.angles,
            probe=solved.saved.probe,
            notes=[*solved.notes, *repairs, *retried_notes(solved)],
            provenance=provenance,
            warnings=[*warnings, *failure_warnings(solved)],
        ) as file:
            for index in solved.done:
                file.add(index, *parts.load(index))
            for index, reason in solved.failed.items():
                file.fail(index, reason)

    def write_side_files(self) -> None:
        if self.request.picture:
            from bh_solvers.report.drawing import save_picture
            from bh_solvers.report.series_picture import series_figure

            with self.opened() as written:
                save_picture(series_figure(written), beside(self.request.output, ".png"))


def reconstruct_series(inputs: Any, angles: Any, request: SeriesRequest, job: Job) -> Series:
    """Every rank must call it. Raises `Stopped` on a signal. An angle that fails does not stop the others."""
    parts = Parts.beside(request.output)
    with claimed_scans(inputs, angles, corrected(request), request.outputs, parts, job) as scans:
        if scans.beamline and len(scans.beamline.pitches) == 1:
            raise InputError(
                "one plane has one frame at each rotation angle, which fixes no projection: that is "
                "tomography for `bh-ptycho joint --fix-delta-beta RATIO`, or give the other planes too"
            )
        job.on_first_rank(keep_finished, Rotation(request, job))
        series, outcome = solve_series(with_corrections(scans, request), request, job)
    verdicts = {i: verdict for i in series.done if (verdict := series.verdict(i))}
    lines = [outcome, *series_summary(verdicts), *by_angle(verdicts, series.angles_deg)[0]]
    # Failures come last among the warnings, and each was shown when it happened.
    job.report(
        "\n".join(lines), series.warnings[: len(series.warnings) - len(series.failed)], request.written
    )
    return series


def solve_series(scans: Scans, request: SeriesRequest, job: Job) -> tuple[Series, str]:
    """Into outputs that the caller has claimed. Returns the series, and a line on how it went."""
    began, steps = time.monotonic(), Rotation(request, job)
    solved = solve_scans(scans, steps, live_picture(request))
    if solved is None:
        return load_series(request.output), f"{request.output} holds every angle already."
    gather(solved, steps)
    tidy_up(solved, request, job)
    return load_series(request.output), outcome_of(solved, time.monotonic() - began)


def _narrow_basis(solved: Solved) -> list[str]:
    """Neighbouring angles show nearly the same object, and so cannot tell it from the probe."""
    degrees, fitted = (
        solved.scans.series.angles,
        [solved.saved.scans[slot][1] for slot, _ in solved.saved.basis],
    )
    if len(fitted) < 2 or np.ptp(fitted) >= _NARROW * min(np.ptp(degrees), 180):
        return []
    return [
        f"the probe was fitted to angles within {np.ptp(fitted):.3g}° only, so it may hold some of "
        "the sample's slow phase. For the final result, run the series once more without --resume"
    ]
