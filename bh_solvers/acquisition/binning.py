"""To larger pixels and back."""

import numpy as np

from bh_solvers.acquisition.scan import Frames
from bh_solvers.operators import SincShifter

_FILTER_RIM = 5


def block_sums(images: np.ndarray, factor: int | tuple[int, int]) -> np.ndarray:
    """Over blocks of (rows, columns) of the last two axes. Leftover rows and columns are dropped."""
    down, across = factor if isinstance(factor, tuple) else (factor, factor)
    h, w = images.shape[-2] // down * down, images.shape[-1] // across * across
    rows = sum((images[..., i:h:down, :] for i in range(1, down)), images[..., :h:down, :])
    return sum((rows[..., i:w:across] for i in range(1, across)), rows[..., :w:across])


def binned(images: np.ndarray, factor: int | tuple[int, int]) -> np.ndarray:
    """The mean of each block, NaN if one of its pixels is."""
    return block_sums(images, factor) / (factor[0] * factor[1] if isinstance(factor, tuple) else factor**2)


class BinnedFrames:
    """Binned counts from a stack of amplitudes, or from its `chosen` frames, computed when read."""

    def __init__(self, amplitudes: Frames, factor: int, chosen: np.ndarray | None = None) -> None:
        self._amplitudes, self._factor = amplitudes, factor
        self._chosen = np.arange(amplitudes.shape[0]) if chosen is None else chosen
        self.shape = (len(self._chosen), *(n // factor for n in amplitudes.shape[1:]))

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        out = np.empty((len(self._chosen[frames]), *self.shape[1:]), np.float32)
        for k, frame in zip(self._chosen[frames], out, strict=True):
            amplitude = self._amplitudes[k : k + 1][0]
            counts = np.square(amplitude)
            counts[amplitude < 0] = np.nan
            frame[...] = binned(counts, self._factor)
        return out


def enlarged(image: np.ndarray, factor: int, origin: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The complex image at origin + (row, column) / factor, with its edge values beyond its edges."""
    part = [-(-n // factor) for n in shape]
    before = np.maximum(np.ceil(-origin), 0).astype(int) + _FILTER_RIM
    after = np.maximum(np.ceil(origin + part - image.shape), 0).astype(int) + _FILTER_RIM
    padded = np.pad(image, list(zip(before, after, strict=True)), "edge")
    phases = np.array(list(np.ndindex(factor, factor)))
    parts, out = np.empty((len(phases), *part), image.dtype), np.empty(shape, image.dtype)
    SincShifter().forward(padded, origin + before + phases / factor, parts)
    for (i, j), each in zip(phases, parts, strict=True):
        rows, columns = out[i::factor, j::factor].shape
        out[i::factor, j::factor] = each[:rows, :columns]
    return out
