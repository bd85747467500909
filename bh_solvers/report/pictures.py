"""The picture that suits a thing."""

from typing import Any

from matplotlib.figure import Figure

from bh_solvers.acquisition.geometry_check import check_geometry
from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis.phase import view_of
from bh_solvers.analysis.resolution import RingCorrelation
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.series_file import Series
from bh_solvers.io.outputs.stack_file import Stack
from bh_solvers.io.outputs.volume_file import Volume
from bh_solvers.report.resolution_picture import resolution_figure
from bh_solvers.report.result_picture import result_figure
from bh_solvers.report.scan_picture import scan_figure
from bh_solvers.report.series_picture import series_figure
from bh_solvers.report.stack_picture import stack_figure
from bh_solvers.report.volume_picture import slices_figure, volume_figure


def figure_of(item: Any, title: str | None = None, **slices: Any) -> Figure:
    """slices: of a volume, by axis."""
    if slices := {axis: given for axis, given in slices.items() if given is not None}:
        if not isinstance(item, Volume):
            raise InputError(f"z, y and x choose slices of a volume, not of a {type(item).__name__}")
        return slices_figure(item, slices, title)
    match item:
        case Scan():
            return scan_figure(item, check_geometry(item), title or "Scan")
        case Result():
            return result_figure(item, view_of(item), title or "Result")
        case RingCorrelation():
            return resolution_figure(item, title or "")
        case Series():
            return series_figure(item, title)
        case Stack():
            return stack_figure(item, title)
        case Volume():
            return volume_figure(item, title)
    raise InputError(
        f"there is a picture of a scan, result, series, stack, volume or resolution, not of {item!r:.60}"
    )
