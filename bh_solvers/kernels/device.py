"""Whether there is a GPU, which kernels run on it and how much memory it has. Imports without CuPy."""

import logging
import platform
import sys
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.errors import InputError

_ASSUMED_FREE = 2 << 30


def is_on_gpu(array: Any) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def namespace(array: Any) -> Any:
    """CuPy for its arrays, else NumPy."""
    return sys.modules["cupy"] if is_on_gpu(array) else np


def cuda_kernels() -> Any:
    """The back end for the current GPU."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if absent else f"CuPy does not load ({_gist(error)})"
        raise InputError(
            f"--device cuda needs an NVIDIA GPU and CuPy, but {cause}: "
            "pip install 'bh-solvers[cuda]', or use --device cpu"
        ) from error
    return _tried(cupy)


def runs_cuda_sources(array: Any) -> bool:
    """Whether the array is on a GPU for which our own kernels compile."""
    return is_on_gpu(array) and cuda_kernels().__name__ == "bh_solvers.kernels.cuda"


@cache
def _tried(cupy: Any) -> Any:
    # Drivers, NVRTC and cuFFT are loaded at their first use, and each fails with errors of its own.
    try:
        if cupy.cuda.runtime.getDeviceCount() < 1:
            raise RuntimeError("no GPU is visible")
        unfused = import_module("bh_solvers.kernels.cuda.unfused")
        ones = cupy.ones((8, 8), np.complex64)
        unfused.fourier(ones, False, cupy.empty_like(ones))
    except Exception as error:
        raise InputError(
            f"--device cuda found no working GPU ({_gist(error)}): check nvidia-smi, CUDA_VISIBLE_DEVICES "
            "and that CuPy matches the CUDA version, or use --device cpu"
        ) from error
    try:
        fused = import_module("bh_solvers.kernels.cuda")
        if (found := float(fused.dot(ones, ones))) != ones.size:
            raise RuntimeError(f"a sum of {ones.size} ones gave {found}")
    except Exception as error:
        logging.getLogger(__name__).warning(
            "The fused CUDA kernels do not run here (%s). Using CuPy's slower array operations.", _gist(error)
        )
        return unfused
    return fused


def _gist(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if any(map(str.isalpha, line))]
    return " ".join(lines)[:200] or type(error).__name__


def free_on_gpu() -> int:
    """The bytes that CuPy can still take on the current GPU, within its pool's limit."""
    cupy = cuda_kernels().xp
    if not hasattr(cupy.cuda.runtime, "memGetInfo"):
        return _ASSUMED_FREE
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def gpu_name() -> str:
    """What tells the current GPU from every other one of a cluster."""
    device = cuda_kernels().xp.cuda.Device()
    return f"{platform.node()} {getattr(device, 'pci_bus_id', device.id)}"


class GpuFrames:
    """A CuPy stack that gives its slices on the host, where frames are checked and prepared."""

    def __init__(self, frames: Any) -> None:
        self.shape, self.dtype, self._frames = frames.shape, frames.dtype, frames

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        return self._frames[frames].get()


def device_kernels(device: str) -> Any:
    """The fast back end of "cpu" or "cuda"."""
    return import_module("bh_solvers.kernels.cpu") if device == "cpu" else cuda_kernels()
