"""The public functions. Each calls one workflow, as its command does. docs/python.md describes them."""

import signal
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from bh_solvers.acquisition.scan import Origin, Scan
from bh_solvers.errors import InputError, ResultWarning
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run
from bh_solvers.io import loading
from bh_solvers.io.exclusion import without_frames
from bh_solvers.io.options import with_mask
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.kernels.device import GpuFrames
from bh_solvers.keywords import (
    JointKeywords,
    PathLike,
    ReadingKeywords,
    RunKeywords,
    ScanKeywords,
    SeriesKeywords,
    VolumeKeywords,
    described_as_in,
)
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
from bh_solvers.workflows.simulate import SimulationKeywords, write_simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bh_solvers.analysis.resolution import RingCorrelation


@described_as_in("reconstruct", ReadingKeywords)
def load(path: PathLike, *, auto_geometry: bool = False, **geometry: Unpack[ReadingKeywords]) -> Scan:
    """Read a scan. Large stacks stay on disk until they are used.

    The other keywords override the file. A quantity is text with a unit, or a number of metres or keV. An
    array may stand for a file: (frames, 2) for `positions`, and (rows, columns) or a stack for the others.

    Parameters
    ----------
    path : path
        A file in any supported format, or a folder of frames.
    auto_geometry : bool
        Correct the position axes, their turn and the focus distance from how the frames move.

    Returns
    -------
    Scan

    Raises
    ------
    InputError
        If the scan cannot be read, or if its geometry is absent or implausible.

    Examples
    --------
    >>> scan = bh_solvers.load("scan.cxi", crop=48)
    >>> scan.frames.shape
    (16, 48, 48)
    """
    request = Request(check_geometry=False, auto_geometry=auto_geometry, geometry=with_mask(geometry))
    checked = checked_scan(partial(loading.examine, path), request, Job(Alone(), Display(silent=True), True))
    files = tuple(file.absolute() for file in checked.examined.files)
    object.__setattr__(
        checked.scan, "origin", Origin(Path(path).absolute(), as_typed(checked.geometry), files)
    )
    return checked.scan


@described_as_in("reconstruct", ScanKeywords)
def reconstruct(
    scan: Scan, *, progress: bool = False, comm: Any = None, **options: Unpack[ScanKeywords]
) -> Result:
    """Recover object, probe and positions from a scan. Each reason for doubt is a `ResultWarning`.

    Parameters
    ----------
    scan : Scan
    progress : bool
        Show what the command shows.
    comm : mpi4py communicator, optional
        Its ranks share the work. All must make the call, and each gets the result.
    probe : array, path, Result, Series or Volume
        A first guess, (h, w) or (modes, h, w), on any scale.
    start : Result or path
        An earlier result to go on from, with all that it has fitted.
    propagator, shifter : Propagator, Shifter
        Operators in place of ours.
    stages : list of Stage
        Further effects for the model.
    output : path
        A file to write, with checkpoints on the way. Without it nothing is written.

    Returns
    -------
    Result
        With `object`, (H, W) complex transmission; `probe`, (modes, h, w); and `positions`, (K, 2) pixels.

    Examples
    --------
    >>> result = bh_solvers.reconstruct(bh_solvers.load("scan.cxi"), memory="2GB")
    >>> result.verdict.grade
    'at noise'
    """
    scan, request = _request_for(scan, options)
    with _job(comm, progress) as job:
        result = reconstruct_scan(scan, request, job)
    _warn(result.warnings)
    return result


def iterate(scan: Scan, *, comm: Any = None, **options: Unpack[RunKeywords]) -> Run:
    """A run for the caller to drive. It takes the keywords of `reconstruct`, but writes no file.

    Parameters
    ----------
    scan : Scan
    comm : mpi4py communicator, optional

    Returns
    -------
    Run
        It yields (iteration, misfit, seconds) after each iteration, and gives its `result()` at any time.

    Examples
    --------
    >>> run = bh_solvers.iterate(bh_solvers.load("scan.cxi"), iterations=3)
    >>> [progress.iteration for progress in run]
    [1, 2, 3]
    >>> run.result().positions.shape
    (16, 2)
    """
    scan, request = _request_for(scan, options, writes=False)
    run = begin_run(scan, request, Job(ranks_of(comm), Display(silent=True)))
    _warn(run.warnings)
    return run


def resolution(
    scan: Scan, *, progress: bool = False, comm: Any = None, **options: Unpack[RunKeywords]
) -> "RingCorrelation":
    """The Fourier ring correlation of two halves of the frames, each solved with the keywords of `iterate`.

    Parameters
    ----------
    scan : Scan
    progress : bool
        Show what the command shows.
    comm : mpi4py communicator, optional
        Its ranks share the work. All must make the call, and each gets the result.

    Returns
    -------
    RingCorrelation
        With `half_period_m`, and the curve as `frequencies` and `correlation`.

    Examples
    --------
    >>> found = bh_solvers.resolution(bh_solvers.load("scan.cxi"), iterations=20)
    >>> found.half_period_m < 100e-9
    True
    """
    from bh_solvers.workflows.resolution import measure_resolution

    scan, request = _request_for(scan, options, writes=False)
    _warn(geometry_warnings(scan) if request.check_geometry else ())
    with _job(comm, progress) as job:
        found = measure_resolution(scan, request, job)
    _warn(found.warnings)
    return found


@described_as_in("series", SeriesKeywords)
def reconstruct_series(
    inputs: Any, angles: Any = None, output: PathLike | None = None, *,
    comm: Any = None, progress: bool = False, **options: Unpack[SeriesKeywords],
) -> Series:  # fmt: skip
    """Reconstruct every angle of a rotation series with one probe, as `bh-ptycho series` does.

    Parameters
    ----------
    inputs : list of paths or of Scans
        A scan for each angle, or the planes of a holotomography. Paths are taken in their natural order.
    angles : array or path, optional
        Degrees, one for each input as they are listed; or a table, in natural order. By default those stored.
    output : path
    progress : bool
        Show what the command shows.
    comm : mpi4py communicator, optional
        Its ranks share the work. All must make the call, and each gets the result.

    Returns
    -------
    Series
        It keeps its file open. An angle that fails is a warning, and is listed in `failed`.

    Examples
    --------
    >>> with bh_solvers.reconstruct_series(scans, "pillar/angles.txt", "again.h5", iterations=5) as series:
    ...     len(series.done)
    12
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


@described_as_in("tomo", VolumeKeywords)
def reconstruct_volume(
    series: Series | PathLike,
    output: PathLike | None = None,
    *,
    progress: bool = False,
    **options: Unpack[VolumeKeywords],
) -> Volume:
    """Align projections and reconstruct their volume, as `bh-ptycho tomo` does.

    Parameters
    ----------
    series : Series or path
        A series, which gives δ and β, or radiographs, which give the attenuation.
    output : path
    progress : bool
        Show what the command shows.

    Returns
    -------
    Volume
        It keeps its file open. Its arrays are (z, y, x), and are read as they are indexed.

    Examples
    --------
    >>> with bh_solvers.reconstruct_volume("series.h5", "slices.h5", rows=8, size=40) as volume:
    ...     volume.delta.shape
    (8, 40, 40)
    """
    from bh_solvers.workflows.tomo import run
    from bh_solvers.workflows.tomo.request import VolumeRequest

    path = series.path if isinstance(series, Series) else as_path(series, "series")
    with _job(None, progress) as job:
        volume = run.reconstruct_volume(
            path, VolumeRequest.of(output=as_path(output, "output"), **options), job
        )
    _warn(volume.warnings)
    return volume


@described_as_in("joint", JointKeywords)
def reconstruct_joint(
    inputs: Any, angles: Any = None, output: PathLike | None = None, *,
    comm: Any = None, progress: bool = False, **options: Unpack[JointKeywords],
) -> Volume:  # fmt: skip
    """Fit δ and β to the frames of every angle at once, as `bh-ptycho joint` does.

    Parameters
    ----------
    inputs : list of paths or of Scans
        A scan for each angle, or the planes of a holotomography. Paths are taken in their natural order.
    angles : array or path, optional
        Degrees, one for each input as they are listed; or a table, in natural order. By default those stored.
    output : path
    progress : bool
        Show what the command shows.
    comm : mpi4py communicator, optional
        Its ranks share the work. All must make the call, and each gets the result.

    Returns
    -------
    Volume
        As from `reconstruct_volume`, and with `probe` and `positions`.

    Examples
    --------
    >>> angles, options = "pillar/angles.txt", {"start": "series.h5", "iterations": 2}
    >>> with bh_solvers.reconstruct_joint(scans, angles, "joint.h5", **options) as volume:
    ...     volume.quantities
    ['delta', 'beta']
    """
    from bh_solvers.workflows.joint import run
    from bh_solvers.workflows.joint.request import JointRequest

    request = JointRequest.of(output=as_path(output, "output"), **options)
    with _job(comm, progress) as job:
        volume = run.reconstruct_joint(inputs, angles, request, job).volume
    _warn(volume.warnings)
    return volume


@described_as_in("simulate", SimulationKeywords)
def simulate(
    output: PathLike, *, overwrite: bool = False, **options: Unpack[SimulationKeywords]
) -> list[Path]:
    """Write a simulated scan and its truth, as `bh-ptycho simulate` does.

    Parameters
    ----------
    output : path
        The file, or with `angles` a folder.
    overwrite : bool
        Replace files that are no simulation's.

    Returns
    -------
    list of Path
        The scans.

    Examples
    --------
    >>> [path.name for path in bh_solvers.simulate("dim.cxi", size=32, photons=100)]
    ['dim.cxi']
    """
    return write_simulation(as_path(output, "output"), options, overwrite, Display(silent=True))


def plot(item: Any, title: str | None = None) -> "Figure":
    """The picture that the commands draw.

    Parameters
    ----------
    item : Scan, Result, Series, Volume or ring correlation
    title : str, optional

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bh_solvers.plot(bh_solvers.load("scan.cxi"), "My scan").savefig("scan.png")
    """
    from bh_solvers.report.pictures import figure_of

    return figure_of(item, title)


def _request_for(scan: Any, options: Mapping[str, Any], *, writes: bool = True) -> tuple[Scan, ScanRequest]:
    if not isinstance(scan, Scan):
        raise InputError(f"expected a Scan, not a {type(scan).__name__}: use load(path) or Scan(...)")
    if isinstance(scan.frames, GpuFrames):
        options = {"device": "cuda", **options}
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
