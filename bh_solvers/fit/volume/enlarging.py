"""From a volume that was fitted to frames binned by two, to a start for the frames themselves.

Pixel i of a frame is centred on (i − ½) / 2 of the binned one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.binning import enlarged as enlarged_image
from bh_solvers.fit.volume.placement import Placement
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.slabs import regroup
from bh_solvers.tomo.first_guess import sinusoids

_LOBES = 4  # of the windowed sinc along the axis


def enlarged(
    small: Placement, shape: tuple[int, int], slab: np.ndarray, mix: np.ndarray, comm: Communicator,
    *, recentre: bool,
) -> tuple[Placement, "EnlargedSlices"]:  # fmt: skip
    """shape: the (rows, size) to write. slab: this rank's of the small volume, on the host, with its `mix`.

    recentre: move the volume by up to a voxel or so. Its centre comes onto an upright axis, and its rows onto
        those of the frames, as in any other start.
    """
    solved = shape[1] if small.size == small.shape[1] else 2 * small.size + shape[1] % 2
    centres, path, move = 2 * small.centres + 0.5, sinusoids(small.degrees), np.zeros(3)
    if recentre:
        _, along_cos, along_sin = np.linalg.lstsq(path, centres[:, 1], rcond=None)[0]
        row = centres[:, 0].mean() - (shape[0] - 1) / 2
        move = np.array([np.rint(row) - row, along_sin, -along_cos])
        centres += np.column_stack([np.full(len(path), move[0]), -path @ [0, along_cos, along_sin]])
    placement = replace(small, centres=centres, positions=2 * small.positions, shape=shape, size=solved)
    return placement, EnlargedSlices(slab, mix, placement, move, comm)


class EnlargedSlices:
    """A `Start`'s `slices`, of which there are `rows`. It serves once, and then holds no volume.

    placement: the large volume's. move: its centre from the small one's, as (z, y, x) in its voxels.
    """

    def __init__(
        self, slab: np.ndarray, mix: np.ndarray, placement: Placement, move: np.ndarray, comm: Communicator
    ) -> None:
        # One complex image holds a slice's phase lag and its absorption. A voxel is now half as long.
        per_voxel = (-(mix.imag + 1j * mix.real) / 2).astype(np.complex64)
        self._small = regroup(comm, np.einsum("yxcz,c->yxz", slab, per_voxel), split=0, join=-1)
        self._size, self._move, self._comm = placement.size, move, comm
        self.rows = 2 * self._small.shape[2] + placement.shape[0] % 2

    def __call__(self, wanted: Sequence[int]) -> Iterator[np.ndarray]:
        small, count = vars(self).pop("_small"), self.rows // 2
        heights = (np.concatenate(self._comm.gather(wanted)) - (self.rows - 1) / 2 + self._move[0]) / 2 + (
            count - 1
        ) / 2
        distances = np.arange(count)[:, None] - heights
        weights = np.sinc(distances) * np.sinc(distances / _LOBES) * (abs(distances) < _LOBES)
        small = small @ (weights / weights.sum(0)).astype(np.complex64)
        slab = regroup(self._comm, small, split=-1, join=0)
        origin = (len(slab) - 1) / 2 - (self._size - 1) / 4 + self._move[1:] / 2
        for index in range(len(wanted)):
            plane = enlarged_image(slab[..., index], 2, origin, (self._size, self._size))
            yield np.stack([plane.real, plane.imag])
