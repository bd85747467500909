"""A volume from projections."""

from typing import Any, Literal, TypedDict, Unpack

from bh_solvers.api.calls import job_for, warn_of
from bh_solvers.api.keywords import (
    FileKeywords,
    FrameKeywords,
    Images,
    PathLike,
    Quantity,
    described_as_in,
)
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.workflows.request import as_path


class GridKeywords(TypedDict, total=False):
    roll: float | None
    pitch: float | None
    size: int | None
    rows: int | None
    tiff: bool
    zarr: bool


class VolumeKeywords(FrameKeywords, GridKeywords, FileKeywords, total=False):
    angles: Images
    air: Images
    axis: float | None
    horizontal_axis: bool
    remove_rings: bool
    fsc: bool
    smoothing: float | None
    iterations: int | None
    positive: bool | None
    support: Literal["auto", "none"] | float | None
    engine: Literal["auto", "builtin", "iterative", "scikit-image", "tomopy"]
    filter: Literal["ramp", "shepp-logan", "hann"]
    projections: PathLike | None
    threads: int | None
    memory: Quantity


@described_as_in("tomo", VolumeKeywords)
def reconstruct_volume(
    series: Series | PathLike,
    output: PathLike | None = None,
    *,
    comm: Any = None,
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
    comm : mpi4py communicator, optional
        Its ranks share the work. All must make the call, and each gets the result.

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
    with job_for(comm, progress) as job:
        volume = run.reconstruct_volume(
            path, VolumeRequest.of(output=as_path(output, "output"), **options), job
        )
    warn_of(volume.warnings)
    return volume
