"""Work space that each thread keeps, so that the loop allocates nothing."""

import math
import threading
from typing import Any

import numpy as np

_CACHE_LINE = 64
_owned = threading.local()


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that starts on a cache line: a vector that straddles two costs twice as much."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def scratch(name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """This thread's array of that name. It holds finite numbers of no meaning."""
    size, held = math.prod(shape), vars(_owned).get(name)
    if held is None or held.size < size or held.dtype != dtype:
        held = vars(_owned)[name] = empty((size,), dtype)
        held.fill(0)
    return held[:size].reshape(shape)
