"""Ptychography with the bilinear Hessian: `load` a scan and `reconstruct` it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bh_solvers.errors import InputError
    from bh_solvers.io.loading import load
    from bh_solvers.io.outputs.result_file import load_result, save_result
    from bh_solvers.ptycho.result import Result
    from bh_solvers.ptycho.run import iterate, reconstruct
    from bh_solvers.scan.scan import Scan

__version__ = "0.1.0"
__all__ = ["InputError", "Result", "Scan", "iterate", "load", "load_result", "reconstruct", "save_result"]

# Imported on first use, so that `bh-ptycho --help` does not wait for NumPy and Numba.
_HOMES = {
    "InputError": "errors",
    "Result": "ptycho.result",
    "Scan": "scan.scan",
    "iterate": "ptycho.run",
    "load": "io.loading",
    "load_result": "io.outputs.result_file",
    "reconstruct": "ptycho.run",
    "save_result": "io.outputs.result_file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
