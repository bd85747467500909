"""Setting up the command's own process so that it starts fast. The Python API does none of this."""

import gc
import importlib.util
import os
import sys

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def prepare_process() -> None:
    """Call it before NumPy is imported."""
    # The solver has its own threads; a BLAS pool beside them would spin on the same cores.
    for name in _BLAS_THREADS:
        os.environ.setdefault(name, "1")
    # Importing Numba, SciPy and Matplotlib sets off several full collections, which find nothing.
    gc.set_threshold(*gc.get_threshold()[:2], 200)


def defer_numpy_tools() -> None:
    """SciPy touches every attribute of NumPy, which imports two large tools. Load them on first use."""
    import numpy

    for name in ("f2py", "testing"):
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
