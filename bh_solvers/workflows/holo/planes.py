"""The planes of a holotomography as a series of angles, each a scan with a frame for each plane."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.holograms import Holograms
from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.beamline import Beamline, binned_planes
from bh_solvers.fit.planes_memory import angles_that_fit
from bh_solvers.fit.result import Result
from bh_solvers.fit.shared_probe import spread_angles
from bh_solvers.fit.start.delta_beta import best_ratio
from bh_solvers.fit.start.displacements import better_axes, unstated_moves
from bh_solvers.fit.start.planes_paganin import plane_offsets
from bh_solvers.fit.views import Views
from bh_solvers.io.options import parse_options
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import effects, refuse_excluded
from bh_solvers.settings import Settings, flag
from bh_solvers.workflows.request import Request

_ONLY_FOR_SCANS = ("paper", "coarse_to_fine", "batches", "saturation", "shift", "smoothing", "uncertainty")
"""Settings of the solver. Each effect's record says for itself whether it goes with planes."""
_REGISTERED, _RATIO_ANGLES = 24, 4  # how many angles the planes' offsets and δ/β are found from


class PlaneSeries:
    """Holograms with the face of a `SeriesInput`: an angle is a `Scan` whose frames are its planes' counts.

    windows: (angles, planes, 2), the frames' middles in voxels.
    """

    def __init__(self, holograms: Holograms, windows: np.ndarray, excluded: Collection[int] = ()) -> None:
        self.excluded = excluded
        self.holograms, self.windows, self._darks = holograms, windows, holograms.darks()
        self.angles, self.inputs = holograms.angles, holograms.inputs
        self.names = tuple(f"frame {index}" for index in range(len(self.angles)))

    def __len__(self) -> int:
        return len(self.angles)

    def files(self) -> tuple[Path, ...]:
        return self.holograms.files

    def scan(self, index: int) -> Scan:
        first = self.holograms.planes[0]
        names = "pixel_size_m", "wavelength_m", "distance_m", "magnification"
        lengths = {name: getattr(first, name) for name in names}
        return Scan(self.holograms.counts(index, self._darks), self.windows[index], **lengths)

    def spread(self, count: int, without: Collection[int] = ()) -> dict[int, Scan]:
        """So many angles from all over the range. An unreadable or blank one gives way to a neighbour."""
        found, errors = {}, []
        for run in spread_angles(self.angles, min(count, len(self))):
            for index in (index for index in run if index not in {*without, *self.excluded}):
                try:
                    scan = self.scan(index)
                except InputError as error:
                    errors.append(error)
                    continue
                levels = np.nansum(scan.frames[:], (1, 2))
                if levels.min() > 0.1 * levels.max():
                    found[index] = scan
                    break
        if not found:
            raise errors[0] if errors else InputError("no angle has a frame with counts at every plane")
        return found


class HalvedPlanes(PlaneSeries):
    """The same with its frames binned by two as they are read."""

    def __init__(self, whole: PlaneSeries) -> None:
        super().__init__(whole.holograms, whole.windows / 2, whole.excluded)
        self._whole = whole

    def scan(self, index: int) -> Scan:
        return binned_planes(self._whole.scan(index), 2)


class Opened(NamedTuple):
    series: PlaneSeries
    beamline: Beamline
    typical: Scan
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def open_planes(
    holograms: Holograms, request: Request, *, strict: bool, excluded: Collection[int] = ()
) -> Opened:
    """Find the planes' offsets, and a δ/β for the start. strict: as in `Job`."""
    settings = replace(
        Settings(**request.options), threads=1
    )  # What is found must not depend on the threads.
    _refuse_what_does_not_apply(request, settings)
    beamline = Beamline.of(holograms, settings.remove_zingers)
    series, notes = PlaneSeries(holograms, holograms.windows, excluded), list(holograms.notes)
    warnings = _wrong_axes(series, beamline, request) if request.check_geometry else ()
    if warnings and strict:
        raise InputError(f"{warnings[0]}. To go on as it is, add --no-check-geometry.")
    if len(holograms.planes) == 1 and getattr(request, "fix_delta_beta", 1) is None:
        warnings += (
            "one plane hardly tells δ from β, so slow changes of δ are unsure: give --fix-delta-beta",
        )
    if settings.coarse_positions and len(holograms.planes) > 1:
        views = [(scan.frames[:], scan.positions) for scan in series.spread(_REGISTERED).values()]
        offsets = plane_offsets(beamline, views).round(1)
        series = PlaneSeries(holograms, holograms.windows + offsets, excluded)
        listed = ", ".join(f"({down:.1f}, {across:.1f})" for down, across in offsets[1:])
        notes.append(f"The planes are offset from the first by {listed} voxels, as (row, column).")
    samples = list(series.spread(_RATIO_ANGLES).values())
    ratio = settings.delta_beta or getattr(request, "fix_delta_beta", None)
    if getattr(request, "start", None) is not None:
        ratio = beamline.delta_beta  # The given start takes the place of Paganin's.
    elif ratio is None:
        held = angles_that_fit(beamline, samples[0], settings) if settings.memory else len(samples)
        ratio = best_ratio(beamline, samples[:held], settings)
        notes.append(f"The start takes δ/β = {ratio:g}, which fits best (--delta-beta).")
    return Opened(series, replace(beamline, delta_beta=float(ratio)), samples[0], tuple(notes), warnings)


def _wrong_axes(series: PlaneSeries, beamline: Beamline, request: Request) -> tuple[str, ...]:
    pairs = []
    for index, scan in series.spread(_REGISTERED, {len(series) - 1}).items():
        with suppress(InputError):
            following = series.scan(index + 1)
            pairs.append((scan.frames[:], following.frames[:], following.positions - scan.positions))
    if axes := better_axes(beamline, pairs, parse_options(request.geometry).position_axes):
        return (f"the sample does not move as the displacements say, but as with --position-axes {axes}",)
    step = float(np.median(abs(np.diff(series.angles))))
    return tuple(
        f"in {series.holograms.names[plane]}, {fault}. Put the beamline's table NAME_000j.txt beside each "
        "plane's file, or give a table for each with --positions"
        for plane, fault in unstated_moves(beamline, pairs, step).items()
    )[:1]


def _refuse_what_does_not_apply(request: Request, settings: Settings) -> None:
    refuse_excluded(settings, "holotomography")
    changed = [name for name in _ONLY_FOR_SCANS if getattr(settings, name) != getattr(Settings, name)]
    changed += [name for name in [effects()["flux"].switch] if request.options.get(name) is False]
    refused = [flag(f"no_{name}" if getattr(settings, name) is False else name) for name in changed]
    if request.geometry.get("exclude_frames") is not None:
        raise InputError("each frame of a holotomography is an angle: leave it out with --exclude")
    refused += [f"--method {settings.method}"] * (not settings.method.startswith("bh-"))
    refused += [
        flag(name)
        for name in ("auto", "auto_geometry", "probe_per_angle", "watch")
        if getattr(request, name, False)
    ]
    if refused:
        raise InputError(f"{refused[0]} does not apply to holotomography, with one frame at each angle")


def solve_planes(
    beamline: Beamline, scan: Scan, settings: Settings, probes: np.ndarray, instrument: Blocks,
    halted: Callable[[], bool], patient: bool = False,
) -> Result | None:  # fmt: skip
    """The object, positions and fluxes of one angle, with the probes and the instrument held.

    None if it was `halted`. patient: go on until it settles, whatever the `iterations`.
    """
    settings = replace(settings, iterations=None) if patient else settings
    if len(beamline.pitches) == 1:  # One frame gives no more than Paganin's filter does.
        settings = replace(settings, iterations=0)
    run = Views(beamline, [scan], replace(settings, refine_probe=False), probes, instrument)
    return None if any(halted() for _ in run) else run.result()
