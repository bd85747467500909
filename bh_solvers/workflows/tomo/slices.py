"""Which engine makes a volume's slices, and what the notes say of that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bh_solvers.fit.penalised_volume import Constraints, PenalisedVolume
from bh_solvers.quantities import format_bytes
from bh_solvers.tomo.angles import FEW_VIEWS
from bh_solvers.tomo.pipeline import Tomogram
from bh_solvers.workflows.tomo.request import VolumeRequest

NO_ERROR_BAR = "δ has no error bar: that of tomo holds only for a back-projection of a whole half turn"


def _is_iterative(found: Tomogram, request: VolumeRequest) -> bool:
    if request.engine == "auto" and not request.constraints:
        return _is_incomplete(found) and _shortfall(found) <= 0
    return request.engine in ("auto", "iterative")


class Slices(NamedTuple):
    """slabs: as `Tomogram.slabs`. fitted: the iterative solve that gives them, if it does."""

    slabs: Iterator[tuple[int, int, np.ndarray]]
    notes: list[str]
    fitted: PenalisedVolume | None = None

    def attributes(self) -> dict[str, str | int]:
        """For the volume's file, once all slabs are made."""
        if self.fitted is None:
            return {}
        return {"iterative_constraints": _held_to(self.fitted), "iterations": max(self.fitted.counts)}


def chosen_slices(found: Tomogram, request: VolumeRequest) -> Slices:
    if _is_iterative(found, request):
        volume = PenalisedVolume(found, Constraints(**request.constraints))
        return Slices(volume.slabs(), _notes_on(volume), volume)
    engine, notes = "builtin" if request.engine == "auto" else request.engine, []
    if found.alignment.tilt.pitch and engine != "builtin":
        notes.append(f"the built-in engine made the slices, since {engine} takes no pitched axis")
    elif request.engine == "auto" and _is_incomplete(found):
        notes.append(
            "the slices are back-projected, since the iterative solve, which suits these views, needs "
            f"{format_bytes(2 * _shortfall(found))} more --memory on each rank. --bin and more ranks help too"
        )
    elif request.engine == "auto" and (count := found.alignment.trusted.sum()) < FEW_VIEWS * found.shape[1]:
        notes.append(f"{count} views are few for this width: --engine iterative leaves fewer streaks")
    return Slices(found.slabs(engine, request.filter), notes)


def _is_incomplete(found: Tomogram) -> bool:
    """With a fault, no time is spent on a volume that is wrong in any case."""
    return bool(found.wedge or found.alignment.tilt.is_steep) and not found.fault


def _shortfall(found: Tomogram) -> int:
    """The bytes of working memory that an iterative solve lacks."""
    count, space = len(found.projections.angles_deg), found.space
    return found.pieces()[0].block.bytes(count, space) - space.working


def _held_to(volume: PenalisedVolume) -> str:
    wanted = volume.constraints
    held = ["a penalty on total variation"] * bool(wanted.smoothing) + [
        "no negative values"
    ] * volume.is_positive
    held += ["nothing outside the sample's outlines"] * volume.has_outlines
    if not isinstance(wanted.support, str):
        held.append(f"nothing beyond {wanted.support:g} voxels from the axis")
    return ", ".join(held) or "no penalty"


def _notes_on(volume: PenalisedVolume) -> list[str]:
    found, wanted = volume.tomogram, volume.constraints
    notes = [
        f"the slices were fitted iteratively, with {_held_to(volume)}. --engine builtin "
        "back-projects them, which is far quicker"
    ]
    if wanted.positive and not volume.is_positive:
        notes.append("--positive was left out: without air, the values are only differences from a mean")
    if (count := len(found.pieces())) > 1:
        notes.append(f"to fit --memory, the rows were solved in {count} overlapping blocks")
    return notes
