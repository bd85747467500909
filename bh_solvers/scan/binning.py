"""To larger pixels and back, for starts that are solved on fewer pixels."""

import numpy as np

from bh_solvers.operators import SincShifter
from bh_solvers.scan.scan import Frames

_FILTER_RIM = 5


def binned(counts: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each block of pixels, NaN if one of them is. Leftover rows and columns are dropped."""
    h, w = (n - n % factor for n in counts.shape[-2:])
    rows = sum((counts[..., i:h:factor, :] for i in range(1, factor)), counts[..., :h:factor, :])
    return sum((rows[..., i:w:factor] for i in range(1, factor)), rows[..., :w:factor]) / factor**2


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


def doubled(image: np.ndarray, origin: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The complex image at origin + (row, column) / 2, with its edge values beyond its edges."""
    half = [(n + 1) // 2 for n in shape]
    before = np.maximum(np.ceil(-origin), 0).astype(int) + _FILTER_RIM
    after = np.maximum(np.ceil(origin + half - image.shape), 0).astype(int) + _FILTER_RIM
    padded = np.pad(image, list(zip(before, after, strict=True)), "edge")
    phases = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    quarters, out = np.empty((4, *half), image.dtype), np.empty(shape, image.dtype)
    SincShifter().forward(padded, origin + before + phases / 2, quarters)
    for (i, j), quarter in zip(phases, quarters, strict=True):
        out[i::2, j::2] = quarter[: (shape[0] + 1 - i) // 2, : (shape[1] + 1 - j) // 2]
    return out
