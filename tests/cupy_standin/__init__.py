"""A strict stand-in for CuPy on NumPy, which runs CUDA source through g++. docs/gpu.md says what it can show.

With BH_REAL_GPU=1, `installed` gives the real CuPy instead.
"""

import importlib
import os
import sys
from contextlib import contextmanager

from tests.cupy_standin.modules import build

REAL = os.environ.get("BH_REAL_GPU") == "1"
_DEPENDENT = ("cupy", "cupyx", "tike", "bh_tike", "bh_solvers.kernels.cuda")


def _take_dependents():
    names = [n for n in sys.modules if any(n == d or n.startswith(d + ".") for d in _DEPENDENT)]
    vars(importlib.import_module("bh_solvers.kernels")).pop("cuda", None)
    return {name: sys.modules.pop(name) for name in names}


def install(cards=2):
    """CuPy for the rest of this process."""
    if not REAL:
        sys.modules.update(build(cards))
    return importlib.import_module("cupy")


@contextmanager
def installed(cards=2):
    """CuPy within a block. Afterwards it is gone again, with every module that has imported it."""
    if REAL:
        yield install()
        return
    before = _take_dependents()
    try:
        yield install(cards)
    finally:
        _take_dependents()
        sys.modules.update(before)
