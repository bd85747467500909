"""The functions of `variation` in array operations, for NumPy and CuPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bh_solvers.kernels.device import namespace

_PIECES = 16  # The differences of a whole slab, and their products, would outweigh the solver's vectors.


def _bands(first: int, last: int, rows: int) -> Iterator[slice]:
    step = -(-rows // _PIECES)
    return (slice(y, min(y + step, last)) for y in range(max(first, 0), last, step))


def _differences(u: Any, u_next: Any, band: slice) -> Any:
    """(3, rows, X, channels, Z)."""
    here, below = u[band], u[band.start + 1 : band.stop + 1]
    d = namespace(u).zeros((3, *here.shape), u.dtype)
    d[0, : len(below)] = below - here[: len(below)]
    d[1, :, :-1] = here[:, 1:] - here[:, :-1]
    d[2, ..., :-1] = here[..., 1:] - here[..., :-1]
    d[2, ..., -1] = u_next[band] - here[..., -1]
    return d


def _inner(a: Any, b: Any) -> Any:
    return (a * b).sum(axis=(0, 3), keepdims=True)


def _spread(d: Any, band: slice, out: Any, out_next: Any) -> None:
    here, below = out[band], out[band.start + 1 : band.stop + 1]
    here -= d.sum(axis=0)
    below += d[0, : len(below)]
    here[:, 1:] += d[1, :, :-1]
    here[..., 1:] += d[2, ..., :-1]
    out_next[band] = d[2, ..., -1]


def total(x: Any, x_next: Any, epsilon: float, first: int, last: int) -> float:
    differences = (_differences(x, x_next, band) for band in _bands(first, last, len(x)))
    return float(
        sum(((_inner(d, d) + np.float32(epsilon**2)) ** 0.5).sum(dtype=np.float64) for d in differences)
    )


def add_gradient(
    x: Any, x_next: Any, epsilon: float, weight: float, out: Any, out_next: Any, first: int, last: int
) -> None:
    for band in _bands(first, last, len(x)):
        d = _differences(x, x_next, band)
        root = (_inner(d, d) + np.float32(epsilon**2)) ** 0.5
        _spread(d * (np.float32(weight) / root), band, out, out_next)


def add_operator(
    x: Any, x_next: Any, epsilon: float, weight: float,
    u: Any, u_next: Any, out: Any, out_next: Any, first: int, last: int,
) -> None:  # fmt: skip
    for band in _bands(first, last, len(x)):
        d, du = _differences(x, x_next, band), _differences(u, u_next, band)
        squared = _inner(d, d) + np.float32(epsilon**2)
        _spread(
            (du - d * (_inner(d, du) / squared)) * (np.float32(weight) / squared**0.5), band, out, out_next
        )


def forms(
    x: Any, x_next: Any, epsilon: float, u: Any, u_next: Any, v: Any, v_next: Any, first: int, last: int
) -> np.ndarray:
    sums = namespace(x).zeros(3)
    for band in _bands(first, last, len(x)):
        d, *both = (_differences(*pair, band) for pair in ((x, x_next), (u, u_next), (v, v_next)))
        squared = _inner(d, d) + np.float32(epsilon**2)
        along = [_inner(d, each) for each in both]
        for k, (a, b) in enumerate(((0, 0), (0, 1), (1, 1))):
            terms = (_inner(both[a], both[b]) - along[a] * along[b] / squared) / squared**0.5
            sums[k] += terms.sum(dtype=np.float64)
    return np.array(sums.tolist())
