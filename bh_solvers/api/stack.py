"""Reconstructing one sample at several energies or times."""

from typing import Any, Unpack

from bh_solvers.api.calls import job_for, warn_of
from bh_solvers.api.keywords import (
    FileKeywords,
    FitKeywords,
    Images,
    PathLike,
    Quantity,
    ReadingKeywords,
    described_as_in,
)
from bh_solvers.io.outputs.stack_file import Stack
from bh_solvers.workflows.request import as_path


class StackKeywords(FitKeywords, FileKeywords, ReadingKeywords, total=False):
    auto_geometry: bool | None
    resume: bool
    watch: bool
    watch_timeout: Quantity
    air: Images
    tiff: bool
    zarr: bool
    nxstxm: bool


@described_as_in("stack", StackKeywords)
def reconstruct_stack(
    inputs: Any, output: PathLike, *,
    comm: Any = None, progress: bool = False, **options: Unpack[StackKeywords],
) -> Stack:  # fmt: skip
    """Registered images of one sample at several energies or times, as `bh-ptycho stack` makes them.

    Parameters
    ----------
    inputs : list of paths or of Scans
        Paths are taken in their natural order, and Scans as they are listed. A single path may be a file
        with an entry for each scan.
    output : path
    progress : bool
        Show what the command shows.
    comm : mpi4py communicator, optional
        Its ranks share the work. All must make the call, and each gets the result.

    Returns
    -------
    Stack
        It keeps its file open. A scan that fails is a warning, and is listed in `failed`.

    Examples
    --------
    >>> with bh_solvers.reconstruct_stack(scans[:3], "times.h5", iterations=5, picture=False) as stack:
    ...     len(stack.optical_density)
    3
    """
    from bh_solvers.workflows.stack import run

    request = run.StackRequest.of(output=as_path(output, "output"), **options)
    with job_for(comm, progress) as job:
        stack = run.reconstruct_stack(inputs, run.Stacking(request, job))[0]
    warn_of(stack.warnings)
    return stack
