"""RawModule: compiles CUDA source with g++ and runs each kernel's threads in turn. See runtime.h."""

import ctypes
import re
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

from tests.cupy_standin.arrays import ndarray, require_current

_RUNTIME = Path(__file__).with_name("runtime.h")
_MOST_BLOCKS = (2**31 - 1, 65535, 65535)
# Tike's patch kernels stride over a row by the block's size, so one thread can do it, several times faster.
_STRIDED = ("fwd_patch<", "adj_patch<")
_compiling = threading.Lock()


@cache
def _library(code, names):
    exports = "".join(f"EXPORT({i}, {name})\n" for i, name in enumerate(names))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernels.so")
        flags = ["-std=c++17", "-O2", "-shared", "-fPIC", "-include", _RUNTIME]
        done = subprocess.run(
            ["g++", *flags, "-x", "c++", "-", "-o", path],
            input=f"{code}\n{exports}",
            text=True,
            capture_output=True,
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return ctypes.CDLL(str(path))


def _packed(value, wanted):
    """The bytes that CuPy would pass, if the parameter reads them as they are meant."""
    if isinstance(value, ndarray):
        require_current([value])
        if wanted != f"*{value.dtype.kind}{value.itemsize}":
            raise TypeError(f"an array of {value.dtype} for a parameter {wanted}")
        return np.array(value.host.ctypes.data, np.uint64)
    if not isinstance(value, int | float | np.number):
        raise TypeError(f"Unsupported type {type(value)}")
    number = np.array(value)
    kind = f"{number.dtype.kind}{number.itemsize}"
    null = wanted[0] == "*" and kind in ("i8", "u8") and value == 0
    low_half = type(value) is int and wanted == "i4" and abs(value) < 2**31
    if not (kind == wanted or null or low_half):
        raise TypeError(f"{value!r} for a parameter {wanted}")
    return number


class RawKernel:
    attributes = {"max_threads_per_block": 1024}

    def __init__(self, library, number, strided):
        self._strided = strided
        self._run, describe = library[f"run_{number}"], library[f"describe_{number}"]
        describe.restype = ctypes.c_char_p
        self._parameters = describe().decode().split()

    def __call__(self, grid, block, args):
        grid, block = ((*sizes, 1, 1)[:3] for sizes in (grid, block))
        if min(*grid, *block) < 1 or np.prod(block) > 1024 or np.greater(grid, _MOST_BLOCKS).any():
            raise ValueError(f"CUDA_ERROR_INVALID_VALUE: a grid of {grid} blocks of {block}")
        block = (1, 1, 1) if self._strided else block
        values = [_packed(*pair) for pair in zip(args, self._parameters, strict=True)]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        self._run((ctypes.c_uint * 6)(*grid, *block), addresses)


class RawModule:
    def __init__(self, *, code, options=(), name_expressions=None):
        self._code = code
        self._names = tuple(name_expressions or re.findall(r"^KERNEL (\w+)", code, re.MULTILINE))

    def get_function(self, name):
        with _compiling:
            return RawKernel(
                _library(self._code, self._names), self._names.index(name), name.startswith(_STRIDED)
            )
