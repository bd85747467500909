"""Absorption images of a turning sample, and their correction by darks and flats."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition import references
from bh_solvers.errors import InputError
from bh_solvers.io.recording import Recording
from bh_solvers.io.stacks import Stack
from bh_solvers.io.window import Window

LINE_INTEGRAL = "line integral"
_DEAD = 0.1  # of the flat field around it: such a pixel reads little but the dark's noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Radiographs:
    """kind: what `image` gives: "transmission", which is 1 in air, "intensity" or "line integral".
    beams: each series of flats less the dark, and NaN where the detector is dead.
    beam_times: where each of them lies among the frames' indices, in rising order.
    """

    frames: Stack
    window: Window
    kind: str
    dark: np.ndarray | float = 0.0
    beams: tuple[np.ndarray, ...] = ()
    beam_times: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    def image(self, index: int) -> np.ndarray:
        """NaN where the detector is dead. The flat field is interpolated between the series around it."""
        image = self.window.counts(self.frames, index) - self.dark
        if not self.beams:
            return image
        before, share = divmod(np.interp(index, self.beam_times, range(len(self.beams))), 1)
        beam = self.beams[int(before)]
        return image / (beam + float(share) * (self.beams[int(before) + 1] - beam) if share else beam)


def corrected(path: Path, recording: Recording, window: Window) -> Radiographs:
    """Read the darks and the flats, less the odd ones."""
    frames, stored = recording.frames, recording.frames.shape[1:]
    sides = {"darks": recording.dark, "flats": recording.flat, "mask": recording.bad}
    for name, stack in (*sides.items(), ("--mask", recording.also_bad)):
        if stack and stack.shape[1:] != stored:
            raise InputError(f"{path}: the {name} has images of {stack.shape[1:]}, the projections {stored}")
    bad = np.zeros(window.shape, bool)
    for mask in (recording.bad, recording.also_bad):
        for index in range(len(mask) if mask else 0):
            assert mask
            bad |= window.counts(mask, index) != 0

    def images(stack: Stack | None, indices: Iterable[int] | None = None) -> Iterable[np.ndarray]:
        chosen = range(len(stack or ())) if indices is None else indices
        return (np.where(bad, np.nan, window.counts(stack, index)) for index in chosen) if stack else ()

    darks, flats = (references.sketches(images(stack)) for stack in (recording.dark, recording.flat))
    views = references.sketches(images(frames, references.spread_frames(len(frames))))
    odd_darks = references.odd_darks(darks, flats or views)
    dark = _mean(images(recording.dark, references.without(range(len(darks)), odd_darks)), skip_zeros=False)
    dark = np.where(bad, np.nan, dark).astype(np.float32)
    series, odd_flats = _series_of_flats(recording, flats, views, references.without(darks, odd_darks))
    notes = references.OddReferences(odd_darks, odd_flats).notes
    beams = {
        time: _mean(images(recording.flat, some), skip_zeros=True) - dark for time, some in series.items()
    }
    if not beams:
        kind, note = _kind_without_flats(images(frames, np.linspace(0, len(frames) - 1, 9).astype(int)), dark)
        return Radiographs(frames=frames, window=window, dark=dark, kind=kind, notes=(*notes, note))
    # Beside its noise, a beam is positive nearly everywhere; or, if it lights a part only, by far.
    if not all(np.nanmean(beam) > _DEAD * np.nanmean(abs(beam)) for beam in beams.values()):
        raise InputError(
            f"the flats in {path} are no brighter than its darks: are the two swapped, or was the beam on "
            "for the darks? --dark and --flat give others"
        )
    return Radiographs(
        frames=frames,
        window=window,
        dark=dark,
        kind="transmission",
        beams=tuple(map(_alive, beams.values())),
        beam_times=tuple(beams),
        notes=notes,
    )


def _series_of_flats(
    recording: Recording, flats: Sequence[references.Sketch], views: Sequence[references.Sketch],
    darks: Sequence[references.Sketch],
) -> tuple[dict[float, list[int]], tuple[int, ...]]:  # fmt: skip
    """The sound flats between the same two projections, by their place among those; and the odd flats.

    The beam changes over a long scan, so each series is judged alone, and then one of each among the others.
    """
    places = np.zeros(len(flats)) if recording.frames_before_flats is None else recording.frames_before_flats
    # Some writers store zeros for "none".
    taken = [index for index, flat in enumerate(flats) if np.nan_to_num(flat.tiles).any()]
    series = []
    for place in np.unique(places[taken]):
        own = [index for index in taken if places[index] == place]
        series.append(references.without(own, references.odd_flats([flats[i] for i in own], views, darks)))
    series = references.without(series, references.odd_flats([flats[own[0]] for own in series], views, darks))
    odd = set(taken).difference(*series)
    return {float(places[own[0]]) - 0.5: own for own in series}, tuple(sorted(odd))


def _mean(images: Iterable[np.ndarray], *, skip_zeros: bool) -> np.ndarray:
    """Each pixel's mean over the images in which it was read; zero without any."""
    total, count = np.zeros(()), np.zeros((), np.int32)
    for image in images:
        read = np.isfinite(image) & ((image > 0) | (not skip_zeros))
        total, count = total + np.where(read, image, 0), count + read
    return (total / np.maximum(count, 1)).astype(np.float32)


def _alive(beam: np.ndarray) -> np.ndarray:
    around = ndimage.uniform_filter(np.maximum(np.nan_to_num(beam), 0), 9)
    return np.where(beam > np.maximum(_DEAD * around, 0), beam, np.nan).astype(np.float32)


def _kind_without_flats(views: Iterable[np.ndarray], dark: np.ndarray) -> tuple[str, str]:
    """Judged by medians, over views and along the row, which blank views and dead columns do not sway."""
    profiles = [np.nan_to_num(view - dark).mean(axis=0) for view in views]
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
