"""Reading an image on an evenly spaced grid of another pitch, one axis at a time.

Each pass filters down the columns and turns the result over, so two passes resample an image.
`cpu.magnifying` fuses both with the probe, and `cuda.magnifying` has a kernel for each.
Beyond the image its outer rows repeat.

A `Line` says where the points lie. Its `series` is (powers, TAPS): the weights of the rows from three before
a point to four after it, as a polynomial in twice the fraction of a pixel less one, highest power first.
"""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.kernels.device import namespace, runs_cuda_sources
from bh_solvers.kernels.plain import TAPS


class Line(NamedTuple):
    first: float
    pitch: float
    series: np.ndarray


def read_turned(image: Any, line: Line, out: Any) -> None:
    """From (rows, columns) to (columns, points). Both are complex and C-contiguous, on any one device."""
    if cuda := _cuda_for(image):
        cuda.read_turned(image, line, out)
        return
    xp, (rows, weights) = namespace(image), _plain_taps(line, out.shape[1], image)
    rows = xp.asarray(rows.clip(0, len(image) - 1))
    out.T[...] = sum(weights[tap] * image[rows[tap]] for tap in range(TAPS))


def add_turned(values: Any, line: Line, image: Any) -> None:
    """Add the adjoint of `read_turned` to `image`."""
    if cuda := _cuda_for(image):
        cuda.add_turned(values, line, image)
        return
    xp, (rows, weights) = namespace(image), _plain_taps(line, values.shape[1], image)
    first, end = int(rows[0, 0]), int(rows[-1, -1]) + 1
    spread, rows = xp.zeros((end - first, image.shape[1]), image.dtype), xp.asarray(rows - first)
    for tap in range(TAPS):  # With a pitch of one or more, no row comes twice in one tap.
        spread[rows[tap]] += weights[tap] * values.T
    top, bottom = (min(max(row - first, 0), len(spread)) for row in (0, len(image)))
    image[0] += spread[:top].sum(0)
    image[-1] += spread[bottom:].sum(0)
    image[max(first + top, 0) :][: bottom - top] += spread[top:bottom]


def _cuda_for(image: Any) -> Any:
    is_fused = image.dtype == np.complex64 and runs_cuda_sources(image)
    return import_module("bh_solvers.kernels.cuda.magnifying") if is_fused else None


def _plain_taps(line: Line, count: int, like: Any) -> tuple[np.ndarray, Any]:
    """The rows, (TAPS, count), and their weights, (TAPS, count, 1), which are on the device."""
    whole, fraction = np.divmod(line.first + line.pitch * np.arange(count), 1)
    weights = np.polyval(line.series[..., None], 2 * fraction - 1)[..., None].astype(like.real.dtype)
    return whole.astype(int) + np.arange(TAPS)[:, None] - (TAPS // 2 - 1), namespace(like).asarray(weights)
