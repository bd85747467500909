"""Darks and flats that are not what they should be: a dark with beam in it, a flat with the sample in it.

Each is judged by how far it lies from the others, beside their scatter and beside what the frames show.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.quantities import listed

_PIXELS, _TILES = 128, 16  # a side: of the pixels that are compared one by one, and of the tiles' means
_CLEAR = 3  # times the usual distance between two images, which noise and drift cause
_LEAST_LIGHT = 0.01  # of the beam: with less in it, a dark changes no transmission by a percent
_LEAST_SAMPLE = 0.25  # of what the frames show of the sample; a beam that drifts changes a flat less
_FRAMES = 3  # that are read to see that


class OddReferences(NamedTuple):
    """Indices among the darks and among the flats."""

    darks: tuple[int, ...] = ()
    flats: tuple[int, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        reasons = {"darks": "as if the beam were on", "flats": "as if the sample were in or the beam off"}
        return tuple(
            f"Left out {kind} that differ from the others, {reason} (counted from 0): "
            f"{listed([*map(str, odd)])}."
            for (kind, reason), odd in zip(reasons.items(), self, strict=True)
            if odd
        )


def spread_frames(count: int) -> list[int]:
    """Which of so many frames to show to `odd_references`."""
    return np.unique(np.linspace(0, count - 1, _FRAMES).astype(int)).tolist()


def odd_references(
    darks: Iterable[np.ndarray], flats: Iterable[np.ndarray], frames: Iterable[np.ndarray]
) -> OddReferences:
    """Each is (rows, columns) counts, NaN at bad pixels. One is held at a time."""
    dark, flat, frame = (sketches(images) for images in (darks, flats, frames))
    darks_out = odd_darks(dark, flat or frame)
    return OddReferences(darks_out, odd_flats(flat, frame, without(dark, darks_out)))


class Sketch(NamedTuple):
    """What is compared of an image: single pixels, which show fringes, and tiles, which have less noise."""

    pixels: np.ndarray
    tiles: np.ndarray
    tile_size: float


def sketches(images: Iterable[np.ndarray]) -> list[Sketch]:
    found = []
    for image in images:
        good = np.isfinite(image)
        sums, counts = np.where(good, image, 0), good
        for axis, size in enumerate(image.shape):
            edges = np.linspace(0, size, min(_TILES, size), endpoint=False).astype(int)[:: 1 + (size < 32)]
            sums, counts = (np.add.reduceat(each, edges, axis, dtype=np.float32) for each in (sums, counts))
        pixels = image[:: -(-image.shape[0] // _PIXELS), :: -(-image.shape[1] // _PIXELS)]
        tiles = sums / np.where(counts > 0, counts, np.nan)
        found.append(
            Sketch(pixels.astype(float).ravel(), tiles.astype(float).ravel(), image.size / sums.size)
        )
    return found


def without(images: Sequence[Any], odd: Sequence[int]) -> list[Any]:
    return [image for index, image in enumerate(images) if index not in odd]


def odd_darks(darks: Sequence[Sketch], lit: Sequence[Sketch]) -> tuple[int, ...]:
    """lit: flats, or else frames. Light only adds, so the dimmest is sound, unless it is a rare blank."""
    if len(darks) < 2 or not lit:
        return ()
    tiles = np.array([each.tiles for each in darks])
    levels = np.nan_to_num(tiles).mean(axis=1)
    blank = ~np.nan_to_num(tiles).any(axis=1)
    sound = int(np.argmin(np.where(blank, np.inf, levels) if 2 * blank.sum() < len(darks) else levels))
    distances = _rms(tiles - tiles[sound])
    noise = _rms(np.diff(darks[sound].pixels)) / darks[sound].tile_size ** 0.5
    beam = np.median(_rms(np.array([each.tiles for each in lit]) - tiles[sound]))
    return tuple(np.flatnonzero(distances > max(_CLEAR * noise, _LEAST_LIGHT * beam)).tolist())


def odd_flats(flats: Sequence[Sketch], frames: Sequence[Sketch], darks: Sequence[Sketch]) -> tuple[int, ...]:
    """Their flux may differ. A sample only takes light away, so the brighter half holds a sound one."""
    if len(flats) < 2:
        return ()
    (pixels, tiles), levels = _shapes([*flats, *frames], darks)
    count, brighter = len(flats), np.argsort(-levels[: len(flats)], kind="stable")[: (len(flats) + 1) // 2]
    if not levels[brighter[0]] > 0:
        return ()
    median = np.median(np.nan_to_num(pixels[:count]), axis=0)
    sound = brighter[np.argmin(_rms(pixels[brighter] - median))]
    fine, broad = (_rms(each - each[sound]) for each in (pixels, tiles))
    # Of two flats, nothing tells the noise from the fringes of a sample. Tiles still show what absorbs.
    usual_fine, usual_broad = (np.sort(each[:count])[max(1, (count - 1) // 3)] for each in (fine, broad))
    usual_broad = usual_broad if count > 2 else usual_fine / flats[0].tile_size ** 0.5
    odd = levels[:count] < _LEAST_LIGHT * levels[sound]
    for distances, usual in ((fine, usual_fine), (broad, usual_broad)):
        odd |= distances[:count] > max(_CLEAR * usual, _LEAST_SAMPLE * np.median(distances[count:]))
    return tuple(np.flatnonzero(odd).tolist())


def _shapes(images: Sequence[Sketch], darks: Sequence[Sketch]) -> tuple[list[np.ndarray], np.ndarray]:
    """Pixels and tiles less the dark, over each image's mean; and those means."""
    scales = [np.array([each[scale] for each in (*images, *darks)]) for scale in (0, 1)]
    scales = [values[: len(images)] - values[len(images) :].sum(0) / max(len(darks), 1) for values in scales]
    levels = np.nan_to_num(scales[1]).mean(axis=1)
    return [values / np.where(levels > 0, levels, np.inf)[:, None] for values in scales], levels


def _rms(differences: np.ndarray) -> Any:
    return np.sqrt(np.square(np.nan_to_num(differences)).mean(axis=-1))
