"""The smoothed total variation Σ √(|∇x|² + ε²) of a slab, and its derivatives.

    x, u, v, out    (Y, X, channels, Z) float32, C-contiguous. One root is over all channels.
    *_next          (Y, X, channels), the plane that follows the slab's last

∇ takes forward differences, which are zero at the last y and x. Each call does the rows `first` to `last`
of y. One that adds to `out` also touches the row `last`.
"""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu import wide
from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.cpu.simd import inlined, kernel, pointer
from bh_solvers.kernels.cpu.wide import WIDE, after, delayed, lanes, load, load_some, sqrt, store, store_some


@inlined
def _differences(u: Any, following: float, at: int, down: int, right: int, count: int) -> Any:
    """∇u at sixteen voxels of a line, of which `count` are left. Beyond those it is zero."""
    start = pointer(u, at)
    if count > WIDE:
        here = load(start, 0)
        return load(start, down) - here, load(start, right) - here, load(start, 1) - here
    here = load_some(start, 0, count, following)
    below, beside = load_some(start, down, count, following), load_some(start, right, count, following)
    return below - here, beside - here, load_some(start, 1, count - 1, following) - here


@inlined
def _inner(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _neighbours(place: int, ny: int, nx: int, size: int) -> tuple[int, int]:
    """How far on the lines below and beside lie. place: y · nx + x. size: of the lines at one place."""
    return (place < (ny - 1) * nx) * nx * size, (place % nx < nx - 1) * size


@kernel
def _sums(
    x: Any, x_next: Any, u: Any, u_next: Any, v: Any, v_next: Any,
    floor: float, has_directions: bool, first: int, last: int,
) -> tuple[float, float, float]:  # fmt: skip
    """The three forms, or without directions the variation and two zeros."""
    ny, nx, channels, nz = x.shape
    xs, us, vs = pointer(x, 0), pointer(u, 0), pointer(v, 0)
    x_ends, u_ends, v_ends = pointer(x_next, 0), pointer(u_next, 0), pointer(v_next, 0)
    sum_uu = sum_uv = sum_vv = 0.0
    for place in range(first * nx, last * nx):
        down, right = _neighbours(place, ny, nx, channels * nz)
        a = b = c = lanes(0.0)
        for z in range(0, nz, WIDE):
            squared = lanes(floor)
            xu = xv = uu = uv = vv = lanes(0.0)
            for line in range(place * channels, (place + 1) * channels):
                at, count = line * nz + z, nz - z
                d = _differences(xs, x_ends[line], at, down, right, count)
                squared += _inner(d, d)
                if has_directions:
                    du = _differences(us, u_ends[line], at, down, right, count)
                    dv = _differences(vs, v_ends[line], at, down, right, count)
                    xu, xv = xu + _inner(d, du), xv + _inner(d, dv)
                    uu, uv, vv = uu + _inner(du, du), uv + _inner(du, dv), vv + _inner(dv, dv)
            if has_directions:
                inverse = 1.0 / sqrt(squared)
                xu, xv = inverse * xu, inverse * xv
                a, b, c = (
                    a + inverse * (uu - xu * xu),
                    b + inverse * (uv - xu * xv),
                    c + inverse * (vv - xv * xv),
                )
            else:
                a += (1.0 - after(nz - z)) * sqrt(squared)
        sum_uu += wide.total(a)
        if has_directions:
            sum_uv, sum_vv = sum_uv + wide.total(b), sum_vv + wide.total(c)
    return sum_uu, sum_uv, sum_vv


@inlined
def _add_to(out: Any, at: int, count: int, value: Any) -> None:
    if count >= WIDE:
        store(out, at, load(out, at) + value)
    else:
        store_some(out, at, count, load_some(out, at, count, 0.0) + value)


@kernel
def _add(
    x: Any, x_next: Any, u: Any, u_next: Any, out: Any, out_next: Any,
    floor: float, weight: float, has_direction: bool, first: int, last: int, work: Any,
) -> None:  # fmt: skip
    """The Hessian applied to u, or without a direction the gradient."""
    ny, nx, channels, nz = x.shape
    xs, us, target = pointer(x, 0), pointer(u, 0), pointer(out, 0)
    x_ends, u_ends, out_ends = pointer(x_next, 0), pointer(u_next, 0), pointer(out_next, 0)
    scales, alongs = pointer(work, WIDE), pointer(work, 2 * WIDE + nz)
    for place in range(first * nx, last * nx):
        down, right = _neighbours(place, ny, nx, channels * nz)
        for z in range(0, nz, WIDE):
            squared, along = lanes(floor), lanes(0.0)
            for line in range(place * channels, (place + 1) * channels):
                d = _differences(xs, x_ends[line], line * nz + z, down, right, nz - z)
                squared += _inner(d, d)
                if has_direction:
                    along += _inner(d, _differences(us, u_ends[line], line * nz + z, down, right, nz - z))
            store(scales, z, weight / sqrt(squared))
            if has_direction:
                store(alongs, z, along / squared)
        for line in range(place * channels, (place + 1) * channels):
            earlier = lanes(0.0)
            for z in range(0, nz, WIDE):
                at, count, scale = line * nz + z, nz - z, load(scales, z)
                p, q, r = _differences(xs, x_ends[line], at, down, right, count)
                if has_direction:
                    du, along = _differences(us, u_ends[line], at, down, right, count), load(alongs, z)
                    p, q, r = du[0] - along * p, du[1] - along * q, du[2] - along * r
                p, q, r = scale * p, scale * q, scale * r
                _add_to(target, at, count, delayed(earlier, r) - (p + q + r))
                _add_to(target, at + down, count, p)
                _add_to(target, at + right, count, q)
                earlier = r
            store(pointer(work, 0), 0, earlier)
            out_ends[line] = pointer(work, 0)[(nz - 1) % WIDE]


def total(x: np.ndarray, x_next: np.ndarray, epsilon: float, first: int, last: int) -> float:
    return _sums(*_checked(x, x_next) * 3, float(epsilon) ** 2, False, *_rows(x, first, last))[0]


def forms(
    x: np.ndarray, x_next: np.ndarray, epsilon: float,
    u: np.ndarray, u_next: np.ndarray, v: np.ndarray, v_next: np.ndarray, first: int, last: int,
) -> np.ndarray:  # fmt: skip
    """The bilinear Hessian Σ (∇u·∇v − (∇x·∇u)(∇x·∇v) / r²) / r, r the root, at (u, u), (u, v) and (v, v)."""
    arrays = _checked(x, x_next, u, u_next, v, v_next)
    return np.array(_sums(*arrays, float(epsilon) ** 2, True, *_rows(x, first, last)))


def add_gradient(
    x: np.ndarray, x_next: np.ndarray, epsilon: float, weight: float,
    out: np.ndarray, out_next: np.ndarray, first: int, last: int,
) -> None:  # fmt: skip
    """Add weight × the gradient to `out`, and set its part in `out_next`."""
    arrays = _checked(x, x_next, x, x_next, out, out_next)
    _add(*arrays, float(epsilon) ** 2, float(weight), False, *_rows(x, first, last), _work(x))


def add_operator(
    x: np.ndarray, x_next: np.ndarray, epsilon: float, weight: float,
    u: np.ndarray, u_next: np.ndarray, out: np.ndarray, out_next: np.ndarray, first: int, last: int,
) -> None:  # fmt: skip
    """As `add_gradient`, for the Hessian applied to u."""
    arrays = _checked(x, x_next, u, u_next, out, out_next)
    _add(*arrays, float(epsilon) ** 2, float(weight), True, *_rows(x, first, last), _work(x))


def _checked(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Slabs and their next planes in turn, once it is sure that a kernel will stay inside them."""
    for i, array in enumerate(arrays):
        assert (
            array.dtype == np.float32
            and array.flags.c_contiguous
            and array.shape == arrays[0].shape[: 4 - i % 2]
        )
    return arrays


def _rows(x: np.ndarray, first: int, last: int) -> tuple[int, int]:
    return max(first, 0), min(last, len(x))


def _work(x: np.ndarray) -> np.ndarray:
    return scratch("variation", (2 * x.shape[3] + 3 * WIDE,), np.float32)
