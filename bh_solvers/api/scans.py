"""Reading and reconstructing a scan."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from bh_solvers.acquisition.joining import joined
from bh_solvers.acquisition.scan import Origin, Scan
from bh_solvers.api.calls import job_for, warn_of
from bh_solvers.api.keywords import (
    FitKeywords,
    Images,
    Indices,
    LongRunKeywords,
    PathLike,
    ReadingKeywords,
    described_as_in,
)
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run
from bh_solvers.io import loading
from bh_solvers.io.exclusion import without_frames
from bh_solvers.io.options import with_mask
from bh_solvers.kernels.device import GpuFrames
from bh_solvers.model.stage import Stage
from bh_solvers.operators import Propagator, Shifter
from bh_solvers.parallel.communicator import Alone
from bh_solvers.parallel.mpi import ranks_of
from bh_solvers.provenance import as_typed
from bh_solvers.quantities import parse_indices
from bh_solvers.report.progress import Display
from bh_solvers.workflows.checked_scan import checked_scan, geometry_warnings
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.reconstruct import ScanRequest, begin_run, reconstruct_scan
from bh_solvers.workflows.request import Request
from bh_solvers.workflows.scan_files import names_of

if TYPE_CHECKING:
    from bh_solvers.analysis.resolution import RingCorrelation


class RunKeywords(FitKeywords, total=False):
    start: Result | PathLike | None
    exclude: Indices
    propagator: Propagator | None
    shifter: Shifter | None
    stages: Sequence[Stage] | None


class ScanKeywords(RunKeywords, LongRunKeywords, total=False):
    output: PathLike | None
    air: Images
    tiff: bool
    ptychodus: bool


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
    scan: Scan | Sequence[Scan], *, progress: bool = False, comm: Any = None, **options: Unpack[ScanKeywords]
) -> Result:
    """Recover object, probe and positions from a scan. Each reason for doubt is a `ResultWarning`.

    Parameters
    ----------
    scan : Scan or list of Scan
        Several give one object. They must overlap, and the result has their frames in the order given.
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
    scans = _listed(scan)
    whole, request = _request_for(scans, options)
    with job_for(comm, progress) as job:
        result = reconstruct_scan(whole, request, job, scans if whole.table else ())
    warn_of(result.warnings)
    return result


def iterate(scan: Scan | Sequence[Scan], *, comm: Any = None, **options: Unpack[RunKeywords]) -> Run:
    """A run for the caller to drive. It takes the keywords of `reconstruct`, but writes no file.

    Parameters
    ----------
    scan : Scan or list of Scan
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
    scans = _listed(scan)
    whole, request = _request_for(scans, options, writes=False)
    run = begin_run(whole, request, Job(ranks_of(comm), Display(silent=True)))
    warn_of(run.warnings)
    return run


def resolution(
    scan: Scan | Sequence[Scan], *, progress: bool = False, comm: Any = None, **options: Unpack[RunKeywords]
) -> "RingCorrelation":
    """The Fourier ring correlation of two halves of the frames, each solved with the keywords of `iterate`.

    Parameters
    ----------
    scan : Scan, or a list of two
        Two repeats of a scan are each solved whole, and compared where they overlap.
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

    given = _listed(scan)
    scans, (request, *_) = zip(*(_request_for([each], options, writes=False) for each in given), strict=True)
    warn_of([text for each in scans if request.check_geometry for text in geometry_warnings(each)])
    with job_for(comm, progress) as job:
        found = measure_resolution(scans, _names(given), request, job)
    warn_of(found.warnings)
    return found


def _listed(given: Any) -> list[Scan]:
    scans = list(given) if isinstance(given, list | tuple) else [given]
    if not scans:
        raise InputError("the list of scans is empty")
    for scan in scans:
        if not isinstance(scan, Scan):
            raise InputError(f"expected a Scan, not a {type(scan).__name__}: use load(path) or Scan(...)")
    return scans


def _names(scans: Sequence[Scan]) -> list[str]:
    return names_of([scan.origin.path if scan.origin else Path(f"scan {i}") for i, scan in enumerate(scans)])


def _request_for(
    scans: Sequence[Scan], options: Mapping[str, Any], *, writes: bool = True
) -> tuple[Scan, ScanRequest]:
    """The scans as one, less the frames to exclude."""
    if any(isinstance(scan.frames, GpuFrames) for scan in scans):
        options = {"device": "cuda", **options}
    request = ScanRequest.of(**options)
    scan = joined(scans, _names(scans))
    scan = without_frames(scan, parse_indices(request.geometry.pop("exclude_frames", None), "exclude"))
    if misplaced := [*request.geometry, *["auto_geometry"] * bool(request.auto_geometry)]:
        raise InputError(f"there is no setting {misplaced[0]!r} for a scan that is read: give it to load()")
    if not writes and (request.output or request.resume):
        raise InputError("this writes no file, so it takes neither output nor resume")
    if not writes and request.air is not None:
        raise InputError("air is a keyword of `reconstruct` alone, which applies it to the finished result")
    return scan, request
