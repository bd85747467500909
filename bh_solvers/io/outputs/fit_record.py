"""The few numbers of a fit that a methods paragraph needs, from a result, a series or a volume."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace

import h5py
import numpy as np

from bh_solvers.analysis.fluence import air_transmission, beam_of, typical_counts
from bh_solvers.fit.result import Result
from bh_solvers.fit.verdict import Verdict
from bh_solvers.io.outputs.series_file import Series, settings_of
from bh_solvers.io.outputs.stack_file import Stack
from bh_solvers.model.stages.modes import mode_count
from bh_solvers.model.stages.pixels import subpixels
from bh_solvers.provenance import Measurement, Provenance

_SAMPLED = 8  # scans, from which the fluence of a series or a stack is found


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """Of several scans, misfit and what follows it are medians. What is not known is None.

    scans: how many were fitted. planes: of a holotomography.
    iterations: the least and the most that a scan took.
    fluence: counts per m², from all scans together. air_assumed: it takes the clearest part for air.
    excess, gain: as in a `Verdict`.
    """

    scans: int
    planes: int | None = None
    iterations: tuple[int, int]
    fluence: float | None = None
    air_assumed: bool = False
    misfit: float
    excess: float | None = None
    gain: float | None = None
    phase_error_rad: float | None = None

    @classmethod
    def of(cls, misfits: Sequence[np.ndarray], verdicts: Sequence[Verdict | None]) -> "FitRecord":
        """From each scan's history and verdict."""
        steps, judged = [len(each) - 1 for each in misfits], [v for v in verdicts if v and not v.overfitted]
        return cls(
            scans=len(misfits),
            iterations=(min(steps), max(steps)),
            misfit=float(np.median([each[-1] for each in misfits])),
            excess=_median([each.excess for each in judged]),
            gain=_median([each.gain for each in judged]),
            phase_error_rad=_median([each.error.phase for each in judged if each.error]),
        )

    def lit_by(self, counts: float, pixel_size_m: float | None, *, air_assumed: bool) -> "FitRecord":
        """With the fluence of so many counts through a pixel."""
        if not (pixel_size_m and 0 < counts < math.inf):
            return self
        return replace(self, fluence=counts / pixel_size_m**2, air_assumed=air_assumed)

    def write(self, group: h5py.Group) -> None:
        group["fit"] = json.dumps(asdict(self))

    @classmethod
    def stored_in(cls, group: h5py.Group) -> "FitRecord | None":
        if "fit" not in group:
            return None
        stored = json.loads(group["fit"][()])
        return cls(**{name: stored[name] for name in stored.keys() & cls.__dataclass_fields__})


def incident_counts(result: Result) -> float:
    """Through a typical pixel of the object."""
    flux, fitted = np.ones(len(result.positions)) if result.flux is None else result.flux, result.fitted
    beam = beam_of(result.probe, result.detector_shape)
    if "scan_of_frame" in fitted:
        exposures = fitted.get("scan_exposures", np.ones(fitted["scan_of_frame"].max() + 1))
        if "scan_probes" in fitted:  # Each has about the shared probe's shape.
            powers = [beam_of(each, result.detector_shape).sum() for each in fitted["scan_probes"]]
            exposures = exposures * np.divide(powers, beam.sum())
        flux = flux * exposures[fitted["scan_of_frame"]]
    return air_transmission(result) * typical_counts(beam, result.positions, flux)


def counts_of_planes(probe: np.ndarray, measured: Measurement | None) -> float:
    """Through a voxel's face at one angle of a holotomography. The flats fix the probes' scale."""
    if not (measured and measured.pitches):
        return math.nan
    planes = zip(np.split(probe, len(measured.pitches)), measured.pitches, strict=True)
    return sum(beam_of(modes, measured.detector_shape).mean() / pitch**2 for modes, pitch in planes)


def counts_of_many(indices: Sequence[int], counts: Callable[[int], float]) -> float:
    """The sum over the indices, from a few that are spread among them."""
    some = [part[len(part) // 2] for part in np.array_split(indices, min(_SAMPLED, len(indices)))]
    return len(indices) * float(np.mean([counts(int(index)) for index in some]))


def record_of_result(result: Result) -> FitRecord:
    record = FitRecord.of([result.misfit], [result.verdict])
    return record.lit_by(incident_counts(result), result.pixel_size_m, air_assumed=True)


def record_of_series(series: Series) -> FitRecord | None:
    if not (done := series.done):
        return None
    record = FitRecord.of([*map(series.misfit, done)], [*map(series.verdict, done)])
    if (planes := len(series.probe) // mode_count(settings_of(series))) <= 1:
        counts = counts_of_many(done, lambda index: incident_counts(series.result(index)))
        return record.lit_by(counts, series.pixel_size_m, air_assumed=True)
    counts = counts_of_planes(series.probe, recorded(series.provenance))
    return replace(record, planes=planes).lit_by(len(done) * counts, series.pixel_size_m, air_assumed=False)


def record_of_stack(stack: Stack) -> FitRecord:
    def fluence(index: int) -> float:
        """In the far field each energy has a pixel of its own."""
        result = stack.result(index)
        return incident_counts(result) / (result.pixel_size_m or math.nan) ** 2

    record = FitRecord.of([*map(stack.misfit, stack.done)], [*map(stack.verdict, stack.done)])
    return record.lit_by(counts_of_many(stack.done, fluence), 1.0, air_assumed=True)


def recorded(provenance: Provenance | None) -> Measurement | None:
    return provenance.measurement if provenance else None


def measurement_of(result: Result) -> Measurement:
    """As its provenance has it, or else as far as the result itself tells."""
    parts = subpixels(result.settings)
    return recorded(result.provenance) or Measurement(
        frames=len(result.positions),
        detector_shape=[side // parts for side in result.detector_shape],
        far_field=result.far_field,
        wavelength_m=result.wavelength_m,
        distance_m=result.distance_m,
        pixel_size_m=result.pixel_size_m and result.pixel_size_m * (1 if result.far_field else parts),
    )


def _median(values: Sequence[float]) -> float | None:
    return float(np.median(values)) if values else None
