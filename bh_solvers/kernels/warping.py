"""Moving a volume's matter along one axis by a smooth field, and the exact adjoint.

    out(i) = volume(i + shift(i)) · gain(i)

The volume is (Y, X, channels, Z) float32, and its edges repeat. The shift and the gain vary over all three
axes. With the gain 1 + ∂shift / ∂i, the matter is conserved.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.kernels.cpu.simd import LANES, inlined, kernel, load, pointer, store
from bh_solvers.kernels.device import is_on_gpu, namespace
from bh_solvers.kernels.polar import STEPS

TAPS = 6
_KEYS = [4 / 3, -7 / 3, 0, 1], [-7 / 12, 3, -59 / 12, 5 / 2], [1 / 12, -2 / 3, 7 / 4, -3 / 2]


class Field(NamedTuple):
    """At (y, x, z) it is across[x] @ rest[y, :, z], so that it takes no volume's worth of memory."""

    across: np.ndarray
    rest: np.ndarray

    def whole(self) -> np.ndarray:
        """(Y, X, 1, Z)."""
        return (self.across @ self.rest)[:, :, None]


def keys(distances: np.ndarray, derivative: int = 0) -> np.ndarray:
    """The interpolating cubic of six taps (Keys, 1981). Its slope is continuous."""
    pieces = [np.polyval(np.polyder(each, derivative), abs(distances)) for each in _KEYS]
    return np.select([abs(distances) < end for end in (1, 2, 3)], pieces) * np.sign(distances) ** derivative


@cache
def _table(derivative: int) -> np.ndarray:
    """Row i has the taps of a point that lies i / STEPS beyond the third."""
    return keys(np.arange(STEPS + 2)[:, None] / STEPS + 2 - np.arange(LANES), derivative).astype(np.float32)


def moved(
    volume: Any, axis: int, shift: Field, gain: Field, *, back: bool = False, slope: bool = False,
    threads: int = 1,
) -> Any:  # fmt: skip
    """axis: 0, 1 or 2 for y, x or z. back: the adjoint. slope: read the derivative along the axis."""
    xp, (ny, nx, _, nz), rank = namespace(volume), volume.shape, shift.across.shape[1]
    fields = [np.ascontiguousarray(part, np.float32) for part in (*shift, *gain)]
    if [part.shape for part in fields] != [(nx, rank), (ny, rank, nz)] * 2 or volume.dtype != np.float32:
        raise ValueError(f"the fields do not fit a float32 volume of {volume.shape}")
    if not all(np.isfinite(part).all() for part in fields):
        raise ValueError("the fields must be finite")
    volume, out, table = xp.ascontiguousarray(volume), xp.zeros(volume.shape, np.float32), _table(int(slope))
    if is_on_gpu(volume):
        launch = import_module("bh_solvers.kernels.cuda.launch").launch
        lines, tables = ny * nx * nz // (ny, nx, nz)[axis], map(xp.asarray, (*fields, table))
        launch("move_lines", 1, lines, volume, *volume.shape, axis, rank, *tables, back, out)
        return out

    def work(member: int) -> None:
        """A thread takes whole lines, since the adjoint adds along them."""
        buffer = np.empty(2 * nz + LANES, np.float32)
        _move(volume, axis, tuple(fields), table, buffer, back, member, threads, out)

    if threads == 1:
        work(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, range(threads)))
    return out


def plain_moved(volume: np.ndarray, axis: int, shift: Field, gain: Field) -> np.ndarray:
    axis, out = (0, 1, 3)[axis], np.zeros(volume.shape)
    places = np.indices(volume.shape, sparse=True)[axis] + shift.whole()
    for tap in np.floor(places).astype(int) + np.arange(-2, 4).reshape(-1, 1, 1, 1, 1):
        out += keys(places - tap) * np.take_along_axis(volume, tap.clip(0, volume.shape[axis] - 1), axis)
    return out * gain.whole()


@inlined
def _along_z(across: Any, rest: Any, y: int, x: int, out: Any) -> None:
    _, rank, count = rest.shape
    for z in range(count):
        out[z] = 0
    for j in range(rank):
        weight, row = across[x, j], pointer(rest, (y * rank + j) * count)
        if weight != 0:
            for z in range(count):
                out[z] += weight * row[z]


@kernel
def _move(
    volume: Any, axis: int, fields: Any, table: Any, buffer: Any, back: bool,
    member: int, members: int, out: Any,
) -> None:  # fmt: skip
    ny, nx, channels, nz = volume.shape
    last, stride = (ny, nx, nz)[axis] - 1, (nx * channels * nz, channels * nz, 1)[axis]
    shifts, gains, weights = pointer(buffer, 0), pointer(buffer, nz), pointer(buffer, 2 * nz)
    source, target = pointer(volume, 0), pointer(out, 0)
    for y in range(ny):
        for x in range(nx):
            if (x * members // nx if axis == 0 else y * members // ny) != member:
                continue
            _along_z(fields[0], fields[1], y, x, shifts)
            _along_z(fields[2], fields[3], y, x, gains)
            for z in range(nz):
                own, here = y if axis == 0 else x if axis == 1 else z, (y * nx + x) * channels * nz + z
                shift = min(max(shifts[z], np.float32(-last - TAPS)), np.float32(last + TAPS))
                steps = np.floor(shift * np.float32(STEPS))
                row, first = pointer(table, int(steps) % STEPS * LANES), own + int(steps) // STEPS - 2
                low, part = load(row, 0), shift * np.float32(STEPS) - steps
                store(weights, 0, gains[z] * (low + part * (load(row, LANES) - low)))
                for voxel in range(here, here + channels * nz, nz):
                    if 0 <= first <= last + 1 - TAPS:
                        _taps(source, target, voxel, voxel + (first - own) * stride, stride, weights, back)
                        continue
                    for tap in range(TAPS):
                        cell = voxel + (min(max(first + tap, 0), last) - own) * stride
                        if back:
                            target[cell] += weights[tap] * source[voxel]
                        else:
                            target[voxel] += weights[tap] * source[cell]


@inlined
def _taps(source: Any, target: Any, voxel: int, cell: int, stride: int, weights: Any, back: bool) -> None:
    if back:
        value = source[voxel]
        for tap in range(TAPS):
            target[cell + tap * stride] += weights[tap] * value
    else:
        total = np.float32(0)
        for tap in range(TAPS):
            total += weights[tap] * source[cell + tap * stride]
        target[voxel] = total
