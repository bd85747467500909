"""Absorption images of a turning sample, and their correction by darks and flats."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bh_solvers.errors import InputError
from bh_solvers.io.stacks import Stack

LINE_INTEGRAL = "line integral"
_DEAD = 0.1  # of the flat field around it: such a pixel reads little but the dark's noise
_MARKER = 2**32 - 1  # Eiger's, for a gap or a bad pixel. Shorter types reach their maximum by saturation.


@dataclass(frozen=True, eq=False, kw_only=True)
class Radiographs:
    """kind: what `image` gives: "transmission", which is 1 in air, "intensity" or "line integral".
    beams: each series of flats less the dark, and NaN where the detector is dead.
    beam_times: where each of them lies among the frames' indices, in rising order.
    angles_deg: None if the file has none.
    wavelength_m: known only for our own export, whose line integrals are phase lags.
    """

    frames: Stack
    kind: str
    dark: np.ndarray | float = 0.0
    beams: tuple[np.ndarray, ...] = ()
    beam_times: tuple[float, ...] = ()
    angles_deg: np.ndarray | None = None
    pixel_size_m: float | None = None
    wavelength_m: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def image(self, index: int) -> np.ndarray:
        """NaN where the detector is dead. The flat field is interpolated between the series around it."""
        image = _counts(self.frames, index) - self.dark
        if not self.beams:
            return image
        before, share = divmod(np.interp(index, self.beam_times, range(len(self.beams))), 1)
        beam = self.beams[int(before)]
        return image / (beam + float(share) * (self.beams[int(before) + 1] - beam) if share else beam)


def corrected(
    path: Path,
    frames: Stack,
    darks: Stack | None,
    flats: Sequence[tuple[float, Stack]],
    bad: np.ndarray | None = None,
) -> Radiographs:
    """flats: each series, after its place among the frames' indices. bad: the pixels not to use."""
    shape = frames.shape[1:]
    dark = 0.0 if darks is None else _mean(darks, shape, path, skip_zeros=False)
    if bad is not None:
        dark = np.where(bad, np.nan, dark).astype(np.float32)
    means = {time: _mean(stack, shape, path, skip_zeros=True) for time, stack in flats}
    beams = {time: np.asarray(mean - dark) for time, mean in means.items() if np.any(mean)}
    if not beams:
        kind, note = _kind_without_flats(frames, dark)
        return Radiographs(frames=frames, dark=dark, kind=kind, notes=(note,))
    levels = {time: np.maximum(np.nan_to_num(beam), 0).mean() for time, beam in beams.items()}
    lit = {time: _alive(beam) for time, beam in beams.items() if levels[time] > _DEAD * max(levels.values())}
    if not lit:
        raise InputError(f"the flats in {path} are no brighter than its darks: are the two swapped?")
    notes = (
        (f"left out {len(beams) - len(lit)} series of flats without beam",) if len(lit) < len(beams) else ()
    )
    return Radiographs(
        frames=frames,
        dark=dark,
        kind="transmission",
        beams=tuple(lit.values()),
        beam_times=tuple(lit),
        notes=notes,
    )


def _counts(stack: Stack, index: int) -> np.ndarray:
    image = stack.read(index, index + 1)[0]
    return np.where(image == _MARKER if image.dtype == np.uint32 else False, np.nan, image.astype(np.float32))


def _mean(stack: Stack, shape: tuple[int, ...], path: Path, *, skip_zeros: bool) -> np.ndarray | float:
    """Each pixel's mean over the images in which it was read. Some writers store zeros for "none"."""
    total, count = np.zeros((2, *stack.shape[1:]))
    for index in range(len(stack)):
        image = _counts(stack, index)
        read = np.isfinite(image) & ((image > 0) | (not skip_zeros))
        total += np.where(read, image, 0)
        count += read
    if not total.any():
        return 0.0
    if total.shape != shape:
        raise InputError(f"the flats or darks in {path} are {total.shape}, and its projections {shape}")
    return (total / np.maximum(count, 1)).astype(np.float32)


def _alive(beam: np.ndarray) -> np.ndarray:
    around = ndimage.uniform_filter(np.maximum(np.nan_to_num(beam), 0), 9)
    return np.where(beam > np.maximum(_DEAD * around, 0), beam, np.nan).astype(np.float32)


def _kind_without_flats(frames: Stack, dark: np.ndarray | float) -> tuple[str, str]:
    """Judged by medians, over views and along the row, which blank views and dead columns do not sway."""
    views = np.unique(np.linspace(0, len(frames) - 1, 9).astype(int))
    profiles = [np.nan_to_num(_counts(frames, index) - dark).mean(axis=0) for index in views]
    profile = ndimage.median_filter(np.median(profiles, axis=0), 5, mode="mirror")
    if min(profile[0], profile[-1]) > 0 and (profile[0] + profile[-1]) / 2 > profile.mean() > 0:
        return (
            "intensity",
            "the file has no flat field: its images are taken as intensities, relative to their air",
        )
    return (
        LINE_INTEGRAL,
        "the file has no flat field and its sample is not dark: its images are taken as line integrals",
    )
