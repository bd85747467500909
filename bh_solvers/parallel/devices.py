"""Which GPU a rank and its threads use, and moving arrays through the host for an exchange."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

_taken: list[Callable[[], Any]] = []


def take_gpu(index: int) -> None:
    """Use the index-th visible GPU, counted round. Where there is none, loading the kernels says so."""
    with suppress(ImportError, RuntimeError, ZeroDivisionError):
        import cupy

        device = cupy.cuda.Device(index % cupy.cuda.runtime.getDeviceCount())
        device.use()
        _taken[:] = [device.use]


def workers(count: int) -> ThreadPoolExecutor:
    """Threads on this rank's GPU. CUDA starts every new thread on the first one."""
    return ThreadPoolExecutor(max(count, 1), "bh-solvers", next(iter(_taken), None))


def on_host(array: Any) -> np.ndarray:
    return np.asarray(array.get() if is_on_gpu(array) else array)


def beside(original: Any, array: np.ndarray) -> Any:
    """The array on the device of `original`."""
    return sys.modules["cupy"].asarray(array) if is_on_gpu(original) else array


def is_on_gpu(array: Any) -> bool:
    return "cupy" in sys.modules and isinstance(array, sys.modules["cupy"].ndarray) and hasattr(array, "get")
