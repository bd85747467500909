"""The public functions. Each calls one workflow, as its command does. docs/python.md describes them."""

import os
import signal
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bh_solvers.acquisition.scan import Origin, Scan
from bh_solvers.errors import InputError, ResultWarning
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run
from bh_solvers.io import loading
from bh_solvers.io.exclusion import without_frames
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.kernels.device import GpuFrames
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.mpi import among, ranks_of
from bh_solvers.provenance import as_typed
from bh_solvers.quantities import parse_indices
from bh_solvers.report.progress import Display
from bh_solvers.workflows.checked_scan import checked_scan, geometry_warnings
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.reconstruct import ScanRequest, begin_run, reconstruct_scan
from bh_solvers.workflows.request import Request, as_path
from bh_solvers.workflows.signals import Stopped

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bh_solvers.analysis.resolution import RingCorrelation

PathLike = str | os.PathLike[str]


def load(path: PathLike, *, auto_geometry: bool = False, **geometry: Any) -> Scan:
    """Read a scan from a file or a folder of frames. Large stacks stay on disk until they are used.

    The keywords are the command line's options, and override the file: focus_distance, energy, distance,
    pixel_size, far_field, beam_centre, positions, position_unit, position_axes, position_turn, crop, bin,
    dark, flat, mask, exclude, entry, frames_path, positions_path. A quantity is text with a unit, or a number
    of metres or keV. positions, dark, flat and mask may be arrays, which mean what such files do.

    auto_geometry: correct the position axes, their turn and the focus distance from how the frames move.

    Raises InputError if the scan cannot be read, or if its geometry is absent or implausible.
    """
    request = Request(check_geometry=False, auto_geometry=auto_geometry, geometry=geometry)
    checked = checked_scan(partial(loading.examine, path), request, Job(Alone(), Display(silent=True), True))
    files = tuple(file.absolute() for file in checked.examined.files)
    object.__setattr__(
        checked.scan, "origin", Origin(Path(path).absolute(), as_typed(checked.geometry), files)
    )
    return checked.scan


def reconstruct(scan: Scan, *, progress: bool = False, comm: Any = None, **options: Any) -> Result:
    """Recover object, probe and positions from a scan. Each reason for doubt is a `ResultWarning`.

    probe: a first guess, (h, w) or (modes, h, w), on any scale.
    start: an earlier result to go on from, with all that it has fitted.
    propagator, shifter: operators in place of ours. stages: more `Stage`s for the model.
    output: a file to write, with checkpoints on the way; `resume=True` goes on from one.
    auto: try the options for real beams that were not given, and keep those that help.
    progress: show it. comm: an mpi4py communicator whose ranks share the frames, and each get the result.
    options: the others of `bh-ptycho reconstruct`, such as `iterations=100` or `memory="2GB"`.
    """
    scan, request = _request_for(scan, options)
    with _job(comm, progress) as job:
        result = reconstruct_scan(scan, request, job)
    _warn(result.warnings)
    return result


def iterate(scan: Scan, *, comm: Any = None, **options: Any) -> Run:
    """A run for the caller to drive. It takes the arguments of `reconstruct`, but writes no file.

    run = iterate(scan)
    for progress in run:
        print(progress.iteration, progress.misfit, progress.seconds)
    result = run.result()
    """
    scan, request = _request_for(scan, options, writes=False)
    run = begin_run(scan, request, Job(ranks_of(comm), Display(silent=True)))
    _warn(run.warnings)
    return run


def resolution(scan: Scan, *, progress: bool = False, comm: Any = None, **options: Any) -> "RingCorrelation":
    """The Fourier ring correlation of two halves of the frames, each reconstructed with these options."""
    from bh_solvers.workflows.resolution import measure_resolution

    scan, request = _request_for(scan, options, writes=False)
    _warn(geometry_warnings(scan) if request.check_geometry else ())
    with _job(comm, progress) as job:
        found = measure_resolution(scan, request, job)
    _warn(found.warnings)
    return found


def reconstruct_series(
    inputs: Any, angles: Any = None, output: PathLike | None = None, *,
    comm: Any = None, progress: bool = False, **options: Any,
) -> Series:  # fmt: skip
    """Reconstruct every angle of a rotation series with one probe, as `bh-ptycho series` does.

    inputs: paths, which the series holds in natural order, or `Scan`s.
    angles: degrees, one for each input as they are listed; or the path of a table, in natural order.
    An angle that fails is a warning. Its `status` in the series says so.
    """
    from bh_solvers.workflows.series import run
    from bh_solvers.workflows.series.watch import watch_series

    request = run.SeriesRequest.of(output=as_path(output, "output"), **options)
    with _job(comm, progress) as job:
        if request.watch:
            series = watch_series(inputs, angles, request, job).series
        else:
            series = run.reconstruct_series(inputs, angles, request, job)
    _warn(series.warnings)
    return series


def reconstruct_volume(
    series: Series | PathLike, output: PathLike | None = None, *, progress: bool = False, **options: Any
) -> Volume:
    """Align a series, or a file of radiographs, and reconstruct its volume, as `bh-ptycho tomo` does."""
    from bh_solvers.workflows.tomo import run
    from bh_solvers.workflows.tomo.request import VolumeRequest

    path = series.path if isinstance(series, Series) else as_path(series, "series")
    with _job(None, progress) as job:
        volume = run.reconstruct_volume(
            path, VolumeRequest.of(output=as_path(output, "output"), **options), job
        )
    _warn(volume.warnings)
    return volume


def reconstruct_joint(
    inputs: Any, angles: Any = None, output: PathLike | None = None, *,
    comm: Any = None, progress: bool = False, **options: Any,
) -> Volume:  # fmt: skip
    """Fit δ and β to the frames of every angle at once, as `bh-ptycho joint` does.

    inputs, angles: as for `reconstruct_series`. start: a `Series` or a `Volume` of these scans, or its file.
    """
    from bh_solvers.workflows.joint import run
    from bh_solvers.workflows.joint.request import JointRequest

    request = JointRequest.of(output=as_path(output, "output"), **options)
    with _job(comm, progress) as job:
        volume = run.reconstruct_joint(inputs, angles, request, job).volume
    _warn(volume.warnings)
    return volume


def simulate(output: PathLike, *, overwrite: bool = False, **options: Any) -> list[Path]:
    """Write a scan, or with `angles` a folder of them, and its truth, as `bh-ptycho simulate` does."""
    from bh_solvers.workflows.simulate import write_simulation

    return write_simulation(as_path(output, "output"), options, overwrite, Display(silent=True))


def plot(item: Any, title: str | None = None) -> "Figure":
    """The picture that the commands draw of a scan, result, series, volume or ring correlation."""
    from bh_solvers.report.pictures import figure_of

    return figure_of(item, title)


def _request_for(scan: Any, options: dict[str, Any], *, writes: bool = True) -> tuple[Scan, ScanRequest]:
    if not isinstance(scan, Scan):
        raise InputError(f"expected a Scan, not a {type(scan).__name__}: use load(path) or Scan(...)")
    if isinstance(scan.frames, GpuFrames):
        options = {"device": "cuda"} | options
    request = ScanRequest.of(**options)
    scan = without_frames(scan, parse_indices(request.geometry.pop("exclude_frames", None), "exclude"))
    if misplaced := [*request.geometry, *["auto_geometry"] * bool(request.auto_geometry)]:
        raise InputError(f"there is no setting {misplaced[0]!r} for a scan that is read: give it to load()")
    if not writes and (request.output or request.resume):
        raise InputError("this writes no file, so it takes neither output nor resume")
    return scan, request


@contextmanager
def _job(comm: Any, progress: bool) -> Iterator[Job]:
    """A signal that a workflow has held back while it saved takes its usual course afterwards."""
    try:
        with among(comm) as ranks:
            yield Job(ranks, Display(silent=not progress or ranks.rank > 0))
    except Stopped as stopped:
        signal.raise_signal(stopped.signal)
        raise KeyboardInterrupt from None


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(text, ResultWarning, stacklevel=3)
