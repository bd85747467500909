"""One volume file, into which every rank writes its own slices. It needs no parallel HDF5.

Rank 0 makes the file, and sets a contiguous run of bytes aside for each volume. The ranks then write their
slices to those bytes directly, and HDF5 itself is only ever used by rank 0.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.io.outputs.atomic import PathLike, remove_leftovers, sibling, unwritable
from bh_solvers.io.outputs.hdf5 import UnfinishedFile
from bh_solvers.io.outputs.volume_file import write_volume
from bh_solvers.parallel.communicator import Communicator


@dataclass(frozen=True)
class SharedVolume:
    """file: on rank 0 the open file, for all that it holds besides the slices. None on the other ranks."""

    file: UnfinishedFile | None
    comm: Communicator
    path: PathLike
    shape: tuple[int, int, int]
    names: tuple[str, ...]

    def fill(self, slabs: Iterable[tuple[str, int, np.ndarray]]) -> None:
        """Write this rank's slabs, each given as (name, first row, slices), and let go of each in turn.

        Every rank calls it once, and together they give each slice once. `file` can then read them all.
        """
        temporary_name, offsets = self.comm.gather(self._reserve())[0]
        temporary = sibling(self.path, temporary_name)
        slice_bytes, written = 4 * self.shape[1] * self.shape[2], []
        with self._opened(temporary) as descriptor:
            for name, first, slices in slabs:
                if slices.shape[1:] != self.shape[1:] or not 0 <= first <= self.shape[0] - len(slices):
                    raise ValueError(f"{slices.shape} from row {first} on is no part of {self.shape}")
                for row, image in enumerate(slices, first):
                    _write_at(descriptor, offsets[name] + row * slice_bytes, image)
                    written.append((name, row))
        everyones = sorted(each for part in self.comm.gather(written) for each in part)
        if everyones != [(name, row) for name in sorted(self.names) for row in range(self.shape[0])]:
            raise RuntimeError("the ranks have not written each slice of the volume once")
        if self.file is not None:  # NFS drops what a host has cached of a file when that is opened again.
            os.close(os.open(temporary, os.O_RDONLY))

    def _reserve(self) -> Any:
        """On rank 0: the file's name for now, and where in it each volume begins."""
        if (file := self.file) is None:
            return None
        for name in self.names:
            file[name][-1, -1, -1] = 0  # HDF5 gives a dataset its place at the first write.
        file.sync()
        return file.temporary.name, {name: file[name].id.get_offset() for name in self.names}

    @contextmanager
    def _opened(self, temporary: Path) -> Iterator[int]:
        # For writing only: NFS then sends just the bytes given, not whole pages that hold another rank's too.
        try:
            descriptor = os.open(temporary, os.O_WRONLY)
            try:
                yield descriptor
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise unwritable(self.path, error) from error


def _write_at(descriptor: int, offset: int, image: np.ndarray) -> None:
    rest = np.ascontiguousarray(image, np.float32).reshape(-1).view(np.uint8)
    while rest.size:  # One call may write a part only.
        count = os.pwrite(descriptor, rest.data, offset)
        rest, offset = rest[count:], offset + count


@contextmanager
def shared_volume(
    comm: Communicator, path: PathLike, shape: tuple[int, int, int], units: Mapping[str, str], **header: Any
) -> Iterator[SharedVolume]:
    """`write_volume` for all ranks. Only rank 0's `header` counts, which are that function's keywords.

    After the block `path` is whole. After a failure on any rank it is as it was.
    """
    if comm.rank == 0:
        remove_leftovers(path)
    with write_volume(path, shape, units, **header) if comm.rank == 0 else nullcontext() as file:
        yield SharedVolume(file, comm, path, shape, tuple(units))
    comm.gather(None)
