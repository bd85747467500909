"""CUDA kernels for complex64, on CuPy's current GPU and stream. Only `to_host` waits for the GPU."""

from bh_solvers.kernels.cuda.coarse import add_windows, prolong, restrict
from bh_solvers.kernels.cuda.detector import detector_gradient, detector_hessian, detector_operator
from bh_solvers.kernels.cuda.unfused import LineFilter, convolve, empty, fft, fourier, to_host, xp
from bh_solvers.kernels.cuda.vectors import combine, dot
from bh_solvers.kernels.cuda.windows import exit_adjoint, exit_tangent, exit_waves, patches, patches_adjoint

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
    "exit_adjoint",
    "exit_tangent",
    "exit_waves",
    "fft",
    "fourier",
    "patches",
    "patches_adjoint",
    "prolong",
    "restrict",
    "to_host",
    "xp",
]
