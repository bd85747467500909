"""The part of a radiograph that is used: cropped, binned and turned upright, without holding all of it."""

from dataclasses import dataclass

import numpy as np

from bh_solvers.acquisition.binning import binned
from bh_solvers.errors import InputError
from bh_solvers.io.detector import upright
from bh_solvers.io.recording import Orientation
from bh_solvers.io.stacks import Stack

_BAND_PIXELS = 1 << 22
_MARKER = 2**32 - 1  # Eiger's, for a gap or a bad pixel. Shorter types reach their maximum by saturation.


@dataclass(frozen=True)
class Window:
    """rows, columns: of the images as they are stored, in whole bins."""

    rows: slice
    columns: slice
    bin: int = 1
    orientation: Orientation = Orientation()

    @classmethod
    def of(
        cls, stored: tuple[int, ...], crop: tuple[int, ...] | None, bin: int, orientation: Orientation
    ) -> "Window":
        """crop: as in `Options`."""
        crop = crop or stored
        if len(crop) == 2:
            top, left = ((whole - kept) // 2 for whole, kept in zip(stored, crop, strict=True))
            crop = top, top + crop[0], left, left + crop[1]
        if min(crop) < 0 or crop[1] > stored[0] or crop[3] > stored[1]:
            raise InputError(f"--crop reaches past the images, which have {stored[0]} × {stored[1]} pixels")
        rows, columns = (slice(first, last - (last - first) % bin) for first, last in (crop[:2], crop[2:]))
        if rows.start == rows.stop or columns.start == columns.stop:
            raise InputError(
                f"--bin {bin} leaves nothing of {crop[1] - crop[0]} × {crop[3] - crop[2]} pixels"
            )
        return cls(rows, columns, bin, orientation)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = ((part.stop - part.start) // self.bin for part in (self.rows, self.columns))
        return (columns, rows) if self.orientation.transpose else (rows, columns)

    def read_bytes(self, stack: Stack) -> int:
        """The most that `counts` needs beside its result."""
        _, rows, columns = stack.shape
        return stack.least_read + 16 * min(max(_BAND_PIXELS, self.bin * columns), rows * columns)

    def counts(self, stack: Stack, index: int) -> np.ndarray:
        """The mean of each bin as float32, NaN if the detector marked one of its pixels."""
        step = self.bin * max(1, _BAND_PIXELS // (self.bin * stack.shape[2]))
        tops = range(self.rows.start, self.rows.stop, step)
        pieces = []
        for band in stack.bands(index, [slice(top, min(top + step, self.rows.stop)) for top in tops]):
            raw = band[:, self.columns]
            counts = np.where(raw == _MARKER if raw.dtype == np.uint32 else False, np.nan, raw.astype("f"))
            pieces.append(binned(counts, self.bin))
        return upright(np.concatenate(pieces), self.orientation)
