"""Ptychography with the bilinear Hessian: `load` a scan and `reconstruct` it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bh_solvers.acquisition.scan import Scan
    from bh_solvers.api.joint import reconstruct_joint
    from bh_solvers.api.methods import methods_paragraph
    from bh_solvers.api.pictures import plot
    from bh_solvers.api.scans import iterate, load, reconstruct, resolution
    from bh_solvers.api.series import reconstruct_series
    from bh_solvers.api.simulation import simulate
    from bh_solvers.api.stack import reconstruct_stack
    from bh_solvers.api.volumes import reconstruct_volume
    from bh_solvers.errors import InputError, ResultWarning
    from bh_solvers.fit.result import Result
    from bh_solvers.io.outputs.result_file import load_result, save_result
    from bh_solvers.io.outputs.series_file import Series, load_series
    from bh_solvers.io.outputs.stack_file import Stack, load_stack
    from bh_solvers.io.outputs.volume_file import Volume, load_volume
    from bh_solvers.model.checks import check_stage
    from bh_solvers.model.stage import Stage, Unknown

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "Result",
    "ResultWarning",
    "Scan",
    "Series",
    "Stack",
    "Stage",
    "Unknown",
    "Volume",
    "check_stage",
    "iterate",
    "load",
    "load_result",
    "load_series",
    "load_stack",
    "load_volume",
    "methods_paragraph",
    "plot",
    "reconstruct",
    "reconstruct_joint",
    "reconstruct_series",
    "reconstruct_stack",
    "reconstruct_volume",
    "resolution",
    "save_result",
    "simulate",
]

# Imported on first use, so that `bh-ptycho --help` does not wait for NumPy and Numba.
_HOMES = {
    "InputError": "errors",
    "Result": "fit.result",
    "ResultWarning": "errors",
    "Scan": "acquisition.scan",
    "Series": "io.outputs.series_file",
    "Stack": "io.outputs.stack_file",
    "Stage": "model.stage",
    "Unknown": "model.stage",
    "Volume": "io.outputs.volume_file",
    "check_stage": "model.checks",
    "iterate": "api.scans",
    "load": "api.scans",
    "load_result": "io.outputs.result_file",
    "load_series": "io.outputs.series_file",
    "load_stack": "io.outputs.stack_file",
    "load_volume": "io.outputs.volume_file",
    "methods_paragraph": "api.methods",
    "plot": "api.pictures",
    "reconstruct": "api.scans",
    "reconstruct_joint": "api.joint",
    "reconstruct_series": "api.series",
    "reconstruct_stack": "api.stack",
    "reconstruct_volume": "api.volumes",
    "resolution": "api.scans",
    "save_result": "io.outputs.result_file",
    "simulate": "api.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
