"""CuPy's own array operations and cuFFT: for any precision, and where our kernels do not compile.

`plain` documents each function.
"""

from typing import Any

import cupy as xp
import numpy as np
from cupyx.scipy import fft

from bh_solvers.kernels.plain import (
    add_windows,
    combine,
    detector_gradient,
    detector_hessian,
    detector_operator,
    dot,
    patches,
    patches_adjoint,
    prolong,
    restrict,
)

__all__ = [
    "LineFilter",
    "add_windows",
    "combine",
    "convolve",
    "detector_gradient",
    "detector_hessian",
    "detector_operator",
    "dot",
    "empty",
    "fft",
    "fourier",
    "patches",
    "patches_adjoint",
    "prolong",
    "restrict",
    "to_host",
    "xp",
]

empty = xp.empty
to_host = xp.asnumpy


class LineFilter:
    """A transfer function along one axis, given on the host in FFT order."""

    def __init__(self, transfer: np.ndarray) -> None:
        self.transfer = transfer
        self._products: dict[Any, Any] = {}

    def times(self, across: "LineFilter", dtype: Any) -> Any:
        """Both axes' transfer function on the current GPU, with the factor of the inverse FFT."""
        key = (across, dtype, xp.cuda.runtime.getDevice())
        if key not in self._products:
            product = np.outer(self.transfer, across.transfer)
            self._products[key] = xp.asarray((product / product.size).astype(dtype))
        return self._products[key]


def convolve(waves: Any, down: LineFilter, across: LineFilter, out: Any) -> None:
    """One 2D transform in place each way: cuFFT would need transposed copies to take the axes in turn."""
    transfer = down.times(across, out.dtype)
    padded = xp.zeros((*waves.shape[:-2], *transfer.shape), out.dtype)
    padded[..., : waves.shape[-2], : waves.shape[-1]] = waves
    padded = fft.fft2(padded, overwrite_x=True)
    padded *= transfer
    out[...] = fft.ifft2(padded, norm="forward", overwrite_x=True)[..., : out.shape[-2], : out.shape[-1]]


def fourier(waves: Any, inverse: bool, out: Any) -> None:
    # cuFFT does not normalise, so the factor goes into the copy to `out` and costs no pass of its own.
    spectrum = fft.ifft2(waves, norm="forward") if inverse else fft.fft2(waves)
    xp.multiply(spectrum, (waves.shape[-2] * waves.shape[-1]) ** -0.5, out=out)
