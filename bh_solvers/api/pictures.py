"""The pictures that the commands draw."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
