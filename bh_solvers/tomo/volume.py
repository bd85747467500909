"""The volume's grid, and its slices from aligned projections, slab by slab."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bh_solvers.kernels.projector import work_bytes
from bh_solvers.parallel.slabs import one_by_one
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.blocks import Piece
from bh_solvers.tomo.consistency import mismatch_beyond_noise, unexplained_change
from bh_solvers.tomo.engines import ENGINES, WINDOWS
from bh_solvers.tomo.fbp import disc, frequencies, halo_rows, slice_bytes
from bh_solvers.tomo.geometry import Alignment, Tilt, ray_weights, sample_radius, sinogram_width
from bh_solvers.tomo.least_squares import Block
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.resample import shifted, sinograms
from bh_solvers.tomo.slab import Binned
from bh_solvers.tomo.workspace import Workspace

_NEARLY = 0.9  # a field's rim may be too dim to use
_FLAT_FIELDS = 1.5  # across a flat sample's slices. At that rim, under half of the views see a voxel.
_BEND = 0.04
_MISMATCH = 0.05  # beyond the noise. Series leave up to 0.025, and a neutron beam that hardens 0.044.
_ROUGH_MISMATCH = 0.25  # for a rough start, or where only the detail of a wide sample can be compared
_UNEXPLAINED = 0.25  # the right angles leave 0.03 to 0.16, the most at low counts


def volume_shape(projections: Projections, alignment: Alignment, thickness: int = 0) -> tuple[int, int]:
    """(rows, size) of a (rows, size, size) volume: the detector's, unless the field or the sample differ."""
    if thickness:
        return thickness, 2 * round(_FLAT_FIELDS * projections.channels[0].shape[2] / 2)
    field, radius = projections.channels[0].shape[1:], sample_radius(projections, alignment)
    rows, size = (
        seen if _NEARLY * seen <= lit <= 1.5 * seen else lit
        for seen, lit in zip(projections.detector_shape, field, strict=True)
    )
    if radius is None and projections.edge_axis is not None:
        axis = np.median(alignment.centres_in(projections)[:, 1])
        return rows, 2 * int(max(axis, field[1] - 1 - axis) + 1)
    return rows, (field[1] if radius is None else max(size, 2 * int(radius + 2)))


def on_whole_pixels(alignment: Alignment, rows: int) -> Alignment:
    """Move the volume by under a pixel, so that its rows are rows of the scan's own frame."""
    row = np.floor(alignment.centre[0] - (rows - 1) / 2 + 0.5) + (rows - 1) / 2
    return replace(alignment, centre=np.array([row, alignment.centre[1]]))


def reconstruct_slabs(
    projections: Projections,
    alignment: Alignment,
    shape: tuple[int, int],
    space: Workspace,
    *,
    engine: str = "builtin",
    window: str = "ramp",
) -> Iterator[tuple[int, int, np.ndarray]]:
    """This rank's (channel, first row, slices [z, y, x]), in the projections' unit per voxel.

    Every rank must exhaust it. All get as many slabs, of which the last may have no slices.
    """
    rows, size = shape
    width, fade = sinogram_width(projections, alignment)
    angles, centres, tilt = (
        np.radians(projections.angles_deg),
        alignment.centres_in(projections),
        alignment.tilt,
    )
    # Rays that cross the slices obliquely are longer by one over the cosine.
    rays = ray_weights(projections, alignment, width)[:, None] * math.cos(math.radians(tilt.pitch))
    slope, weights = tilt.slope(), alignment.weights(projections)
    slices = ENGINES["builtin" if slope else engine](angles, weights, width, size, window, space, slope)
    halo, row_size = halo_rows(slope, size), 2 * slice_bytes(len(angles), width, size, slope)
    slabs = space.slabs([range(rows)], row_size, 2 * halo, work_bytes(size))
    for done, slab in enumerate(slabs, 1):
        heights = np.arange(slab.start - halo, slab.stop + halo) - (rows - 1) / 2 if slab else np.zeros(0)
        for channel, stack in enumerate(projections.channels):
            measured = sinograms(stack, centres, heights, width, fade, tilt.axes())
            measured *= rays
            found = slices(measured)[halo : halo + len(slab)] if slab else np.zeros((0, size, size), "f")
            yield channel, slab.start, found
        space.report("slices", rows * done // len(slabs), rows)


def flat_slabs(
    projections: Projections, alignment: Alignment, shape: tuple[int, int], space: Workspace, window: str
) -> Iterator[tuple[int, int, np.ndarray]]:
    """`reconstruct_slabs` for a flat sample, each of whose slices is seen in all rows of the projections."""
    (rows, size), levels = shape, [Binned(projections, stack, 1, space) for stack in projections.channels]
    height, width = levels[0].field(alignment)
    block = Block(size, rows, width, height, alignment.tilt.pitch)
    space.require(block.bytes(len(projections.angles_deg), space, solved=False))
    f = frequencies(width)
    for channel, level in enumerate(levels):
        rays = level.rays(alignment, block, window=WINDOWS[window](f))
        volume = rays.adjoint(rays.weighted(rays.images_of(level.images)))
        volume *= disc(size)[..., None, None]
        yield channel, *Piece(block, range(rows)).slices(volume, size, space)


def per_voxel_to_index(wavelength_m: float, pixel_size_m: float) -> float:
    """The factor from phase lag per voxel to δ, and from -ln |transmission| per voxel to β."""
    return wavelength_m / (2 * np.pi * pixel_size_m)


def aligned_images(
    projections: Projections, alignment: Alignment, shape: tuple[int, int], channel: int
) -> Iterator[np.ndarray]:
    """Each trusted projection on the volume's own rows and columns, with the axis in the middle.

    The first rank gets them one by one. Every rank must exhaust it.
    """
    fade, tilt = sinogram_width(projections, alignment)[1], alignment.tilt
    axes = (Tilt(tilt.roll) if tilt.is_steep else tilt).axes()
    stack, firsts = projections.channels[channel], alignment.centres_in(projections)
    firsts -= axes @ (np.array(shape) - 1) / 2
    views = stack.own[alignment.trusted[stack.own]]
    makers = [partial(shifted, stack, view, firsts[view], shape, fade, axes) for view in views]
    return one_by_one(stack.space.comm, makers)


def doubts(projections: Projections, alignment: Alignment, rows: int, *, rough: bool = False) -> list[str]:
    """Every reason found not to take the volume's values as they stand. rough: it is only a start."""
    count, steep = len(projections.angles_deg), alignment.tilt.is_steep
    found = [*projections.warnings, *check_angles(projections.angles_deg[alignment.trusted], steep=steep)]
    images = "the flats, and whether the sample changed" if projections.radiographs else "the 2D results"
    if steep and not projections.in_air.any():
        images = f"whether {rows} --rows hold the sample, and {images}"
    without = int(np.count_nonzero(~projections.in_air & alignment.trusted))
    if projections.radiographs and sample_radius(projections, alignment):
        without = 0  # the flats, and the air in their neighbours, serve the few that have none
    if without and not (steep and without == alignment.trusted.sum()):  # A flat sample has a note on that.
        found.append(
            f"{without} of {count} projections have no air on both sides of the sample to refer to: values "
            "are not quantitative (only local differences hold), and the axis is less certain"
        )
    if projections.bend > _BEND:
        found.append(
            f"the air is not flat, so values may be off by some {projections.bend:.0%}: "
            + (
                "the beam's shape differs from the flats'"
                if projections.radiographs
                else "the 2D results need more iterations, more positions or a better probe"
            )
        )
    if not alignment.settled:
        found.append("the alignment did not settle: check the angles and the shifts in the picture")
    limit = _ROUGH_MISMATCH if rough or steep or sample_radius(projections, alignment) is None else _MISMATCH
    if mismatch_beyond_noise(projections, alignment) > limit:
        found.append(
            f"the reprojections disagree with the projections by {alignment.mismatch:.0%}, where sound data "
            "leave 1 to 3%, and noise does not explain it. Check the axis, the number and order of the "
            f"angles (scan_2 comes before scan_10), and {images}"
        )
    elif not steep and (share := unexplained_change(projections, alignment)) > _UNEXPLAINED:
        found.append(
            f"the projections disagree with their angles: no volume explains {share:.0%} of how they change. "
            f"Check the order of the angles (scan_2 comes before scan_10), and {images}. If the sample "
            "changes under the beam, try joint --deformation"
        )
    if not steep and _NEARLY * rows > projections.channels[0].shape[1]:
        found.append(f"only {projections.channels[0].shape[1]} rows were scanned: the outer ones repeat")
    return found


def middle_sinogram(projections: Projections, alignment: Alignment, shape: tuple[int, int]) -> np.ndarray:
    """(angles, size): what the first channel's slice `rows // 2` is made from."""
    (rows, size), fade = shape, sinogram_width(projections, alignment)[1]
    height = np.array([rows // 2 - (rows - 1) / 2])
    centres = alignment.centres_in(projections)
    return sinograms(projections.channels[0], centres, height, size, fade, alignment.tilt.axes())[..., 0]
