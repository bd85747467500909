"""A scan without some of its frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Frames, Scan, frame_numbers
from bh_solvers.io.stacks import Selected, Stack
from bh_solvers.quantities import kept_indices, typed_indices


class _Sliced(Stack):
    """Any frames as a stack."""

    def __init__(self, frames: Frames) -> None:
        self._frames, self.shape, self.dtype = frames, frames.shape, np.asarray(frames[:1]).dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.asarray(self._frames[start:stop])


def exclusion_note(excluded: Sequence[int]) -> str:
    return f"Left out frames {typed_indices(excluded)} (counted from 0), as asked."


def without_frames(scan: Scan, excluded: Sequence[int]) -> Scan:
    """excluded: by their places in the scan's file, as messages count them."""
    if not excluded:
        return scan
    numbers, excluded = frame_numbers(scan), sorted({*scan.excluded, *excluded})
    kept = np.flatnonzero(
        np.isin(numbers, kept_indices(len(numbers) + len(scan.excluded), excluded, "frames"))
    )
    return replace(
        scan,
        frames=Selected(_Sliced(scan.frames), kept),
        positions=scan.positions[kept],
        excluded=tuple(excluded),
        notes=(*scan.notes, exclusion_note(excluded)),
    )
