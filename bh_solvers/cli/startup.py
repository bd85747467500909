"""Setting up the command's own process so that it starts fast, anywhere. The Python API does not."""

import gc
import importlib.util
import logging
import os
import sys
import tempfile
from pathlib import Path

from bh_solvers.parallel.launcher import launch

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def prepare_process() -> None:
    """Call it before NumPy is imported."""
    # The solver has its own threads; a BLAS pool beside them would spin on the same cores.
    for name in _BLAS_THREADS:
        os.environ.setdefault(name, "1")
    # Importing Numba, SciPy and Matplotlib sets off several full collections, which find nothing.
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    _do_without_a_home()


def _do_without_a_home() -> None:
    """For the caches of libraries, in a read-only container or on a node that cannot write to the home."""
    if launch().rank:  # The first rank's notes on caches speak for all.
        for name in ("matplotlib", "bh_solvers.kernels.compiling"):
            logging.getLogger(name).setLevel(logging.ERROR)
    if "CUPY_CACHE_DIR" not in os.environ and not os.access(os.environ.get("HOME", ""), os.W_OK):
        os.environ.setdefault("CUPY_CACHE_IN_MEMORY", "1")
    try:
        tempfile.gettempdir()  # Matplotlib falls back on it, and cannot be imported without it.
    except OSError:
        if Path("/dev/shm").is_dir():
            tempfile.tempdir = "/dev/shm"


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
