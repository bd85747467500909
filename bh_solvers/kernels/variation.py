"""The smoothed total variation Σ √(|∇x|² + ε²) of a slab, and its derivatives.

    x, u, v, out    (Y, X, channels, Z) float32, C-contiguous. One root is over all channels.
    *_next          (Y, X, channels), the plane that follows the slab's last

∇ takes forward differences, which are zero at the last y and x. Each call does the rows `first` to `last`
of y. One that adds to `out` also touches the row `last`.
"""

import numba
import numpy as np

from bh_solvers.kernels.compiling import compiler

_compiled = compiler(fastmath=True)
_inlined = numba.njit(inline="always")


@_inlined
def _differences(u: np.ndarray, u_next: np.ndarray, y: int, x: int, out: np.ndarray) -> None:
    """out is (3 · channels, Z): ∇u along the line at (y, x)."""
    ny, nx, channels, nz = u.shape
    down, right = np.uint64(min(y + 1, ny - 1)), np.uint64(min(x + 1, nx - 1))
    for c in range(channels):
        for z in range(nz):
            out[3 * c, z] = u[down, x, c, z] - u[y, x, c, z]
        for z in range(nz):
            out[3 * c + 1, z] = u[y, right, c, z] - u[y, x, c, z]
        for z in range(nz - 1):
            out[3 * c + 2, z] = u[y, x, c, z + 1] - u[y, x, c, z]
        out[3 * c + 2, nz - 1] = u_next[y, x, c] - u[y, x, c, nz - 1]


@_inlined
def _inner(a: np.ndarray, b: np.ndarray, start: float, out: np.ndarray) -> None:
    for z in range(len(out)):
        out[z] = start
    for c in range(len(a) // 3):
        i, j, k = 3 * c, 3 * c + 1, 3 * c + 2
        for z in range(len(out)):
            out[z] += a[i, z] * b[i, z] + a[j, z] * b[j, z] + a[k, z] * b[k, z]


@_inlined
def _spread(d: np.ndarray, scale: np.ndarray, y: int, x: int, out: np.ndarray, out_next: np.ndarray) -> None:
    """Add the adjoint of `_differences` of scale · d."""
    ny, nx, channels, nz = out.shape
    down, right = np.uint64(min(y + 1, ny - 1)), np.uint64(min(x + 1, nx - 1))
    for c in range(channels):
        for z in range(nz):
            out[y, x, c, z] -= scale[z] * (d[3 * c, z] + d[3 * c + 1, z] + d[3 * c + 2, z])
        for z in range(nz):
            out[down, x, c, z] += scale[z] * d[3 * c, z]
        for z in range(nz):
            out[y, right, c, z] += scale[z] * d[3 * c + 1, z]
        for z in range(nz - 1):
            out[y, x, c, z + 1] += scale[z] * d[3 * c + 2, z]
        out_next[y, x, c] = scale[nz - 1] * d[3 * c + 2, nz - 1]


@_compiled
def total(x: np.ndarray, x_next: np.ndarray, epsilon: float, first: int, last: int) -> float:
    _, nx, channels, nz = x.shape
    d, squared, value = np.empty((3 * channels, nz), np.float32), np.empty(nz, np.float32), 0.0
    for y in range(max(first, 0), last):
        for i in range(nx):
            _differences(x, x_next, y, i, d)
            _inner(d, d, np.float32(epsilon**2), squared)
            for z in range(nz):
                value += np.sqrt(squared[z])
    return value


@_compiled
def add_gradient(
    x: np.ndarray, x_next: np.ndarray, epsilon: float, weight: float,
    out: np.ndarray, out_next: np.ndarray, first: int, last: int,
) -> None:  # fmt: skip
    """Add weight × the gradient to `out`, and set its part in `out_next`."""
    _, nx, channels, nz = x.shape
    d, scale = np.empty((3 * channels, nz), np.float32), np.empty(nz, np.float32)
    factor = np.float32(weight)
    for y in range(max(first, 0), last):
        for i in range(nx):
            _differences(x, x_next, y, i, d)
            _inner(d, d, np.float32(epsilon**2), scale)
            for z in range(nz):
                scale[z] = factor / np.sqrt(scale[z])
            _spread(d, scale, y, i, out, out_next)


@_compiled
def add_operator(
    x: np.ndarray, x_next: np.ndarray, epsilon: float, weight: float,
    u: np.ndarray, u_next: np.ndarray, out: np.ndarray, out_next: np.ndarray, first: int, last: int,
) -> None:  # fmt: skip
    """As `add_gradient`, for the Hessian applied to u."""
    _, nx, channels, nz = x.shape
    d, du = np.empty((2, 3 * channels, nz), np.float32)
    scale, along = np.empty((2, nz), np.float32)
    for y in range(max(first, 0), last):
        for i in range(nx):
            _differences(x, x_next, y, i, d)
            _differences(u, u_next, y, i, du)
            _inner(d, d, np.float32(epsilon**2), scale)
            _inner(d, du, np.float32(0), along)
            for z in range(nz):
                along[z] /= scale[z]
                scale[z] = np.float32(weight) / np.sqrt(scale[z])
            for k in range(len(d)):
                for z in range(nz):
                    du[k, z] -= along[z] * d[k, z]
            _spread(du, scale, y, i, out, out_next)


@_compiled
def forms(
    x: np.ndarray, x_next: np.ndarray, epsilon: float,
    u: np.ndarray, u_next: np.ndarray, v: np.ndarray, v_next: np.ndarray, first: int, last: int,
) -> np.ndarray:  # fmt: skip
    """The bilinear Hessian Σ (∇u·∇v − (∇x·∇u)(∇x·∇v) / r²) / r, r the root, at (u, u), (u, v) and (v, v)."""
    _, nx, channels, nz = x.shape
    d = np.empty((3 * channels, nz), np.float32)
    du, dv = np.empty_like(d), np.empty_like(d)
    squared = np.empty(nz, np.float32)
    xu, xv = np.empty_like(squared), np.empty_like(squared)
    uu, uv, vv = np.empty_like(squared), np.empty_like(squared), np.empty_like(squared)
    sums, zero = np.zeros(3), np.float32(0)
    for y in range(max(first, 0), last):
        for i in range(nx):
            _differences(x, x_next, y, i, d)
            _differences(u, u_next, y, i, du)
            _differences(v, v_next, y, i, dv)
            _inner(d, d, np.float32(epsilon**2), squared)
            _inner(d, du, zero, xu)
            _inner(d, dv, zero, xv)
            _inner(du, du, zero, uu)
            _inner(du, dv, zero, uv)
            _inner(dv, dv, zero, vv)
            a = b = c = zero
            for z in range(nz):
                inverse = np.float32(1) / np.sqrt(squared[z])
                bend = inverse * inverse
                a += inverse * (uu[z] - bend * xu[z] * xu[z])
                b += inverse * (uv[z] - bend * xu[z] * xv[z])
                c += inverse * (vv[z] - bend * xv[z] * xv[z])
            sums[0] += a
            sums[1] += b
            sums[2] += c
    return sums
