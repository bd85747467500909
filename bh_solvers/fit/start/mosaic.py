"""One object that is put together from those of several scans, each where its picture says."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.binning import enlarged
from bh_solvers.acquisition.illumination import illumination
from bh_solvers.analysis.matching import phase_plane
from bh_solvers.analysis.overlap import Picture, Placement, placement, window_of
from bh_solvers.model.blocks import Blocks

_LIT = 0.1  # of the light that the average photon meets, as in a result's picture
_SAMPLES = 256  # pixels a side, at most, from which a phase ramp is fitted


class Tile(NamedTuple):
    """A scan's own solution. weight: of each pixel of its object, zero where it is not lit."""

    point: Blocks
    weight: np.ndarray

    @classmethod
    def of(cls, point: Blocks, used: np.ndarray, detector: tuple[int, ...], trust: float) -> "Tile":
        """used: the frames that have weight. trust: a factor on the weight."""
        power = np.square(abs(point["probe"])).sum(0)
        rim = np.subtract(power.shape, detector) // 2
        light = illumination(
            window_of(power, rim, detector), point["positions"][used] + rim, point["object"].shape
        )
        light = ndimage.uniform_filter(light, max(min(detector) // 16, 1))  # A beam's fringes leave no holes.
        floor = _LIT * np.square(light, dtype=float).sum() / light.sum(dtype=float)
        return cls(point, (trust * (light - floor).clip(0)).astype(np.float32))

    @property
    def reach(self) -> float:
        """How far from its stated place it is looked for: half the width of what it lights."""
        return float(np.count_nonzero(self.weight)) ** 0.5 / 2


class Mosaic:
    """The weighted mean of the tiles so far. Places on it are (row, column) from `origin` on."""

    def __init__(self, origin: np.ndarray, shape: tuple[int, ...]) -> None:
        self._origin = origin
        self._sum, self._weight = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)

    def overlaps(self, tile: Tile, corner: np.ndarray) -> bool:
        return bool((self._part(corner, tile.weight.shape).lit & (tile.weight > 0)).any())

    def find(self, tile: Tile, expected: np.ndarray) -> Placement | None:
        """Where the first pixel of the tile's object lies."""
        first = np.floor(expected - tile.reach)
        ground = self._part(first, tuple(np.add(tile.weight.shape, 2 * int(tile.reach) + 2)))
        found = placement(
            Picture(tile.point["object"], tile.weight > 0), ground, expected - first, tile.reach
        )
        return found and found._replace(corner=found.corner + first)

    def add(self, tile: Tile, corner: np.ndarray, far_field: bool) -> np.ndarray:
        """The tile's object gets the mosaic's factor and phase ramp. Returns the probe that goes with that.

        Near-field frames hardly show a ramp. There it mends the tiles' slow phase, and is not the beam's.
        """
        whole, shape = np.rint(corner), tile.weight.shape
        image = enlarged(tile.point["object"], 1, whole - corner, shape)
        at = (whole - self._origin).astype(int)
        there = tuple(map(slice, at, at + shape))
        both = np.minimum(tile.weight / tile.weight.max(), self._weight[there] / (self._weight.max() + 1e-30))
        factor, slope = (
            _gauge(self._part(whole, shape).image, image, both) if both.any() else (1, np.zeros(2))
        )
        self._sum[there] += tile.weight * image * (factor * _ramp(shape, slope))
        self._weight[there] += tile.weight
        return tile.point["probe"] * (_ramp(tile.point["probe"].shape[1:], -slope * far_field) / factor)

    def object(self, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """From this whole-numbered corner on. Beyond the light, the nearest lit pixels go on."""
        image, lit = self._part(corner, shape)
        nearest = ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True)
        beyond = ndimage.uniform_filter(image[tuple(nearest)], max(min(shape) // 16, 1))
        return np.where(lit, image, beyond)

    def _part(self, corner: np.ndarray, shape: tuple[int, ...]) -> Picture:
        at = np.rint(corner - self._origin).astype(int)
        total, weight = (window_of(each, at, shape) for each in (self._sum, self._weight))
        return Picture(total / np.where(weight > 0, weight, 1), weight > 0)


def _gauge(wanted: np.ndarray, image: np.ndarray, weight: np.ndarray) -> tuple[np.complex64, np.ndarray]:
    """The factor and the slope, in radians per pixel, that take the image to the wanted one."""
    [box] = ndimage.find_objects((weight > 0).astype(np.int8))
    step = -(-max(weight[box].shape) // _SAMPLES)
    some = tuple(slice(axis.start, axis.stop, step) for axis in box)
    plane = phase_plane(wanted[some] * image[some].conj(), weight[some])
    slope = np.array(
        [np.diff(plane, axis=axis).sum() / max(np.diff(plane, axis=axis).size, 1) for axis in (0, 1)]
    )
    slope /= step
    turn = np.angle((weight * wanted * (image * _ramp(image.shape, slope)).conj()).sum())
    return np.complex64(np.vdot(weight, abs(wanted)) / np.vdot(weight, abs(image)) * np.exp(1j * turn)), slope


def _ramp(shape: tuple[int, ...], slope: np.ndarray) -> np.ndarray:
    rows, columns = (
        np.exp(1j * x * np.arange(n)).astype(np.complex64) for x, n in zip(slope, shape, strict=True)
    )
    return np.outer(rows, columns)
