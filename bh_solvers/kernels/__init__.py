"""The pointwise and FFT work, with the same functions in `plain`, `cpu` and `cuda`. Internal.

`plain` documents them. The fast two also fuse the shift with the probe, which `model.exit_waves` spells out.
"""

from importlib import import_module
from typing import Any

import numpy as np

from bh_solvers.kernels.device import cuda_kernels, is_on_gpu

SMALLEST_SIDE = 8
"""The CPU kernels take eight pixels at a time."""


def kernels_for(*arrays: Any) -> Any:
    """The back end for these complex images: their device's fast one, or else the plain one."""
    if is_on_gpu(arrays[0]):
        single = all(a.dtype == np.complex64 for a in arrays)
        return cuda_kernels() if single else import_module("bh_solvers.kernels.cuda.unfused")
    fast = all(a.dtype == np.complex64 and min(a.shape[-2:]) >= SMALLEST_SIDE for a in arrays)
    return import_module("bh_solvers.kernels.cpu" if fast else "bh_solvers.kernels.plain")
