"""Moving arrays between ranks as plain memory, into arrays that the receivers already hold.

An array goes in pieces. A piece that is contiguous in memory is sent from its place, or received into it. Any
other is copied once, so that an exchange needs a few pieces of extra memory, however large the arrays are.
"""

import ctypes
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from bh_solvers.parallel.devices import beside, is_on_gpu, on_host

# A piece stays in the processor's cache between its copy and its message, and far below MPI's 32-bit counts.
_PIECE_BYTES = 1 << 20
_IN_FLIGHT = 4  # pieces in each direction, so that the network stays busy while one is copied

_Transfer = tuple[Any, Callable[[], Any]]
"""MPI's request, and what is left to do when it has ended. The latter keeps the buffer alive."""


def move(world: Any, sent: Mapping[int, Any], into: Mapping[int, Any]) -> None:
    """Send each array of `sent` to the rank that is its key, and fill each of `into` from that rank.

    world: from `Ranks.exchange`. Both ends of a message have the same shape and type, and any strides.
    """
    # At step k every rank sends to the k-th after it and hears from the k-th before it. So no rank is sent
    # to by all at once, and the earliest piece that is left always has both its ends waiting for it.
    targets = sorted(sent, key=lambda rank: (rank - world.rank) % world.size)
    sources = sorted(into, key=lambda rank: (world.rank - rank) % world.size)
    sends = (_send(world, piece, rank) for rank in targets for piece in _pieces(sent[rank]))
    receipts = (_receive(world, piece, rank) for rank in sources for piece in _pieces(into[rank]))
    directions: list[tuple[Iterator[_Transfer], deque[_Transfer]]] = [(receipts, deque()), (sends, deque())]
    while True:
        for waiting, begun in directions:
            while len(begun) < _IN_FLIGHT and (transfer := next(waiting, None)):
                begun.append(transfer)
        if not any(begun for _, begun in directions):
            return
        ended = [begun.popleft()[1]() for _, begun in directions if begun and begun[0][0].Test()]
        if not ended:
            os.sched_yield()


def _pieces(array: Any) -> Iterator[Any]:
    """Views that cover the array in C order. Its shape and type alone decide where the cuts are."""
    if array.nbytes <= _PIECE_BYTES:
        yield from [array] if array.size else []
    elif step := _PIECE_BYTES // (array.nbytes // len(array)):
        yield from (array[first : first + step] for first in range(0, len(array), step))
    else:
        for row in array:
            yield from _pieces(row)


def _send(world: Any, piece: Any, rank: int) -> _Transfer:
    if is_on_gpu(piece) and mpi_reaches_gpus():
        buffer = piece if piece.flags.c_contiguous else piece.copy()
        _wait_for_gpu()
    else:
        buffer = np.ascontiguousarray(on_host(piece))
    return world.Isend(_as_bytes(buffer), rank), lambda: buffer


def _receive(world: Any, piece: Any, rank: int) -> _Transfer:
    direct = not is_on_gpu(piece) or mpi_reaches_gpus()
    if direct:
        buffer = piece if piece.flags.c_contiguous else empty_beside(piece, piece.shape, piece.dtype)
        if is_on_gpu(piece):
            _wait_for_gpu()
    else:
        buffer = np.empty(piece.shape, piece.dtype)

    def place() -> None:
        if buffer is not piece:
            piece[...] = buffer if direct else beside(piece, buffer)

    return world.Irecv(_as_bytes(buffer), rank), place


def empty_beside(original: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """A new array on the device of `original`."""
    return (sys.modules["cupy"] if is_on_gpu(original) else np).empty(shape, dtype)


def _as_bytes(buffer: Any) -> Any:
    return buffer.reshape(-1).view(np.uint8)


def _wait_for_gpu() -> None:
    """MPI knows nothing of the kernels that are still queued, and that may read or write the same memory."""
    sys.modules["cupy"].cuda.get_current_stream().synchronize()


@cache
def mpi_reaches_gpus() -> bool:
    """Whether MPI takes a GPU's memory as a buffer: by BH_GPU_MPI=1 or 0, or else by its own word."""
    if (told := os.environ.get("BH_GPU_MPI")) in ("0", "1"):
        return told == "1"
    try:  # A name is also looked for in the libraries that mpi4py is linked to.
        return ctypes.CDLL(sys.modules["mpi4py.MPI"].__file__).MPIX_Query_cuda_support() == 1
    except (AttributeError, OSError):
        return False
