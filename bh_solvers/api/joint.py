"""A volume from the frames of every angle."""

from typing import Any, Unpack

from bh_solvers.api.calls import job_for, warn_of
from bh_solvers.api.keywords import (
    Images,
    PathLike,
    RotationKeywords,
    described_as_in,
)
from bh_solvers.api.volumes import GridKeywords
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.workflows.request import as_path


class JointKeywords(RotationKeywords, GridKeywords, total=False):
    start: Series | Volume | PathLike | None
    fix_delta_beta: float | None
    deformation: bool
    air: Images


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
    with job_for(comm, progress) as job:
        volume = run.reconstruct_joint(inputs, angles, request, job).volume
    warn_of(volume.warnings)
    return volume
