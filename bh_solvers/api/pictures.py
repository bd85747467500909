"""The pictures that the commands draw."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Slices = int | Sequence[int] | slice | None


def plot(
    item: Any, title: str | None = None, *, z: Slices = None, y: Slices = None, x: Slices = None
) -> "Figure":
    """The picture that the commands draw, or chosen slices of a volume.

    Parameters
    ----------
    item : Scan, Result, Series, Stack, Volume or ring correlation
    title : str, optional
    z, y, x : int, list of int or slice, optional
        Draw these slices of a volume and nothing else. Those of one quantity share a grey scale.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> bh_solvers.plot(bh_solvers.load("scan.cxi"), "My scan").savefig("scan.png")
    >>> with bh_solvers.load_volume("volume.h5") as volume:
    ...     bh_solvers.plot(volume, z=[10, 20], x=15).savefig("slices.png")
    """
    from bh_solvers.report.pictures import figure_of

    return figure_of(item, title, z=z, y=y, x=x)
