"""From a detector's counts to the amplitudes that the model fits. See docs/preprocessing.md."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np

from bh_solvers.acquisition.scan import Scan, counts_of, sound_images
from bh_solvers.kernels import survey, zingers

_ZINGER_RATIO = np.float32(1.8)
"""In amplitude. The sharpest speckle of the P25 scan reaches 1.6."""
_ZINGER_MARGIN = 8.0
"""In units of a frame's graininess: about 5 standard deviations of Poisson noise."""
_PHOTON_GRAIN = 0.4
"""The graininess of counted photons."""
_BLANK_LEVEL, _BLANK_GAP = 0.05, 10.0


class Amplitudes:
    """A scan's frames as a (K, H, W) float32 stack of √counts, with −1 at each pixel of zero weight.

    A slice is computed when it is asked for, from any thread, and does not depend on how the stack is cut.

    masked: how many pixels the scan's mask and its dark rule out in every frame.
    marked, zingers: (K,), how many more pixels of each frame the detector marked, and how many were zingers.
        They are 0 until the frame has been read.
    """

    def __init__(self, scan: Scan, *, remove_zingers: bool = True) -> None:
        self.shape = tuple(scan.frames.shape)
        self._scan, self._remove_zingers = scan, remove_zingers
        self._dark = mean_dark(scan)
        self._reading = threading.Lock()
        self.masked = int(np.isnan(self._dark).sum())
        self.marked = np.zeros(self.shape[0], int)
        self.zingers = np.zeros(self.shape[0], int)
        self._dropped, self._dead = np.zeros(self.shape[0], bool), np.zeros(0, int)

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        indices = range(self.shape[0])[frames]
        out = np.empty((len(indices), *self.shape[1:]), np.float32)
        if not indices:
            return out
        for k, raw, amplitude in zip(indices, self._read(frames), out, strict=True):
            self.marked[k] = zingers.take_roots(counts_of(raw), self._dark, amplitude) - self.masked
        if self._remove_zingers:
            at_hand = dict(zip(indices, out, strict=True))
            for k, found in [(k, self._zingers_of(k, at_hand)) for k in indices]:
                at_hand[k].flat[found], self.zingers[k] = -1, len(found)
        return self.repaired(frames, out)

    def leave_out(self, frames: Sequence[int], pixels: np.ndarray | None) -> None:
        """From now on these frames, and the pixels of these flat indices, have no weight."""
        self._dropped[list(frames)] = True
        self._dead = self._dead if pixels is None else pixels

    def repaired(self, frames: slice, amplitudes: np.ndarray) -> np.ndarray:
        """These frames' amplitudes, less what is left out. They are changed in place."""
        amplitudes[self._dropped[frames]] = -1
        amplitudes.reshape(len(amplitudes), -1)[:, self._dead] = -1
        return amplitudes

    def as_counted(self, k: int) -> np.ndarray:
        """Frame k with its dark, and NaN at bad pixels."""
        counts = counts_of(self._read(slice(k, k + 1))[0])
        counts[np.isnan(self._dark)] = np.nan
        return counts

    def ceiling(self, saturation: float | None) -> np.ndarray | None:
        """The amplitude of a pixel that has counted so much, to the bit."""
        if saturation is None:
            return None
        out = np.empty_like(self._dark)
        zingers.take_roots(
            np.full_like(out, min(saturation, float(np.finfo(np.float32).max))), self._dark, out
        )
        return out

    def _read(self, frames: slice) -> np.ndarray:
        with self._reading:
            return np.asarray(self._scan.frames[frames])

    def _zingers_of(self, k: int, at_hand: dict[int, np.ndarray]) -> np.ndarray:
        """Their flat indices. at_hand: the frames that are read already, with their zingers."""
        amplitude = at_hand[k]
        found = _zingers_in(amplitude)
        spots = np.zeros(0, int) if found is None else np.flatnonzero(found)
        if not (self._scan.far_field and len(spots)):
            return spots
        # The direct beam and Bragg peaks can be one pixel wide too. But they recur in the next frame, however
        # long its exposure, or else they come with a mate on the other side of the beam.
        light, ratio, fresh = _light(amplitude, spots), np.square(_ZINGER_RATIO), amplitude
        for i in (i for i in (k - 1, k + 1) if 0 <= i < self.shape[0]):
            other = at_hand[i] if i in at_hand else self._with_zingers(i)
            dimmer = np.float32(max(1.0, light / (_light(other, spots) or np.inf)))
            spots = spots[zingers.lone_spots(amplitude, spots, other, ratio * dimmer)]
            fresh = np.where(amplitude > ratio * other, fresh, np.float32(0))
        mirrored = np.roll(fresh[::-1, ::-1], [1 - n % 2 for n in amplitude.shape], (0, 1))
        return spots[zingers.lone_spots(amplitude, spots, mirrored, ratio)]

    def _with_zingers(self, k: int) -> np.ndarray:
        out = np.empty(self.shape[1:], np.float32)
        zingers.take_roots(counts_of(self._read(slice(k, k + 1))[0]), self._dark, out)
        return out


def flat_counts(scan: Scan, *, remove_zingers: bool = True) -> np.ndarray | None:
    """The mean flat less the dark: (H, W) float32 ≥ 0, NaN at bad pixels. None if it shows no beam."""
    if scan.flat is None:
        return None
    total, count = np.zeros((2, *scan.frames.shape[1:]), np.float32)
    for counts in each_flat(scan, remove_zingers=remove_zingers):
        good = ~np.isnan(counts)
        np.add(total, counts, out=total, where=good)
        count += good
    with np.errstate(invalid="ignore"):
        mean = np.maximum(total / count, 0)
    return mean if (mean > 0).any() else None


def each_flat(scan: Scan, *, remove_zingers: bool = True) -> Iterator[np.ndarray]:
    """The sound ones, less the dark, with NaN at bad pixels."""
    dark = mean_dark(scan)
    amplitude = np.empty(dark.shape, np.float32)
    for raw in sound_images(scan, "flat"):
        counts = counts_of(raw)
        zingers.take_roots(counts, dark, amplitude)
        good = amplitude >= 0
        if remove_zingers and not scan.far_field and (found := _zingers_in(amplitude)) is not None:
            good &= ~found
        yield np.where(good, counts - dark, np.float32("nan"))


def mean_dark(scan: Scan) -> np.ndarray:
    """(H, W) float32 to subtract from every frame: 0 without a dark, NaN at pixels that are bad in all."""
    shape = scan.frames.shape[1:]
    dark = np.zeros(shape, np.float32)
    if scan.dark is not None:
        total, count = np.zeros(shape), np.zeros(shape, int)
        for counts in map(counts_of, sound_images(scan, "dark")):
            good = ~np.isnan(counts)
            np.add(total, counts, out=total, where=good)
            count += good
        with np.errstate(invalid="ignore"):
            dark[:] = total / count
    if scan.mask is not None:
        dark[~np.asarray(scan.mask, bool)] = np.nan
    return dark


def blank_frames(totals: np.ndarray) -> np.ndarray:
    """Which frames had no beam, from the (K,) mean counts of each.

    Frames overlap, so absorption dims them by degrees. Blank ones lie below a wide gap, far under the rest.
    """
    totals = np.asarray(totals, float)
    blank = ~(totals > 0)
    levels = np.sort(totals[~blank])
    if len(levels) > 1:
        usual = levels[int(0.8 * (len(levels) - 1) + 0.5)]
        below_gap = levels[:-1][
            (levels[1:] > _BLANK_GAP * levels[:-1]) & (levels[:-1] < _BLANK_LEVEL * usual)
        ]
        blank |= totals <= below_gap.max(initial=0)
    return blank


def _light(amplitude: np.ndarray, spots: np.ndarray) -> float:
    """The norm of a frame's good pixels, without those at these flat indices."""
    return float(np.linalg.norm(np.delete(amplitude, spots).clip(0)))


def _zingers_in(amplitude: np.ndarray) -> np.ndarray | None:
    def search(graininess: float) -> np.ndarray | None:
        found, margin = np.zeros(amplitude.shape, bool), np.float32(_ZINGER_MARGIN * graininess)
        return found if zingers.find_zingers(amplitude, _ZINGER_RATIO, margin, found) else None

    found = search(_graininess(amplitude))
    if found is not None and _is_one_photon(height := float(np.median(amplitude[found])), amplitude[~found]):
        return search(_PHOTON_GRAIN * height)
    return found


def _is_one_photon(height: float, others: np.ndarray) -> bool:
    """On a detector that reads a photon as many units, one stands far above the read noise of a dark frame.

    Then more of the other pixels read as much than read half of it.
    """
    half, _, whole = np.histogram(others, height * np.sqrt([0.3, 0.7, 0.8, 1.2]))[0]
    return bool(whole - half > 5 * np.sqrt(whole + half))


def _graininess(amplitude: np.ndarray) -> float:
    """How far a typical local maximum stands above its neighbours: the noise, in the frame's unit."""
    step = max(amplitude.size // 8192, 1)
    excess = np.empty(amplitude[::step].size, np.float32)
    excess = excess[: survey.peak_heights(amplitude, step, excess)]
    if len(excess) < 16:
        # The few maxima may be the zingers themselves. Assume that the detector counts photons.
        return _PHOTON_GRAIN
    excess.partition(len(excess) // 2)
    return float(excess[len(excess) // 2])


def filled(image: np.ndarray) -> np.ndarray:
    """The image with each NaN replaced by the mean of the smallest block around it that has good pixels."""
    bad = np.isnan(image)
    if not bad.any():
        return image
    blocks = np.pad(image, [(0, n % 2) for n in image.shape], constant_values=np.nan)
    quarters = np.stack([blocks[i::2, j::2] for i in (0, 1) for j in (0, 1)])
    good = (~np.isnan(quarters)).sum(0)
    coarse = filled(
        np.where(good > 0, np.nansum(quarters, 0) / np.maximum(good, 1), np.nan).astype(image.dtype)
    )
    return np.where(bad, coarse.repeat(2, 0).repeat(2, 1)[: image.shape[0], : image.shape[1]], image)
