"""The blocks in which a least-squares solve takes a volume, and which of their voxels it may fill."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bh_solvers.tomo.fbp import disc
from bh_solvers.tomo.geometry import Alignment, sample_radius, sinogram_width
from bh_solvers.tomo.least_squares import Block
from bh_solvers.tomo.projections import Projections
from bh_solvers.tomo.slab import Binned
from bh_solvers.tomo.workspace import Workspace

WITHOUT_AIR = 1.5  # fields across a slice if the sample leaves the field: room for what only some views see
_OVERLAP = 4  # rows on either side of a block, over which the penalty's edge is felt
_OUTLINES = 60  # views, at most, whose outlines bound the sample
_RIM = 0.02  # of the field's width, and two pixels more: the faint edge that an outline may miss


class Piece(NamedTuple):
    """rows: of the volume, that the block gives. They lie in its middle."""

    block: Block
    rows: range

    def slices(self, own: np.ndarray, size: int, space: Workspace) -> tuple[int, np.ndarray]:
        """The first row and the (z, size, size) slices of the volume in this rank's share of the block."""
        extra, held = (self.block.rows - len(self.rows)) // 2, self.block.own_rows(space.comm)
        first, last = np.clip([held.start - extra, held.stop - extra], 0, len(self.rows)).tolist()
        out, common = np.zeros((last - first, size, size), np.float32), min(size, len(own))
        inner, outer = (slice((n - common) // 2, (n + common) // 2) for n in (len(own), size))
        part = own[inner, inner, 0, first + extra - held.start :][..., : last - first]
        out[:, outer, outer] = part.transpose(2, 0, 1)
        return self.rows.start + first, out


def pieces_of(
    projections: Projections, alignment: Alignment, shape: tuple[int, int], thickness: int, space: Workspace
) -> list[Piece]:
    """As few as fit the memory, or else the smallest. thickness: of a flat sample, or 0 for a pillar."""
    (rows, size), count = shape, len(projections.angles_deg)
    if thickness:
        level = Binned(projections, projections.channels[0], 1, space)
        block = level.block(alignment, _like(max(rows, thickness, space.comm.size), rows))
        if size > block.size:
            block = replace(block, size=size, height=level.field(alignment)[0])
        return [Piece(replace(block, size=_like(block.size, size)), range(rows))]

    radius, columns = sample_radius(projections, alignment), projections.channels[0].shape[2]
    width, fade = sinogram_width(projections, alignment)
    width -= 2 * int(fade) - 4
    side = _like(max(size, 2 * radius + 6) if radius else max(size, WITHOUT_AIR * max(columns, width)), size)
    pitch = math.radians(alignment.tilt.pitch)
    lean = side * abs(math.sin(pitch))

    def cut(step: int) -> Iterator[Piece]:
        for part in (range(rows)[first : first + step] for first in range(0, rows, step)):
            solved = _like(max(len(part) + 2 * _OVERLAP * (step < rows), space.comm.size), len(part))
            height = _like(solved * math.cos(pitch) + lean, solved)
            solved = _like((height + lean) / math.cos(pitch), solved)
            middle = (part[0] + part[-1] - (rows - 1)) / 2
            yield Piece(Block(side, solved, min(width, side + 4), height, alignment.tilt.pitch, middle), part)

    for parts in range(1, max(rows // _OVERLAP, 1) + 1):
        pieces = list(cut(math.ceil(rows / parts)))
        if pieces[0].block.bytes(count, space) <= space.working:
            break
    return pieces


def within_outlines(projections: Projections, alignment: Alignment, size: int) -> np.ndarray:
    """(size, size): the voxels that lie between the sample's edges in the views with air on both sides."""
    views = np.flatnonzero(projections.in_air & alignment.trusted)
    views = views[np.argsort(projections.angles_deg[views] % 180)]
    views = views[np.unique(np.linspace(0, len(views) - 1, _OUTLINES).astype(int))]
    _, rows, columns = projections.channels[0].shape
    rim = 2 + _RIM * columns + rows / 2 * abs(math.sin(math.radians(alignment.tilt.roll)))
    edges = (projections.extents - alignment.centres_in(projections)[:, 1:] + [-rim, rim])[views]
    offsets, outside = np.arange(size, dtype=np.float32) - (size - 1) / 2, np.zeros((size, size), np.int16)
    for angle, (left, right) in zip(np.radians(projections.angles_deg[views]), edges, strict=True):
        across = offsets * math.cos(angle) - offsets[:, None] * math.sin(angle)
        outside += (across < left) | (across > right)
    return disc(size) & (outside < 2)  # One view alone may have missed a faint part.


def _like(least: float, other: int) -> int:
    """The next count with the parity of `other`, so that both grids have one middle."""
    return other + 2 * math.ceil((least - other) / 2 - 1e-9)
