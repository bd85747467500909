"""Adjoint and Taylor checks. Each raises AssertionError with what it measured."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bh_solvers.operators.protocols import Propagator, Shifter

_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


def _noise(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any, xp: Any) -> Any:
    return xp.asarray((rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(dtype))


def _norm(array: Any) -> float:
    return float((abs(array) ** 2).sum()) ** 0.5


def _require_adjoint(name: str, u: Any, image: Any, v: Any, back: Any) -> None:
    """⟨A u, v⟩ = ⟨u, A* v⟩, to a share of the size that such a product of noise has."""
    left, right = (complex((a.conj() * b).sum(dtype=np.complex128)) for a, b in ((image, v), (u, back)))
    typical = _norm(image) * _norm(v) / v.size**0.5
    if not abs(left - right) <= 1e3 * np.finfo(u.dtype).eps * typical:
        raise AssertionError(f"{name}: ⟨A u, v⟩ = {left:.8g}, but ⟨u, A* v⟩ = {right:.8g}")


def _rounding(like: Any) -> float:
    return 100 * float(np.finfo(like.dtype).eps)


def _filled(name: str, fill: Callable[[Any], None], like: Any, xp: Any, source: Any) -> Any:
    """What `fill` writes, which must neither depend on what `out` held nor change its `source`."""
    before, out = source.copy(), xp.zeros_like(like)
    fill(out)
    if _norm(source - before) > 0:
        raise AssertionError(f"{name} changes its input")
    used = like * max(_norm(out) / _norm(like), 1e-30)
    fill(used)
    if _norm(out) > 0 and not _norm(used - out) <= _rounding(like) * _norm(out):
        raise AssertionError(f"{name} must overwrite all of `out`, but what it held shows in the result")
    return out


def check_propagator(
    propagator: Propagator,
    probe_shape: tuple[int, int],
    detector_shape: tuple[int, int],
    *,
    dtype: Any = np.complex64,
    xp: Any = np,
) -> None:
    """Check that `adjoint` is the adjoint of `forward`. `xp` is NumPy or CuPy."""
    rng = np.random.default_rng(0)
    u, v = (_noise(rng, (2, 2, *shape), dtype, xp) for shape in (probe_shape, detector_shape))
    image = _filled("the propagator's forward", lambda out: propagator.forward(u, out), v, xp, u)
    back = _filled("the propagator's adjoint", lambda out: propagator.adjoint(v, out), u, xp, v)
    if not _norm(image) > 0:
        raise AssertionError("the propagator leaves `out` empty")
    _require_adjoint("the propagator", u, image, v, back)


def check_shifter(
    shifter: Shifter, patch_shape: tuple[int, int], *, dtype: Any = np.complex64, xp: Any = np
) -> None:
    """Check the adjoint of every order, and that each derivative's Taylor remainder is of second order."""
    rng = np.random.default_rng(0)
    obj = _noise(rng, (patch_shape[0] + 32, patch_shape[1] + 32), dtype, xp)
    positions = rng.integers(12, 20, (3, 2)) + rng.uniform(0.2, 0.8, (3, 2))
    v = _noise(rng, (3, *patch_shape), dtype, xp)

    def patches(at: np.ndarray, order: tuple[int, int]) -> Any:
        return _filled("the shifter's forward", lambda out: shifter.forward(obj, at, out, order), v, xp, obj)

    if not _norm(patches(positions, (0, 0))) > 0:
        raise AssertionError("the shifter leaves `out` empty")
    for order in _ORDERS:
        back = xp.zeros_like(obj)
        shifter.adjoint(v, positions, back, order)
        _require_adjoint(f"the shifter at order {order}", obj, patches(positions, order), v, back)
        scale = max(_norm(back) / _norm(obj), 1.0)
        added = scale * obj
        shifter.adjoint(v, positions, added, order)
        if not _norm(added - scale * obj - back) <= _rounding(obj) * scale * _norm(obj):
            raise AssertionError(
                f"the shifter's adjoint at order {order} must add to `obj`, not overwrite it"
            )
    rounding = 30 * np.finfo(dtype).eps * _norm(v)
    for order in _ORDERS[:3]:
        for step in ((1, 0), (0, 1)):
            higher = (order[0] + step[0], order[1] + step[1])
            value, slope = patches(positions, order), patches(positions, higher)
            far, near = (
                _norm(patches(positions + h * np.array(step), order) - value - h * slope)
                for h in (0.04, 0.004)
            )
            if not near <= far / 70 + rounding:
                raise AssertionError(
                    f"the shifter at order {higher} is not the derivative of order {order}: "
                    f"a tenth of the step leaves {near / far:.3f} of the remainder, not 0.01"
                )
