"""A scan without some of its frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Scan, frame_numbers, part_of
from bh_solvers.quantities import kept_indices, typed_indices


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
    notes = (*scan.notes, exclusion_note(excluded))
    return replace(part_of(scan, kept), excluded=tuple(excluded), notes=notes)
