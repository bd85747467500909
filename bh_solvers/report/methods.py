"""A methods paragraph for a paper: which of its sentences an output supports. See docs/paper.md."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bh_solvers.analysis.fluence import beam_of, typical_counts
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.fit_record import (
    FitRecord,
    counts_of_planes,
    measurement_of,
    record_of_result,
    record_of_series,
    record_of_stack,
    recorded,
)
from bh_solvers.io.outputs.hdf5 import provenance_in
from bh_solvers.io.outputs.resolution_file import SavedResolution
from bh_solvers.io.outputs.result_file import settings_in
from bh_solvers.io.outputs.series_file import Series, settings_of
from bh_solvers.io.outputs.stack_file import Stack
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.model.stages.pixels import subpixels
from bh_solvers.quantities import HC_KEV_M
from bh_solvers.report import sentences
from bh_solvers.report.sentences import Exposure, Lacking
from bh_solvers.settings import Settings


@dataclass(frozen=True)
class Methods:
    """paragraph: for the paper. lacking: what it leaves out, and why. warnings: the run's own."""

    paragraph: str
    lacking: tuple[str, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        return self.paragraph


def methods_of(item: Any, exposure: Exposure, frc: SavedResolution | None = None) -> Methods:
    """frc: the ring correlation of a result's scan."""
    if frc and not isinstance(item, Result):
        raise InputError("--frc goes with the result of `reconstruct`. For a volume, give `tomo` --fsc")
    match item:
        case Result():
            parts = _of_result(item, exposure, frc)
        case Series():
            parts = _of_series(item, exposure)
        case Stack():
            parts = _of_stack(item, exposure)
        case Volume():
            parts = _of_volume(item, exposure)
        case SavedResolution():
            parts = _of_ring_correlation(item)
        case _:
            raise InputError(f"there is a methods paragraph for an output of ours, not for {item!r:.60}")
    found = list(parts)
    return Methods(
        " ".join(part for part in found if not isinstance(part, Lacking)),
        tuple(str(part) for part in found if isinstance(part, Lacking)),
        tuple(getattr(item, "warnings", ())),
    )


def _of_result(result: Result, exposure: Exposure, frc: SavedResolution | None) -> Iterator[str]:
    record, settings = record_of_result(result), result.settings
    yield from sentences.geometry(replace(measurement_of(result), frames=len(result.positions)))
    yield from sentences.joined_scans(result)
    yield from sentences.solver("The object", settings, record, result.provenance)
    yield from sentences.model(settings, "the probe" * settings.refine_probe)
    yield from sentences.fitted_distance(result.fitted.get("distance_m"))
    yield from sentences.quality(record)
    yield from sentences.air(result)
    yield from sentences.pixel(result.pixel_size_m)
    if frc is None:
        yield Lacking("the resolution: measure it with `bh-ptycho frc`, and give that file as --frc")
    elif _same_data(result, frc):
        yield from sentences.ring_correlation(frc)
    else:
        raise InputError("by their provenance, that ring correlation was not made from this result's scan")
    yield from exposure.sentences(record, result.wavelength_m)


def _same_data(result: Result, frc: SavedResolution) -> bool:
    if not ((ours := result.provenance) and (theirs := frc.provenance)):
        return False
    # A folder of frames has no hash, but each of its files has.
    scans = {x for name, x in ours.inputs.items() if x and name.startswith(tuple(ours.arguments))}
    return not scans.isdisjoint(theirs.inputs.values())


def _of_ring_correlation(frc: SavedResolution) -> Iterator[str]:
    yield from sentences.geometry(recorded(frc.provenance))
    yield from sentences.ring_correlation(frc)


def _of_series(series: Series, exposure: Exposure) -> Iterator[str]:
    if (record := record_of_series(series)) is None:
        yield Lacking("everything: no angle of this series was solved")
        return
    measured = recorded(series.provenance) or measurement_of(series.result(series.done[0]))
    settings = settings_of(series)
    yield from sentences.geometry(measured, series.angles_deg[series.done], record.planes)
    yield from sentences.solver("Each projection", settings, record, series.provenance)
    yield from sentences.model(settings, sentences.shared_probe(series.provenance, record))
    yield from sentences.quality(record)
    yield from sentences.pixel(series.pixel_size_m)
    yield Lacking("the resolution: `bh-ptycho frc` measures that of one scan, and `tomo --fsc` the volume's")
    yield from exposure.sentences(record, series.wavelength_m)


def _of_stack(stack: Stack, exposure: Exposure) -> Iterator[str]:
    if not stack.done:
        yield Lacking("everything: no scan of this stack was solved")
        return
    record, first, energies = (
        record_of_stack(stack),
        stack.result(stack.done[0]),
        stack.energies_kev[stack.done],
    )
    measured = recorded(stack.provenance) or measurement_of(first)
    yield from sentences.geometry(measured, scans=sentences.scans_of_stack(energies))
    yield from sentences.solver("Each image", first.settings, record, stack.provenance)
    yield from sentences.model(first.settings, "each scan's probe" * first.settings.refine_probe)
    yield from sentences.quality(record)
    yield from sentences.stacking(stack)
    yield Lacking("the resolution: `bh-ptycho frc` measures that of one scan")
    yield from exposure.sentences(record, *(HC_KEV_M / x if x > 0 else None for x in energies.tolist()))


def _of_volume(volume: Volume, exposure: Exposure) -> Iterator[str]:
    found, record = volume.alignment, None
    degrees = found["angles_deg"][found["trusted"]]
    if volume.probe is not None:
        own = settings_in(volume.file) if "settings" in volume.file.attrs else None
        record = _joint_record(volume, own)
        yield from _joint_fit(volume, own, record, degrees)
    else:
        if origin := volume.file.get("series"):
            record, made, settings = FitRecord.stored_in(origin), provenance_in(origin), settings_in(origin)
            yield from sentences.geometry(recorded(made), degrees, record.planes if record else None)
            yield from sentences.solver("Each projection", settings, record, made)
            yield from sentences.model(settings, sentences.shared_probe(made, record))
            yield from sentences.quality(record) if record else ()
        elif volume.delta is not None:
            yield Lacking("how the projections were measured and solved: `inspect` their series")
        yield from sentences.tomography(volume, degrees)
    yield from sentences.voxels(volume)
    if volume.delta is None:
        yield Lacking("the fluence and the dose: radiographs are divided by their flats")
    else:
        yield from exposure.sentences(record, volume.wavelength_m)


def _joint_fit(
    volume: Volume, settings: Settings | None, record: FitRecord, degrees: np.ndarray
) -> Iterator[str]:
    yield from sentences.geometry(recorded(volume.provenance), degrees, record.planes)
    yield from sentences.solver(
        "From all frames at once, the volume of δ and β", settings, record, volume.provenance
    )
    if settings:
        probe = "a probe for each distance" if (record.planes or 1) > 1 else "the probe"
        yield from sentences.model(settings, probe * settings.refine_probe)
    else:
        yield Lacking("the model: this file does not record it")
    yield from sentences.joint_priors(volume)
    yield from sentences.axis(volume)
    yield from sentences.quality(record)


def _joint_record(volume: Volume, settings: Settings | None) -> FitRecord:
    """The volume is zero in air, so the probe is the incident beam."""
    record = FitRecord.of([volume.file["history/misfit"][()]], [volume.verdict])
    angles, measured = len(volume.alignment["angles_deg"]), recorded(volume.provenance)
    assert volume.probe is not None and volume.positions is not None
    if measured is None:
        return record
    if measured.pitches:
        counts = angles * counts_of_planes(volume.probe, measured)
        record = replace(record, planes=len(measured.pitches))
    else:
        parts = subpixels(settings) if settings else 1
        beam = beam_of(volume.probe, [parts * side for side in measured.detector_shape])
        counts = typical_counts(beam, volume.positions)  # They lack the shifts, so all lie in one frame.
    return record.lit_by(counts, volume.pixel_size_m, air_assumed=False)
