"""A scan as a detector with smaller pixels would see it: the geometry in which its waves are modelled."""

from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.binning import enlarged
from bh_solvers.acquisition.scan import Frames, Scan, counts_of


def subdivided(scan: Scan, count: int) -> Scan:
    """With count × count pixels for each one, and without mask, flat and dark. No frame is read."""
    if count == 1:
        return scan
    finer = 1 if scan.far_field else count
    return replace(
        scan,
        frames=_Subdivided(scan.frames, count, scan.far_field),
        positions=finer * scan.positions,
        pixel_size_m=scan.pixel_size_m and scan.pixel_size_m / finer,
        mask=None,
        flat=None,
        dark=None,
        probe=None,
    )


def shared_out(counts: np.ndarray, count: int, far_field: bool) -> np.ndarray:
    """Each pixel's counts, evenly over its parts."""
    if far_field:  # The zero frequency stays in the middle.
        return np.fft.fftshift(shared_out(np.fft.ifftshift(counts, (-2, -1)), count, False), (-2, -1))
    return (counts / np.float32(count**2)).repeat(count, -1).repeat(count, -2)


def probe_for(scan: Scan, count: int, probe: np.ndarray | None) -> np.ndarray | None:
    """A probe that was made for the detector's own pixels, on the grid of the `subdivided` scan."""
    if (
        probe is None
        or count == 1
        or (np.array(probe.shape[-2:]) >= count * np.array(scan.frames.shape[1:])).all()
    ):
        return probe
    modes, shape = probe.reshape(-1, *probe.shape[-2:]), count * np.array(probe.shape[-2:])
    if not scan.far_field:
        corner = np.full(2, (1 / count - 1) / 2)
        return np.stack([enlarged(mode, count, corner, tuple(shape)) / count for mode in modes])
    extra = shape - modes.shape[1:]
    wide = np.pad(modes, [(0, 0), *zip(extra // 2, extra - extra // 2, strict=True)])
    # A pixel's first part is at the pixel's frequency, so its middle lies half a pixel less half a part on.
    down, across = (np.exp(1j * np.pi * (count - 1) * np.arange(n) / n) for n in shape)
    return (wide * np.outer(down, across)).astype(np.complex64)


class _Subdivided:
    def __init__(self, frames: Frames, count: int, far_field: bool) -> None:
        self.shape = (frames.shape[0], *(count * n for n in frames.shape[1:]))
        self._frames, self._count, self._far_field = frames, count, far_field

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        return shared_out(counts_of(self._frames[frames]), self._count, self._far_field)
