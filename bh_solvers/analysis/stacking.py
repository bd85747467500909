"""From the 2D solutions of one sample to images on one grid, registered and referred to the air.

One scan is in memory at a time. The grid is the first scan's lit field, so later scans do not change it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from bh_solvers.analysis.air import air_in, check_air_mask
from bh_solvers.analysis.phase import Solution, from_view, full_phase, view_of
from bh_solvers.analysis.surfaces import fitted_surface
from bh_solvers.analysis.tracking import Tracker

_TRACKED_SIDE = 512  # pixels; a larger image is followed on a coarser grid
_DARKEST = 1e-4  # of the usual amplitude: what is darker is noise, and its logarithm would ring
_AGREEING = 0.75  # of the scans must find air in a pixel. Noise makes each miss a few.
_FAINT = 0.25  # of the largest contrast: in a fainter image, noise alone makes the air look uneven


class Images(NamedTuple):
    """Where the stack is written: arrays or HDF5 datasets of (scans, rows, columns)."""

    optical_density: Any
    phase: Any
    air: Any


@dataclass(frozen=True, eq=False)
class Layer:
    """A solution within the box around its lit field.

    images: (2, rows, columns), minus the phase and −ln |transmission|. An unlit pixel repeats the
        nearest lit one.
    pixel: in metres, or 1 if that is not known. middle: the box's, among the motor positions, in that unit.
    """

    images: np.ndarray
    lit: np.ndarray
    pixel: float
    middle: np.ndarray

    @classmethod
    def of(cls, result: Solution, scan_positions: np.ndarray) -> "Layer":
        view = view_of(result)
        lit = from_view(view.lit, view, result.object.shape)[view.window]
        nearest = tuple(ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True))
        amplitude = np.maximum(abs(result.object[view.window]), _DARKEST * view.amplitude[view.lit].mean())
        images = np.array(
            [-full_phase(result, view)[view.window][nearest], -np.log(amplitude)[nearest]], "f4"
        )
        power = np.square(abs(result.probe)).sum(0)
        # A far field's probe may lie anywhere in its window, and the object then moves with it.
        beam = ndimage.center_of_mass(power if result.far_field else np.ones_like(power))
        origin = np.nanmean(scan_positions - result.positions, axis=0) - beam
        middle, pixel = [(axis.start + axis.stop - 1) / 2 for axis in view.window], result.pixel_size_m or 1.0
        return cls(images, lit, pixel, (origin + middle) * pixel)

    def on_grid(
        self, shape: tuple[int, ...], pixel: float, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Images and `lit` on a grid whose middle lies `shift` beyond the box's, in the unit of `pixel`."""
        step = pixel / self.pixel
        first = (np.array(self.lit.shape) - 1 - step * (np.array(shape) - 1)) / 2 + shift / self.pixel
        grid = {"matrix": np.full(2, step), "offset": first, "output_shape": shape}
        # Detail that larger pixels cannot hold would alias.
        blur = math.sqrt(max(step**2 - 1, 0)) / 2
        order = 5 if step < 2 else 1  # Straight lines are close enough in an image that is so blurred.
        images = [
            ndimage.affine_transform(
                ndimage.gaussian_filter(image, blur), **grid, order=order, mode="nearest"
            )
            for image in self.images
        ]
        return np.array(images), ndimage.affine_transform(self.lit, **grid, order=0, mode="grid-constant")


@dataclass(frozen=True, eq=False)
class Stacked:
    """Each array has a row for every scan, and NaN for one that was not given.

    drift: (scans, 2), how far the sample has moved since the first scan, as `Layer.pixel`.
    means: (scans, 2), the mean optical density and phase of the sample, which is all that is not air.
    noise: (scans,), the rms optical density in the air.
    unclear: the scans whose shift is in doubt. doubts: of each scan whose air is.
    """

    drift: np.ndarray
    means: np.ndarray
    noise: np.ndarray
    unclear: list[int]
    doubts: dict[int, str]


def stack_layers(layers: Iterable[tuple[int, Layer]], out: Images, mask: np.ndarray | None = None) -> Stacked:
    """layers: with their places in `out`, whose grid is that of the first. mask: the air, if it is known."""
    count, *shape = out.phase.shape
    if mask is not None:
        check_air_mask(mask, tuple(shape))
    drift, means, noise = np.full((count, 2), np.nan), np.full((count, 2), np.nan), np.full(count, np.nan)
    done, unclear, has_air, votes = [], [], [], np.zeros((2, *shape), np.int32)
    times_lit, follower = np.zeros(shape, np.int32), None
    for index, layer in layers:
        follower = follower or _Follower(layer)
        if not follower.follow(layer):
            unclear.append(index)
        drift[index] = layer.middle + follower.shift - follower.middle
        (lag, absorption), lit = layer.on_grid(tuple(shape), follower.pixel, follower.shift)
        out.phase[index], out.optical_density[index] = (
            np.where(lit, x, np.nan) for x in (-lag, 2 * absorption)
        )
        done.append(index)
        times_lit += lit
        if mask is None:
            air = air_in(lag, absorption, lit)
            out.air[index] = air.mask
            if not air.doubts:
                has_air.append(index)
                votes += [air.mask, lit]

    common = mask if mask is not None else (votes[0] >= _AGREEING * votes[1]) & (votes[1] > 0)
    field = times_lit == times_lit.max()
    sample = field & ~common if (field & ~common).any() else field
    doubts: dict[int, str] = {}
    contrasts = {}
    for index in done:
        phase, density = out.phase[index], out.optical_density[index]
        lit, given = np.isfinite(phase), mask
        if mask is None:
            # What absorbs at a few energies only is air to most scans. A scan that finds none takes theirs.
            options = [common & out.air[index]] * (index in has_air) + [common & lit, out.air[index]]
            given = next(each for each in options if each.any())
        air = air_in(-phase, density / 2, lit, given)
        phase -= fitted_surface(np.nan_to_num(phase), air.mask.astype(np.float32))
        density -= density[air.mask].mean()
        out.phase[index], out.optical_density[index], out.air[index] = phase, density, air.mask
        seen = sample & lit
        means[index] = [image[seen].mean(dtype=float) if seen.any() else np.nan for image in (density, phase)]
        noise[index], contrasts[index] = density[air.mask].std(), np.hypot(phase, density / 2)[lit].std()
        found = air.doubts or (
            air_in(-phase, density / 2, lit).doubts if mask is None and not has_air else ()
        )
        doubts |= dict.fromkeys([index] * bool(found), "".join(found))
    doubts = {i: text for i, text in doubts.items() if contrasts[i] >= _FAINT * max(contrasts.values())}
    return Stacked(drift, means, noise, unclear, doubts)


class _Follower:
    """shift: where the first layer's middle lies in the latest one, from its own middle."""

    def __init__(self, first: Layer) -> None:
        self.pixel, self.middle, self.shift = first.pixel, first.middle, np.zeros(2)
        factor = math.ceil(max(first.lit.shape) / _TRACKED_SIDE)
        self._grid = tuple(max(n // factor, 1) for n in first.lit.shape), first.pixel * factor
        self._tracker: Tracker | None = None

    def follow(self, layer: Layer) -> bool:
        """Whether the match is clear."""
        is_clear = True
        # A parabola finds only a peak that is nearly centred exactly, so the search is repeated there.
        for _ in range(3 if self._tracker else 0):
            assert self._tracker
            match = self._tracker.match(*layer.on_grid(*self._grid, self.shift))
            self.shift, is_clear = self.shift + match.shift * self._grid[1], match.is_clear
        self._tracker = self._tracker or Tracker(self._grid[0])
        self._tracker.learn(*layer.on_grid(*self._grid, self.shift))
        return is_clear
