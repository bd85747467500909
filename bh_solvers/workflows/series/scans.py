"""The scans of a series, each checked against what most of them look like."""

import math
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bh_solvers.acquisition.holograms import Holograms
from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.beamline import Beamline
from bh_solvers.fit.shared_probe import spread_angles
from bh_solvers.fit.start.earlier import effects_of
from bh_solvers.io.exclusion import without_frames
from bh_solvers.io.holograms import are_holograms, read_holograms
from bh_solvers.io.outputs.atomic import check_outputs, make_folder
from bh_solvers.io.outputs.checkpoint import fingerprint
from bh_solvers.io.outputs.claims import Outputs
from bh_solvers.io.outputs.series_parts import Parts
from bh_solvers.io.series_input import SeriesInput, find_scans
from bh_solvers.io.tables.columns import checked_angles, read_angles
from bh_solvers.provenance import Provenance
from bh_solvers.quantities import kept_indices, listed, parse_indices
from bh_solvers.workflows.checked_scan import Checked, checked_scan, geometry_warnings, with_right_axes
from bh_solvers.workflows.holo.planes import Opened, PlaneSeries, open_planes
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.provenance import provenance_of
from bh_solvers.workflows.request import Request, RotationRequest, as_path
from bh_solvers.workflows.series.pairing import in_natural_order

DISTANCE_SCALE = "fitted distance"
"""The key of `Scans.distance_scale` in a checkpoint's identity."""
_VOTERS, _TRIES = 3, 30


class ScanList:
    """`Scan`s in the caller's order, with the face of a `SeriesInput`."""

    def __init__(self, scans: Sequence[Scan], angles: Any) -> None:
        self.inputs, self.names = scans, tuple(f"scan {index}" for index in range(len(scans)))
        if angles is None:
            raise InputError("scans hold no angles: give them in degrees, one for each")
        is_file = isinstance(angles, str | os.PathLike)
        self._tables = (Path(angles),) if is_file else ()
        self.angles = read_angles(Path(angles), self.names) if is_file else checked_angles(angles, "angles")
        if len(self.angles) != len(scans):
            raise InputError(f"there are {len(self.angles)} angles for {len(scans)} scans")

    def __len__(self) -> int:
        return len(self.inputs)

    def scan(self, index: int) -> Scan:
        return self.inputs[index]

    def files(self) -> tuple[Path, ...]:
        return self._tables


@contextmanager
def claimed_scans(
    inputs: Any,
    angles: Any,
    request: RotationRequest,
    outputs: Outputs,
    parts: Parts,
    job: Job,
    also_read: Sequence[Any] = (),
    check_planes: Callable[[Holograms], None] = lambda holograms: None,
    kind: type["Scans"] | None = None,
) -> Iterator["Scans"]:
    """Claim the outputs, and check the scans. Every rank must call it.

    inputs: paths, `Scan`s, or a `SeriesInput`, which has its angles.
    check_planes: may refuse a holotomography before any of it is fitted.
    kind: by default `Scans`, those of a rotation series.
    """
    kind = kind or Scans
    ready, inputs = (inputs, inputs.inputs) if isinstance(inputs, SeriesInput) else (None, inputs)
    if not isinstance(inputs, Iterable | os.PathLike):
        raise InputError(f"the inputs must be paths or Scans, not a {type(inputs).__name__}")
    items: list[Any] = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    named = request.inputs(*items, angles, *also_read)

    def spare(files: Callable[[], Iterable[Path]]) -> None:
        if existing := [path for path in (*outputs, *parts.files()) if path.exists()]:
            check_outputs(existing, [*named, *files()])
        if parts.folder.exists():
            make_folder(parts.folder)

    def look_for_planes() -> Opened | None:
        paths = [as_path(item, "each input") for item in items]
        if ready or not (kind.is_rotation and are_holograms(paths, angles, **request.geometry)):
            return None
        holograms = read_holograms(paths, angles, **request.geometry)
        spare(lambda: holograms.files)
        check_planes(holograms)
        return open_planes(holograms, request, strict=job.strict, excluded=request.exclude)

    def look() -> tuple:
        """Rank 0 alone looks at every input, which hundreds of ranks would otherwise each do."""
        paths = [as_path(item, "each input") for item in items]
        degrees, notes = in_natural_order(paths, angles)
        series = ready or kind.found(paths, degrees, **request.geometry)
        spare(series.files)
        index, checked = _typical_scan(series, request, job, kind)
        found = {name: x for name, x in checked.geometry.items() if x is not request.geometry.get(name)}
        notes += checked.scan.notes
        return series.with_options(**checked.geometry), index, notes, checked.warnings, found

    with job.claiming(outputs, named, overwrite=request.overwrite):
        if items and all(isinstance(item, Scan) for item in items):
            frames = parse_indices(request.geometry.get("exclude_frames"), "exclude_frames")
            if request.geometry.keys() - {"exclude_frames"} or request.auto_geometry:
                raise InputError("options on how to read a scan go to load(), when the inputs are Scans")
            items = [without_frames(item, frames) for item in items]
            items = with_right_axes(items) if request.corrects_geometry else items
            first = items[kept_indices(len(items), request.exclude, f"{kind.noun}s")[0]]
            warnings = geometry_warnings(first) if request.check_geometry else ()
            degrees = angles if kind.is_rotation else np.zeros(len(items))
            scans = kind(ScanList(items, degrees), first, first.notes, warnings, angles)
        elif planes := job.on_first_rank(look_for_planes):
            scans = Scans(
                planes.series, planes.typical, planes.notes, planes.warnings, angles, beamline=planes.beamline
            )
        else:
            series, index, notes, warnings, found = job.on_first_rank(look)
            scans = kind(series, series.scan(index), notes, warnings, angles, found)
        if not ready:  # More may come.
            kept_indices(len(scans.series), request.exclude, f"{kind.noun}s")
        yield scans.without(request.exclude)


def _typical_scan(
    series: SeriesInput, request: RotationRequest, job: Job, kind: type["Scans"]
) -> tuple[int, Checked]:
    """A fault of a few scans does not stop the job; one of all that are tried is the user's to cure."""
    wanted = set(range(len(series))).difference(request.exclude)
    order = [i for i in chain(*zip_longest(*spread_angles(series.angles, _VOTERS))) if i in wanted]
    if not order:
        raise InputError(f"all {len(series)} {kind.noun}s are excluded")
    voters, errors = {}, []
    for index in order[:_TRIES]:
        try:
            voters[index] = series.examine(index).scan
        except InputError as error:
            errors.append(error)
        if len(voters) == _VOTERS:
            break
    faults = []
    shapes = Counter(tuple(scan.frames.shape[1:]) for scan in voters.values())
    against = {i: sum(bool(kind.difference(each, voters[i])) for each in voters.values()) for i in voters}
    for index in sorted(voters, key=against.__getitem__):
        if tuple(voters[index].frames.shape[1:]) == shapes.most_common(1)[0][0]:
            try:
                return index, checked_scan(partial(series.examine, index), request, job)
            except InputError as error:
                faults.append(InputError(named(series.names[index], str(error))))
    raise (faults or errors)[0]


def named(name: str, reason: str) -> str:
    return reason if name in reason else f"{name}: {reason}"


@dataclass(eq=False)
class Scans:
    """Any thread may ask for a scan. `typical` is the one that all must match to share a probe.

    corrections: the keywords of `load` that `auto_geometry` has found.
    distance_scale: the fitted distance over the stated one. `typical` has it already.
    verified: (name, fingerprint) of scans that need not be read again to know it.
    beamline: of a holotomography, whose scans have a frame for each plane.
    excluded: the angles that the user left out. They keep their places, and cannot be read.
    is_settled: whether the model for all angles has been chosen.
    """

    series: SeriesInput | ScanList | PlaneSeries
    typical: Scan
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    given_angles: Any = None
    corrections: dict[str, Any] = field(default_factory=dict)
    verified: set[tuple[str, str]] = field(default_factory=set)
    distance_scale: float = 1.0
    beamline: Beamline | None = None
    excluded: tuple[int, ...] = ()
    is_settled: bool = False
    _opening: threading.Lock = field(default_factory=threading.Lock)
    noun: ClassVar[str] = "angle"
    is_rotation: ClassVar[bool] = True

    @staticmethod
    def found(paths: Sequence[Path], angles: Any, /, **geometry: Any) -> SeriesInput:
        return find_scans(paths, angles, **geometry)

    def without(self, excluded: tuple[int, ...]) -> "Scans":
        names = [self.series.names[index] for index in excluded if index < len(self.series)]
        note = (f"Left out, as asked: {listed(names)}.",) if names else ()
        return replace(self, excluded=excluded, notes=(*self.notes, *note))

    def __getitem__(self, index: int) -> Scan:
        if index in self.excluded:
            raise InputError("it was excluded")
        with self._opening:
            scan = self.at_fitted_distance(self.series.scan(index))
        if difference := self.difference(scan, self.typical):
            raise InputError(difference)
        return scan

    @classmethod
    def difference(cls, scan: Scan, usual: Scan) -> str:
        """Why a scan cannot go with the usual one; empty if it can."""
        if (own := tuple(scan.frames.shape[1:])) != (others := tuple(usual.frames.shape[1:])):
            return f"its frames have {own[0]} × {own[1]} pixels, the others' {others[0]} × {others[1]}"
        if scan.far_field != usual.far_field:
            return "it is not of the same field, near or far, as the others"
        lengths = cls.shared_lengths(usual)
        for name, length in cls.shared_lengths(scan).items():
            if not math.isclose(length, lengths[name], rel_tol=2e-3):
                return f"its {name} is {length:.4g} m, the others' {lengths[name]:.4g} m"
        return ""

    @staticmethod
    def shared_lengths(scan: Scan) -> dict[str, float]:
        """Those in which all scans must agree, by name, in metres."""
        lengths = {
            "pixel size": scan.pixel_size_m,
            "wavelength": scan.wavelength_m,
            "distance": scan.distance_m,
        }
        return {name: length or 0.0 for name, length in lengths.items()}

    def surveyed(self, count: int) -> list[Scan]:
        """Up to so many from the first to the last, whose flats show one beam."""
        some = []
        for index in np.unique(np.linspace(0, len(self.series) - 1, count).astype(int)).tolist():
            with suppress(Exception):  # It is reported when its own turn comes.
                some.append(self[index])
        return some

    def at_fitted_distance(self, scan: Scan) -> Scan:
        if self.distance_scale == 1 or not scan.distance_m:
            return scan
        return replace(scan, distance_m=self.distance_scale * scan.distance_m)

    def provenance(self, command: str, request: Request, job: Job, *also_read: Any) -> Provenance:
        """Every rank must call it."""
        series = self.series
        files = [*job.on_first_rank(series.files), *request.inputs(*also_read)]
        more, pitches = {"angles": self.given_angles}, self.beamline.pitches if self.beamline else None
        return provenance_of(
            command, series.inputs, request, files, job.comm, more, scan=self.typical, pitches=pitches
        )

    def effects_of(self, probe: np.ndarray | None) -> dict[str, Any]:
        """The settings that this first probe needs."""
        return effects_of(self.beamline.by_plane(probe)[0] if self.beamline and probe is not None else probe)

    def is_unchanged(self, index: int, earlier: str) -> bool:
        """Whether it has that `fingerprint`, or is unreadable by now: finished work outlives its input."""
        try:
            return (self.series.names[index], earlier) in self.verified or fingerprint(self[index]) == earlier
        except Exception:
            return True


def reason_of(error: Exception) -> str:
    """Why an angle failed, in a line."""
    if isinstance(error, MemoryError):
        return "out of memory: give a --memory that is free"
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
