"""Numba kernels for complex64. Each runs on the calling thread and releases the interpreter's lock."""

from bh_solvers.kernels.cpu.coarse import add_windows, prolong, restrict
from bh_solvers.kernels.cpu.convolution import LineFilter, convolve, fourier
from bh_solvers.kernels.cpu.detector import detector_gradient, detector_hessian, detector_operator
from bh_solvers.kernels.cpu.scratch import empty
from bh_solvers.kernels.cpu.vectors import combine, dot
from bh_solvers.kernels.cpu.windows import exit_adjoint, exit_tangent, exit_waves, patches, patches_adjoint
from bh_solvers.kernels.plain import fft, to_host, xp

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
