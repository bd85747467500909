"""Darks and flats that are not what they should be: a dark with beam in it, a flat with the sample in it.

Each is judged by how far it lies from the others, beside their scatter and beside what the frames show.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.quantities import listed

_PIXELS, _TILES = 128, 16  # a side: of the pixels that are compared one by one, and of the tiles' means
_LEAST_TILE = 4  # pixels a side
_CLEAR = 3  # times the usual distance between two images, which noise and drift cause
_LEAST_LIGHT = 0.01  # of the beam: with less in it, a dark changes no transmission by a percent
_LEAST_SAMPLE, _MOST_OF_SAMPLE = 0.25, 0.6
"""Of what the frames show of the sample. Beside a weak one, a usual beam changes by about 0.15."""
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
    """What is compared of an image: single pixels, which show fringes, and tiles, which have less noise.

    slopes: (2, n) for each of the two, along rows and columns.
    """

    pixels: np.ndarray
    tiles: np.ndarray
    slopes: tuple[np.ndarray, np.ndarray]
    tile_size: float


def sketches(images: Iterable[np.ndarray]) -> list[Sketch]:
    found = []
    for image in images:
        slopes = (np.gradient(image, axis=a) if image.shape[a] > 1 else 0 * image for a in (0, 1))
        pixels, tiles = (np.array(each) for each in zip(*map(_sampled, chain([image], slopes)), strict=True))
        found.append(Sketch(pixels[0], tiles[0], (pixels[1:], tiles[1:]), image.size / tiles[0].size))
    return found


def _sampled(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    good = np.isfinite(image)
    sums, counts = np.where(good, image, 0), good
    for axis, size in enumerate(image.shape):
        edges = np.arange(0, size, max(-(-size // _TILES), _LEAST_TILE))
        sums, counts = (np.add.reduceat(each, edges, axis, dtype=np.float32) for each in (sums, counts))
    pixels = image[:: -(-image.shape[0] // _PIXELS), :: -(-image.shape[1] // _PIXELS)]
    return pixels.astype(float).ravel(), (sums / np.where(counts > 0, counts, np.nan)).astype(float).ravel()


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
    noise, pixels = _rms(np.diff(darks[sound].pixels)), np.array([each.pixels for each in darks])
    beam = np.median(_rms(np.array([each.tiles for each in lit]) - tiles[sound]))
    odd = distances > max(_CLEAR * noise / darks[sound].tile_size ** 0.5, _LEAST_LIGHT * beam)
    # An offset that drifts moves all pixels alike. Light brings its pattern and its own noise.
    is_uneven = _rms(np.diff(pixels - pixels[sound])) > 2 * noise
    return tuple(np.flatnonzero(odd & (is_uneven | blank)).tolist())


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
    images, scales = [*flats, *frames], np.where(levels > 0, levels, np.inf)[:, None, None]
    fine, broad = (
        _distances(values, np.array([image.slopes[scale] for image in images]) / scales, sound)
        for scale, values in enumerate((pixels, tiles))
    )
    # Of two flats, nothing tells the noise from the fringes of a sample. Tiles still show what absorbs.
    usual_fine, usual_broad = (np.sort(each[:count])[max(1, (count - 1) // 3)] for each in (fine, broad))
    if count == 2:
        usual_broad = _rms(np.diff(pixels[0] - pixels[1])) / (2 * flats[0].tile_size) ** 0.5
    shares = np.zeros(count)
    for distances, usual in ((fine, usual_fine), (broad, usual_broad)):
        clear = distances[:count] > _CLEAR * usual
        shares = np.maximum(shares, clear * distances[:count] / (np.median(distances[count:]) + 1e-30))
    odd = shares > _LEAST_SAMPLE
    if 2 * odd.sum() >= count:  # They may be the flats from before and after a scan, with another beam.
        odd = shares > _MOST_OF_SAMPLE
    return tuple(np.flatnonzero(odd | (levels[:count] < _LEAST_LIGHT * levels[sound])).tolist())


def _distances(values: np.ndarray, slopes: np.ndarray, sound: int) -> np.ndarray:
    """How far each image is from the sound one, beyond what a move of the beam explains."""
    found = []
    for change, along in zip(
        np.nan_to_num(values - values[sound]), np.nan_to_num(slopes + slopes[sound]), strict=True
    ):
        found.append(_rms(change - np.linalg.lstsq(along.T, change, rcond=None)[0] @ along))
    return np.array(found)


def _shapes(images: Sequence[Sketch], darks: Sequence[Sketch]) -> tuple[list[np.ndarray], np.ndarray]:
    """Pixels and tiles less the dark, over each image's mean; and those means."""
    scales = [np.array([each[scale] for each in (*images, *darks)]) for scale in (0, 1)]
    scales = [values[: len(images)] - values[len(images) :].sum(0) / max(len(darks), 1) for values in scales]
    levels = np.nan_to_num(scales[1]).mean(axis=1)
    return [values / np.where(levels > 0, levels, np.inf)[:, None] for values in scales], levels


def _rms(differences: np.ndarray) -> Any:
    return np.sqrt(np.square(np.nan_to_num(differences)).mean(axis=-1))
