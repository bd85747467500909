"""Line integrals that are zero in air, and how 2D solutions give them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy import ndimage

from bh_solvers.acquisition.illumination import brightest_frame, illumination
from bh_solvers.analysis.unwrapping import unwrapped
from bh_solvers.errors import InputError
from bh_solvers.tomo.air import Air, find_air, given_air, margins_only, no_air
from bh_solvers.tomo.angles import check_angles, opposite_views
from bh_solvers.tomo.edge_loss import beside_outline, edge_loss
from bh_solvers.tomo.fbp import slice_bytes
from bh_solvers.tomo.half_acquisition import Halves, air_of
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.workspace import Workspace

_LIT = 0.1  # of the usual dose; below it an object is mostly noise
PIXEL_BYTES = 200  # at the peak of one image's work, which is unwrapping
_SMALLEST = 8  # columns
_TRIED_VIEWS = 12


class Series(Protocol):
    """2D solutions by angle. See `io.outputs.series_file.Series`, which is one."""

    @property
    def done(self) -> Sequence[int]: ...
    @property
    def probe(self) -> np.ndarray: ...
    @property
    def detector_shape(self) -> tuple[int, int]: ...
    @property
    def far_field(self) -> bool: ...

    def object(self, index: int) -> np.ndarray: ...
    def positions(self, index: int) -> np.ndarray: ...
    def origin(self, index: int) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Projections:
    """Line integrals, not yet aligned.

    channels: (angles, rows, columns) each. From a series, the phase lag in radians, which is k ∫δ, and
        -ln |transmission|, which is k ∫β. From radiographs, -ln of the transmitted intensity.
        The first is the one to align by.
    indices: (angles,), which of the input's angles these are.
    origins: (angles, 2), (row, column) of each image's first pixel in the scan's own frame, in which a
        frame's first detector pixel lies at its `Scan.positions`.
    middle: (row, column) of the scanned field's middle in that frame.
    extents: (angles, 2), the sample's first and last column in each image; NaN where there is no air.
    bend: the usual `Air.bend`.
    notes, warnings: what was done to the images on the way here, and reasons to doubt them.
    radiographs: whether these are radiographs, and not 2D solutions.
    edge_axis: for a half acquisition, about where the axis lies. `extents` then reach beyond the images.
    detector_left: the column, in the scan's own frame, of the detector's first at the middle of the scan.
    """

    channels: tuple[Stack, ...]
    angles_deg: np.ndarray
    indices: np.ndarray
    origins: np.ndarray
    middle: np.ndarray
    extents: np.ndarray
    bend: float
    detector_shape: tuple[int, int]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    radiographs: bool = False
    edge_axis: float | None = None
    detector_left: float = 0.0

    @property
    def in_air(self) -> np.ndarray:
        return np.isfinite(self.extents[:, 0])


def from_series(
    series: Series, angles_deg: np.ndarray, space: Workspace, axis: float | None = None,
    excluded: Collection[int] = (), *, steep: bool = False, air: np.ndarray | None = None,
) -> Projections:  # fmt: skip
    """Crop each object to its lit field, unwrap it, and take its background from the air.

    Frames leave the slow phase uncertain, so its background is a curved surface. They measure the amplitude
    up to a plane, and a curved surface would only carry its ripples in the air on below the sample.

    angles_deg has one angle for each of the series' inputs, done or not. axis: its column, if known.
    steep: see `Tilt.is_steep`. The sample is then flat, and has no air, unless nearly all views show some.
    air: a mask of it, whose middle lies on the middle of each lit field.
    """
    indices = np.array([index for index in series.done if index not in excluded], int)
    check_angles(angles_deg[indices])
    beam, corner = _beam(series)
    samples = indices[np.linspace(0, len(indices) - 1, 5).astype(int)]
    boxes = [_box(_dose(beam, series.positions(index))[0]) for index in samples]
    rows, columns = (int(n) for n in np.median([last - first + 1 for first, last in boxes], axis=0))
    shape = checked_shape((len(indices), rows, columns), space)
    channels = space.stack(shape), space.stack(shape)

    def prepare(slot: int, find: Callable[..., Air] = find_air) -> tuple[np.ndarray, Air]:
        index = int(indices[slot])
        dose, dose_corner = _dose(beam, series.positions(index))
        first = (np.add(*_box(dose)) + 1 - shape[1:]) // 2
        on_object = first + dose_corner + corner
        transmission = _window(series.object(index), on_object, (rows, columns))
        lit = _window(dose, first, (rows, columns)) * (np.isfinite(transmission) & (transmission != 0))
        if not lit.any():
            raise InputError(f"the object at {angles_deg[index]:g}° is empty: run `bh-ptycho series` again")
        # Noise in the unlit corners would lead the unwrapping astray. Samples tend to run along the axis,
        # so they are filled from above or below.
        nearest = tuple(ndimage.distance_transform_edt(lit == 0, (0.05, 1), return_indices=True)[1])
        transmission = transmission[nearest]
        lag = -unwrapped(np.angle(transmission)).astype(np.float32)
        air = find(lag, lit)
        kept = (lit > 0) | (air.weight[nearest] == 0) | (find in (no_air, margins_only))
        lag, absorption = (lag - air.background(lag))[nearest], -np.log(abs(transmission))
        if series.far_field:
            absorption -= edge_loss(absorption - air.plane(absorption), lag, lit)
        channels[0][slot] = lag * kept
        if series.far_field and air.extent:
            kept &= ~beside_outline(lag)
        channels[1][slot] = (absorption - air.plane(absorption))[nearest] * kept
        return series.origin(index) + on_object - corner, air

    is_flat = steep and not has_air(lambda slot: prepare(slot)[1], channels[0])
    find: Callable[..., Air] = no_air if is_flat else find_air
    if air is not None and not is_flat:
        find = partial(given_air, _window(air, np.subtract(air.shape, shape[1:]) // 2, shape[1:]))
    origins, extents, bend = prepare_each(partial(prepare, find=find), channels[0])
    scans = [series.positions(index) + series.origin(index) for index in indices]
    middle = np.mean([np.nanmin(scan, axis=0) + np.nanmax(scan, axis=0) for scan in scans], axis=0) / 2
    left = float(middle[1])
    middle += np.add(*_box(_dose(beam, np.zeros((1, 2)))[0])) / 2
    found = Projections(
        channels, angles_deg[indices], indices, origins, middle, extents, bend, series.detector_shape,
        detector_left=left,
    )  # fmt: skip
    halves = None if steep else Halves.found(channels[0], found.angles_deg, origins, axis)
    if halves is None:
        return found
    # What was taken for air on the axis's side was the sample.
    prepare_each(partial(prepare, find=margins_only), channels[0])
    return with_joined_air(found, halves)


def with_joined_air(projections: Projections, halves: Halves, *, level_only: bool = False) -> Projections:
    """A half acquisition less the background that each view shows when it is joined with its opposite.

    level_only: the background is a constant.
    """
    columns, channels = projections.channels[0].shape[2], tuple(each.like() for each in projections.channels)
    opposite = opposite_views(projections.angles_deg)
    assert opposite is not None
    opposites = [source.reordered(opposite) for source in projections.channels]

    def prepare(slot: int) -> tuple[np.ndarray, Air]:
        air = None
        for source, other, target in zip(projections.channels, opposites, channels, strict=True):
            images = source[slot], other[slot]
            joined, first = halves.joined(images, slot, opposite[slot], level_only=level_only)
            air = air or air_of(joined, first)
            if level_only:
                target[slot] = source[slot] - (air.level(joined) if air.extent else 0.0)
            else:
                # The two views' slopes were matched in a narrow strip, so no one plane serves both.
                target[slot] = source[slot] - air.background(joined)[:, -first : columns - first]
        assert air
        return projections.origins[slot], air

    _, extents, bend = prepare_each(prepare, channels[0], fields=2)
    note = "half acquisition: the axis is near the field's edge, and opposite views complete each other"
    found = replace(projections, channels=channels, extents=extents, bend=bend, edge_axis=halves.axis)
    return replace(found, notes=(*projections.notes, note))


def checked_shape(shape: tuple[int, int, int], space: Workspace, reading: int = 0) -> tuple[int, int, int]:
    """reading: the bytes that it takes to read an image."""
    angles, rows, columns = shape
    if columns < _SMALLEST:
        raise InputError(f"the projections are {columns} pixels wide, and a volume needs {_SMALLEST}")
    space.require(
        max(PIXEL_BYTES * rows * columns + reading, 3 * slice_bytes(angles, 2 * columns, 2 * columns))
    )
    return shape


def has_air(air_of_view: Callable[[int], Air], stack: Stack) -> bool:
    """Whether a pillar stands in air, judged by a few views. Parts of a foil pass for air in some."""
    views = np.unique(np.linspace(0, stack.shape[0] - 1, _TRIED_VIEWS).astype(int))
    size = PIXEL_BYTES * stack.shape[1] * stack.shape[2]
    return bool(np.mean(stack.each(lambda view: air_of_view(view).extent is not None, views, size)) >= 0.9)


def prepare_each(
    prepare: Callable[[int], tuple[np.ndarray, Air]], stack: Stack, fields: int = 1
) -> tuple[np.ndarray, np.ndarray, float]:
    """All views' origins and extents, and the usual bend. fields: how many images wide the work on one is."""

    def without_weights(view: int) -> tuple[np.ndarray, tuple[float, float], float]:
        origin, air = prepare(view)
        return origin, air.extent or (np.nan, np.nan), air.bend

    size = PIXEL_BYTES * fields * stack.shape[1] * stack.shape[2]
    origins, extents, bends = zip(*stack.each(without_weights, size=size, stage="projections"), strict=True)
    return np.array(origins, float), np.array(extents, float), float(np.median(bends))


def _beam(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The intensity that one frame learns from, and its first pixel on the probe's grid."""
    intensity = (abs(series.probe) ** 2).sum(axis=0)
    seen = intensity.shape if series.far_field else series.detector_shape
    corner = (np.array(intensity.shape) - seen) // 2
    return ndimage.uniform_filter(_window(intensity, corner, seen), 5), corner


def _dose(beam: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Intensity relative to the usual, at most 1 and zero where unlit; and its first pixel.

    One frame alone does not fix a pixel's phase, so each pixel's brightest frame is not counted.
    """
    corners = np.rint(positions[np.isfinite(positions).all(axis=1)]).astype(int)
    first = corners.min(axis=0)
    shape, beam = tuple(np.ptp(corners, axis=0) + beam.shape), beam.astype(np.float32)
    dose, brightest = (light(beam, corners - first, shape) for light in (illumination, brightest_frame))
    if dose.sum() > 1.5 * brightest.sum():
        dose -= brightest
    dose /= np.average(dose, weights=dose)
    return np.minimum(dose, 1) * (dose > _LIT), first


def _box(dose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """First and last (row, column) of the lines that are lit for half the longest lit length."""
    counts = [np.count_nonzero(dose, axis=axis) for axis in (1, 0)]
    first, last = np.transpose([np.flatnonzero(count >= count.max() / 2)[[0, -1]] for count in counts])
    return first, last


def _window(image: np.ndarray, first: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A crop that is zero beyond the image."""
    rows, columns = (start + np.arange(size) for start, size in zip(first, shape, strict=True))
    inside = np.outer((rows >= 0) & (rows < image.shape[0]), (columns >= 0) & (columns < image.shape[1]))
    return np.where(inside, image.take(rows, 0, mode="clip").take(columns, 1, mode="clip"), 0)
