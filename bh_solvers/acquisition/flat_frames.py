"""A scan's flats as frames of their own: where the beam was in each, and how noisy they are."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.flat import around_centre, mean_flat
from bh_solvers.acquisition.preprocess import each_flat, filled, flat_counts
from bh_solvers.acquisition.scan import Scan, sound_images
from bh_solvers.parallel.communicator import Alone
from bh_solvers.significance import is_significant

_SAME_PLACE = 0.15  # pixels. The mean of flats that lie so close is blurred by under 0.005 pixels squared.
_MOST_GROUPS = 6  # Each costs as much as a frame.
_LEAST_SHARED, _MOST_SHARED = 0.02, 0.9  # the noise's correlation from a blur of 0.2 and of 1.5 pixels
_SMOOTHING = 1.0  # pixels; finer detail is mostly the detector's own, and does not move


class FlatFrames(NamedTuple):
    """Flats with the beam at the same place are averaged, and all have the same exposure.

    counts: (frames, rows, columns), NaN at bad pixels. shifts: (frames, 2), of the beam from its mean place.
    scans: (frames,), the scan that each is from, if they were kept apart.
    """

    counts: np.ndarray
    shifts: np.ndarray
    scans: np.ndarray | None = None

    @classmethod
    def of_one(cls, counts: np.ndarray) -> "FlatFrames":
        return cls(counts[None], np.zeros((1, 2)))


def _shift_from(wanted: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The (rows, columns) by which a pattern lies beyond the wanted one."""
    inner, shift = tuple(slice(n // 16 + 1, n - n // 16 - 1) for n in own.shape), np.zeros(2)
    design = np.stack([x[inner].ravel() for x in (*np.gradient(wanted), wanted)], 1)
    for _ in range(4):
        back = ndimage.shift(own, -shift, mode="nearest") if shift.any() else own
        *slopes, scale = np.linalg.lstsq(design, back[inner].ravel(), rcond=None)[0]
        shift = shift - np.clip(np.divide(slopes, scale or 1), -1.5, 1.5)
    return shift


class FlatSurvey(NamedTuple):
    """What the differences between flats show, in the middle of the beam.

    moves: pixels from the first to the last place of the beam, along any axis. error: of one flat's place.
    noise: the variance of a pixel's √counts, or None with a single flat.
    neighbours: the noise's correlation between adjacent pixels, (down, across). pixels: that it is from.
    """

    frames: FlatFrames
    moves: float = 0.0
    error: float = 0.0
    noise: float | None = None
    neighbours: tuple[float, float] = (0.0, 0.0)
    pixels: int = 0

    @property
    def shares_noise(self) -> bool:
        """Whether neighbours do, as behind a scintillator. A beam that has changed is smoother than that."""
        least, most = sorted(self.neighbours)
        return least > _LEAST_SHARED and most < _MOST_SHARED and is_significant(least, self.pixels**-0.5)


def survey_of(flats: Iterable[np.ndarray], mean: np.ndarray) -> FlatSurvey:
    """flats, and their mean: counts with NaN at bad pixels. They are taken one at a time."""
    whole, level, before = filled(mean), np.nanmean(mean), None
    part, differences = around_centre(whole), []
    sums: list[np.ndarray] = []
    places: list[list[np.ndarray]] = []
    wanted = _smooth_roots(whole[part])
    for flat in flats:
        flat = np.where(np.isnan(flat), mean, flat * np.float32(level / np.nanmean(flat)))
        middle = filled(flat[part]).copy()
        shift = _shift_from(wanted, _smooth_roots(middle))
        distances = [np.hypot(*(shift - np.mean(group, 0))) for group in places]
        if min(distances, default=np.inf) > _SAME_PLACE and len(places) < _MOST_GROUPS:
            sums.append(flat)
            places.append([shift])
        else:
            sums[np.argmin(distances)] += flat
            places[np.argmin(distances)].append(shift)
        if before is not None:
            differences.append(_noise_between(before, middle, np.isfinite(mean[part])))
        before = middle
    counts = [total / len(group) for total, group in zip(sums, places, strict=True)]
    frames = FlatFrames(np.maximum(counts, 0), np.array([np.mean(group, 0) for group in places]))
    if not differences:
        return FlatSurvey(frames)
    noise, down, across = min(differences)  # A beam that changed between two only adds to it.
    slopes = min(float(np.square(slope).sum()) for slope in np.gradient(wanted))
    # Noise that neighbours share averages away so much more slowly.
    error = (noise * (1 + 2 * abs(down)) * (1 + 2 * abs(across)) / (slopes + 1e-30)) ** 0.5
    moves = float(np.ptp(sum(places, []), axis=0).max())
    return FlatSurvey(frames, moves, error, noise, (down, across), wanted.size)


def _smooth_roots(counts: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(np.sqrt(counts.clip(0), dtype=float), _SMOOTHING)


def _noise_between(first: np.ndarray, second: np.ndarray, good: np.ndarray) -> tuple[float, float, float]:
    """Its variance and its two correlations, from what a small move of the beam does not explain."""
    a, b = (np.sqrt(counts.clip(0), dtype=float) for counts in (first, second))
    design = np.stack([(image * good).ravel() for image in (*np.gradient(a + b), a + b)], 1)
    change = ((b - a) * good).ravel()
    change = (change - design @ np.linalg.lstsq(design, change, rcond=None)[0]).reshape(a.shape)
    power = float(np.vdot(change, change)) + 1e-30
    down, across = (float((x[1:] * x[:-1]).sum()) / power for x in (change, change.T))
    return power / (2 * max(good.sum(), 1)), down, across


def survey_of_scans(
    scans: Iterable[Scan], *, remove_zingers: bool = True, mean: np.ndarray | None = None
) -> FlatSurvey | None:
    """Of all their flats, which must be of one near-field beam. None without any. mean: if it is at hand."""
    scans = [scan for scan in scans if not scan.far_field]
    if scans and mean is None:
        means = (flat_counts(scan, remove_zingers=remove_zingers) for scan in scans)
        mean = mean_flat(means, scans[0].frames.shape[1:], Alone())
    if not scans or mean is None:
        return None
    if sum(len(sound_images(scan, "flat")) for scan in scans) == 1:
        return FlatSurvey(FlatFrames.of_one(mean))
    flats = (flat for scan in scans for flat in each_flat(scan, remove_zingers=remove_zingers))
    return survey_of((flat for flat in flats if np.nansum(flat) > 0), mean)


def by_plane(surveys: Sequence[FlatSurvey]) -> FlatSurvey:
    """For a holotomography. Its flats are listed as frames are, and repeat where a plane has fewer."""
    count = max(len(each.frames.counts) for each in surveys)
    rows = [[x[k % len(x)] for x in each.frames[:2]] for k in range(count) for each in surveys]
    frames = FlatFrames(*map(np.stack, zip(*rows, strict=True)))
    return max(surveys, key=lambda each: (each.pixels, each.moves))._replace(frames=frames)
