"""The noise model and its derivatives on the detector, each in one pass. `plain` documents each function."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.simd import (
    LANES,
    block,
    inlined,
    inner,
    kernel,
    lanes,
    load,
    load_complex,
    log,
    pointer,
    sqrt,
    store,
    store_complex,
    total,
    where_less,
)
from bh_solvers.kernels.plain import POISSON_FLOOR, TINY

_RUN = 512  # pixels summed in float32 before the sum moves to float64


@inlined
def _optional(image: Any, i: int) -> Any:
    return load(pointer(image, 0), i) if image.size else lanes(0.0)


@inlined
def _pixels(waves: Any, amplitudes: Any, stray: Any, k: int, i: int, poisson: bool) -> Any:
    """Weight, measured and modelled amplitude, and half the loss's tangential and radial curvature."""
    _, modes, size = waves.shape
    measured = load(pointer(amplitudes, k * size), i)
    z = load_complex(pointer(waves, 2 * k * modes * size), 2 * i)
    intensity = _optional(stray, i) * _optional(stray, i) + inner(z, z)
    for m in range(1, modes):  # One mode, the usual case, skips the loop.
        z = load_complex(pointer(waves, 2 * (k * modes + m) * size), 2 * i)
        intensity += inner(z, z)
    weight = where_less(measured, 0.0, 0.0, 1.0)
    if poisson:
        ratio = (measured * measured + POISSON_FLOOR) / (intensity + POISSON_FLOOR)
        radial = 0.5 * (1.0 - ratio) + ratio * intensity / (intensity + POISSON_FLOOR)
        return weight, measured, intensity, weight * (0.5 - 0.5 * ratio), weight * radial
    return weight, measured, intensity, weight * (1.0 - measured / sqrt(intensity + TINY)), weight


@inlined
def _curvatures(waves: Any, amplitudes: Any, stray: Any, k: int, i: int, poisson: bool, exact: bool) -> Any:
    """The factors a, b of the Hessian a ⟨u, v⟩ + b ⟨wave, u⟩ ⟨wave, v⟩."""
    weight, _, intensity, tangential, radial = _pixels(waves, amplitudes, stray, k, i, poisson)
    if not exact:
        tangential = where_less(tangential, 0.0, 0.0, tangential)
        radial = where_less(radial, weight, weight, radial)
    return 2.0 * tangential, where_less(intensity, TINY, 0.0, 2.0 * (radial - tangential) / intensity)


@kernel
def _gradient(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, out: Any, g_stray: Any, sums: Any
) -> None:
    count, modes, size = waves.shape
    for k in range(count):
        for run in range(0, size, _RUN):
            loss = misfit = lanes(0.0)
            for first in range(run, min(run + _RUN, size), LANES):
                i, fresh = block(first, size)
                weight, measured, intensity, tangential, _ = _pixels(waves, amplitudes, stray, k, i, poisson)
                residual = sqrt(intensity) - measured
                misfit += fresh * weight * residual * residual
                if poisson:
                    counts = measured * measured + POISSON_FLOOR
                    ratio = (intensity + POISSON_FLOOR) / counts
                    loss += 0.5 * fresh * weight * counts * (ratio - 1.0 - log(ratio))
                for m in range(modes):
                    at = 2 * ((k * modes + m) * size + i)
                    store_complex(pointer(out, 0), at, 2.0 * tangential * load_complex(pointer(waves, 0), at))
                if stray.size:
                    change = 2.0 * fresh * tangential * _optional(stray, i)
                    store(pointer(g_stray, 0), i, _optional(g_stray, i) + change)
            sums[k, 0] += total(loss if poisson else misfit)
            sums[k, 1] += total(misfit)


@kernel
def _hessian(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, exact: bool,
    u: Any, u_stray: Any, v: Any, v_stray: Any, secant: bool, sums: Any,
) -> None:  # fmt: skip
    count, modes, size = waves.shape
    for k in range(count):
        for run in range(0, size, _RUN):
            sum_uu = sum_uv = sum_vv = lanes(0.0)
            for first in range(run, min(run + _RUN, size), LANES):
                i, fresh = block(first, size)
                a, b = _curvatures(waves, amplitudes, stray, k, i, poisson, exact)
                a, b = a * fresh, b * fresh
                s, su, sv = _optional(stray, i), _optional(u_stray, i), _optional(v_stray, i)
                zu, zv, uu, uv, vv = s * su, s * sv, su * su, su * sv, sv * sv
                for m in range(modes):
                    at = 2 * ((k * modes + m) * size + i)
                    z = load_complex(pointer(waves, 0), at)
                    du, dv = load_complex(pointer(u, 0), at), load_complex(pointer(v, 0), at)
                    if secant:
                        dv = z - dv
                    zu, zv = zu + inner(z, du), zv + inner(z, dv)
                    uu, uv, vv = uu + inner(du, du), uv + inner(du, dv), vv + inner(dv, dv)
                sum_uu += a * uu + b * zu * zu
                sum_uv += a * uv + b * zu * zv
                sum_vv += a * vv + b * zv * zv
            sums[k, 0] += total(sum_uu)
            sums[k, 1] += total(sum_uv)
            sums[k, 2] += total(sum_vv)


@kernel
def _operator(
    waves: Any,
    amplitudes: Any,
    stray: Any,
    poisson: bool,
    exact: bool,
    u: Any,
    u_stray: Any,
    out: Any,
    g_stray: Any,
) -> None:
    count, modes, size = waves.shape
    for k in range(count):
        for first in range(0, size, LANES):
            i, fresh = block(first, size)
            a, b = _curvatures(waves, amplitudes, stray, k, i, poisson, exact)
            s, su = _optional(stray, i), _optional(u_stray, i)
            zu = s * su
            for m in range(modes):
                at = 2 * ((k * modes + m) * size + i)
                zu += inner(load_complex(pointer(waves, 0), at), load_complex(pointer(u, 0), at))
            for m in range(modes):
                at = 2 * ((k * modes + m) * size + i)
                z, du = load_complex(pointer(waves, 0), at), load_complex(pointer(u, 0), at)
                store_complex(pointer(out, 0), at, a * du + (b * zu) * z)
            if stray.size:
                store(pointer(g_stray, 0), i, _optional(g_stray, i) + fresh * (a * su + b * zu * s))


_ABSENT = np.zeros(0, np.float32)


def _flat(like: Any, *arrays: Any) -> list[Any]:
    """Waves as (frames, modes, pixels), and real arrays in one run, checked against the waves `like`."""
    found = []
    for array in arrays:
        if array is None:
            found.append(_ABSENT)
            continue
        shape = {4: like.shape, 3: like.shape[:1] + like.shape[2:], 2: like.shape[2:]}[array.ndim]
        dtype, flat = (np.complex64, (*shape[:2], -1)) if array.ndim == 4 else (np.float32, (-1,))
        assert array.shape == shape and array.dtype == dtype and array.flags.c_contiguous
        found.append(array.reshape(flat))
    return found


def detector_gradient(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, out: Any, g_stray: Any, sums: Any
) -> None:
    _gradient(*_flat(waves, waves, amplitudes, stray), poisson, *_flat(waves, out, g_stray), sums)


def detector_hessian(
    waves: Any, amplitudes: Any, stray: Any, poisson: bool, exact: bool,
    u: Any, u_stray: Any, v: Any, v_stray: Any, secant: bool, sums: Any,
) -> None:  # fmt: skip
    directions = _flat(waves, u, u_stray, v, v_stray)
    _hessian(*_flat(waves, waves, amplitudes, stray), poisson, exact, *directions, secant, sums)


def detector_operator(
    waves: Any,
    amplitudes: Any,
    stray: Any,
    poisson: bool,
    exact: bool,
    u: Any,
    u_stray: Any,
    out: Any,
    g_stray: Any,
) -> None:
    _operator(
        *_flat(waves, waves, amplitudes, stray), poisson, exact, *_flat(waves, u, u_stray, out, g_stray)
    )
