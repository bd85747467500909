"""Stacks of images that stay on disk until they are sliced, and lazy views of them. All can be pickled."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import counts_of
from bh_solvers.errors import InputError

BLOCK_BYTES = 16 << 20
"""How much a view reads at a time, so that a small crop of large frames takes little memory."""


class Stack:
    """(K, H, W). A subclass sets `shape` and `dtype` and reads a non-empty run of images."""

    shape: tuple[int, ...]
    dtype: np.dtype
    ndim = 3

    def read(self, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError

    def bands(self, index: int, rows: Sequence[slice]) -> Iterator[np.ndarray]:
        """These rows of one image, piece by piece."""
        image = self.read(index, index + 1)[0]
        return (image[band] for band in rows)

    @property
    def least_read(self) -> int:
        """The bytes that `bands` holds, however few rows it is asked for."""
        return self.shape[1] * self.shape[2] * self.dtype.itemsize

    @property
    def block(self) -> int:
        """How many images make up BLOCK_BYTES as float32."""
        return max(1, BLOCK_BYTES // max(1, 4 * self.shape[1] * self.shape[2]))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            images = self[index[0]]
            return images[(slice(None),) * (images.ndim - 2) + index[1:]]
        if isinstance(index, int | np.integer):
            first = range(len(self))[index]
            return self.read(first, first + 1)[0]
        chosen = (
            np.arange(*index.indices(len(self))) if isinstance(index, slice) else np.arange(len(self))[index]
        )
        if len(chosen) == 0:
            return np.empty((0, *self.shape[1:]), self.dtype)
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
        return _joined([self.read(int(run[0]), int(run[-1]) + 1) for run in runs])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class InMemory(Stack):
    """An array whose leading axes, if it has none or several, are flattened in C order."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array.reshape(stack_shape(array.shape, array.dtype, "the array"))
        self.shape, self.dtype = self._array.shape, array.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._array[start:stop]


class Selected(Stack):
    """The images at `indices`."""

    def __init__(self, source: Stack, indices: np.ndarray) -> None:
        self._source, self._indices = source, indices
        self.shape, self.dtype = (len(indices), *source.shape[1:]), source.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._source[self._indices[start:stop]]

    def bands(self, index: int, rows: Sequence[slice]) -> Iterator[np.ndarray]:
        return self._source.bands(int(self._indices[index]), rows)

    @property
    def least_read(self) -> int:
        return self._source.least_read


class Joined(Stack):
    """Stacks end to end."""

    def __init__(self, parts: Sequence[Stack]) -> None:
        shapes = sorted({part.shape[1:] for part in parts})
        if len(shapes) > 1:
            raise InputError(f"the frames differ in shape: there are {shapes[0]} and {shapes[1]}")
        self._parts = list(parts)
        self._starts = np.cumsum([0, *(len(part) for part in parts)])
        self._mixed = len({part.dtype for part in parts}) > 1
        self.shape = (int(self._starts[-1]), *shapes[0])
        self.dtype = np.dtype(np.float32) if self._mixed else parts[0].dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        pieces = []
        while start < stop:
            which = int(np.searchsorted(self._starts, start, side="right")) - 1
            first, end = int(self._starts[which]), min(stop, int(self._starts[which + 1]))
            piece = self._parts[which].read(start - first, end - first)
            # A marker is the maximum of its own type, so it must be found before types are mixed.
            pieces.append(counts_of(piece) if self._mixed else piece)
            start = end
        return _joined(pieces)


class Mapped(Stack):
    """`function` of each run of images. It gives images of `shape` and `dtype`."""

    def __init__(
        self, source: Stack, function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], dtype: Any
    ) -> None:
        self._source, self._function = source, function
        self.shape, self.dtype = (len(source), *shape), np.dtype(dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        images = np.empty((stop - start, *self.shape[1:]), self.dtype)
        for first in range(start, stop, self._source.block):
            end = min(stop, first + self._source.block)
            images[first - start : end - start] = self._function(self._source.read(first, end))
        return images


class Masked(Stack):
    """Counts, with NaN where the matching image of `bad` is non-zero."""

    def __init__(self, source: Stack, bad: Stack) -> None:
        self._source, self._bad = source, bad
        self.shape, self.dtype = source.shape, np.dtype(np.float32)

    def read(self, start: int, stop: int) -> np.ndarray:
        counts = counts_of(self._source.read(start, stop))
        counts[self._bad.read(start, stop) != 0] = np.nan
        return counts


def stack_shape(shape: tuple[int, ...] | None, dtype: np.dtype, name: str) -> tuple[int, int, int]:
    """(K, H, W) of an array of images with any number of leading axes."""
    if shape is None or len(shape) < 2:
        raise InputError(f"{name} holds no images: its shape is {shape}")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds no intensities: its type is {dtype}")
    return int(np.prod(shape[:-2], dtype=object)), shape[-2], shape[-1]


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
