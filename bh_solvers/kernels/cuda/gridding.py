"""The non-uniform FFT of `polar` and its adjoint on the GPU: cuFFT, and the taps as a sparse matrix.

The matrix is kept with its transpose, so that the adjoint too has one owner for each sum. As on the CPU, two
slices share one complex transform.
"""

from typing import Any

import cupy
import numpy as np
from cupyx.scipy import fft
from scipy import sparse

from bh_solvers.kernels.cuda.launch import launch
from bh_solvers.kernels.polar import GPU_SLICES, TAPS, Polar, window

_latest: dict[int, tuple[Any, "_Tables"]] = {}  # for each GPU


class _Tables:
    """The points are (angles, 2, frequencies): each frequency k, then each −k."""

    def __init__(self, polar: Polar) -> None:
        side, steps, signs = polar.side, np.arange(len(polar.response)), np.array([[1], [-1]])
        cells, weights = [], []
        for axis in (0, 1):
            places = np.outer(polar.lines[:, axis], steps)[:, None, :, None]
            taps = np.ceil(places - TAPS / 2) + np.arange(TAPS)
            cells.append((signs[..., None] * taps % side).astype(np.int32))
            weights.append(np.repeat(window(taps - places).astype(np.float32), 2, axis=1))
        columns = (cells[0][..., None] * side + cells[1][..., None, :]).ravel()
        values = (weights[0][..., None] * weights[1][..., None, :]).ravel()
        starts = np.arange(0, len(values) + 1, TAPS**2)
        matrix = sparse.csr_array((values, columns, starts), (len(starts) - 1, side**2))
        self.matrices = [
            (cupy.asarray(m.indptr, np.int64), cupy.asarray(m.indices, np.int32), cupy.asarray(m.data))
            for m in (matrix, matrix.T.tocsr())
        ]
        turns = polar.lines[:, 2, None, None] * signs * steps
        self.factors = cupy.asarray((polar.response * np.exp(1j * turns)).astype(np.complex64)[..., None])
        self.scales = cupy.asarray(np.outer(polar.scales(0), polar.scales(1))[..., None])
        self.voxels = tuple(map(cupy.asarray, np.ix_(*((np.arange(n) - n // 2) % side for n in polar.shape))))
        self.mirrored = cupy.asarray(-steps % polar.length)


def _tables(polar: Polar) -> _Tables:
    gpu = cupy.cuda.runtime.getDevice()
    key = polar.shape, polar.length, polar.lines.tobytes(), polar.response.tobytes()
    if gpu not in _latest or _latest[gpu][0] != key:
        _latest.pop(gpu, None)
        _latest[gpu] = key, _Tables(polar)
    return _latest[gpu][1]


def _product(matrix: tuple[Any, Any, Any], dense: Any) -> Any:
    rows, lanes = len(matrix[0]) - 1, 2 * dense.shape[-1]
    out, dense = cupy.empty((rows, lanes), np.float32), cupy.ascontiguousarray(dense)
    launch("sparse_product", 1, rows * lanes, *matrix, np.int64(rows), lanes, dense.view(np.float32), out)
    return out.view(np.complex64)


def transfer(polar: Polar, volume: Any, rays: Any, back: bool) -> None:
    """From (Y, X, run) to (angles, columns, run), or `back`."""
    tables, (source, target) = _tables(polar), (rays, volume) if back else (volume, rays)
    side, length, half = polar.side, polar.length, len(polar.response)
    for first in range(0, source.shape[2], GPU_SLICES):
        count = min(GPU_SLICES, source.shape[2] - first)
        lanes = (count + 1) // 2
        pairs = cupy.zeros((*source.shape[:2], 2 * lanes), np.float32)
        pairs[..., :count] = source[..., first : first + count]
        pairs = pairs.view(np.complex64)
        if back:
            spectrum = fft.fft(pairs, length, axis=1)
            points = cupy.stack([spectrum[:, :half], spectrum[:, tables.mirrored]], axis=1)
            grid = _product(tables.matrices[1], points * tables.factors.conj()).reshape(side, side, lanes)
            found = (
                fft.ifftn(grid, axes=(0, 1), norm="forward", overwrite_x=True)[tables.voxels] * tables.scales
            )
        else:
            grid = cupy.zeros((side, side, lanes), np.complex64)
            grid[tables.voxels] = pairs * tables.scales
            points = _product(tables.matrices[0], fft.fftn(grid, axes=(0, 1), overwrite_x=True))
            points = points.reshape(len(rays), 2, half, lanes) * tables.factors
            spectrum = cupy.zeros((len(rays), length, lanes), np.complex64)
            spectrum[:, tables.mirrored] = points[:, 1]
            spectrum[:, :half] += points[:, 0]
            found = fft.ifft(spectrum, axis=1, norm="forward", overwrite_x=True)[:, : polar.columns]
        target[..., first : first + count] = cupy.ascontiguousarray(found).view(np.float32)[..., :count]
