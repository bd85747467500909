"""Reconstructing every angle of a rotation series."""

from typing import Any, Unpack

from bh_solvers.api.calls import job_for, warn_of
from bh_solvers.api.keywords import (
    PathLike,
    Quantity,
    RotationKeywords,
    described_as_in,
)
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.workflows.request import as_path


class SeriesKeywords(RotationKeywords, total=False):
    probe_angles: int
    probe_iterations: int | None
    probe_per_angle: bool
    watch: bool
    watch_timeout: Quantity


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
    from bh_solvers.workflows.series.watch import watch_scans

    request = run.SeriesRequest.of(output=as_path(output, "output"), **options)
    with job_for(comm, progress) as job:
        if request.watch:
            series = watch_scans(inputs, angles, run.Rotation(request, job))[0]
        else:
            series = run.reconstruct_series(inputs, angles, request, job)
    warn_of(series.warnings)
    return series
