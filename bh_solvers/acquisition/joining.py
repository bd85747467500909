"""Several scans of one object as one scan with a table. See docs/several-scans.md."""

from collections.abc import Sequence

import numpy as np

from bh_solvers.acquisition.chains import Chained
from bh_solvers.acquisition.repairs import listed
from bh_solvers.acquisition.scan import Scan, counts_of
from bh_solvers.acquisition.table import FrameTable, Source, notes_by_scan
from bh_solvers.errors import InputError
from bh_solvers.quantities import format_length

_LENGTHS = {
    "wavelength_m": ("another energy: a wavelength", 1e-4),  # the band of a silicon monochromator
    "pixel_size_m": ("another detector or distance: an object pixel", 1e-3),  # a pixel in a thousand
    "distance_m": ("another geometry: a distance", 1e-3),
}
"""How a message calls each, and the share by which two scans may differ in it."""


def joined(scans: Sequence[Scan], names: Sequence[str]) -> Scan:
    """Their frames one after the other. Raises InputError unless they were measured alike, and overlap."""
    first = scans[0]
    if len(scans) == 1:
        return first
    check_alike(scans, names)
    positions = [scan.positions * (scan.pixel_size_m or 1) / (first.pixel_size_m or 1) for scan in scans]
    _check_overlap(positions, first.frames.shape[1:], names)
    in_files = np.cumsum([0, *(scan.frames.shape[0] + len(scan.excluded) for scan in scans)]).tolist()
    sources: list[Source] = []
    for name, scan in zip(names, scans, strict=True):
        # A flat that several scans were given was measured once, and counts once.
        is_new = not any(np.array_equal(scan.flat, other.flat) for other in sources)  # type: ignore[arg-type]
        held = scan.frames.nbytes if isinstance(scan.frames, np.ndarray) else 0
        sources.append(Source(name, scan.mask, scan.flat if is_new else None, scan.dark, held))
    column = np.repeat(np.arange(len(scans)), [scan.frames.shape[0] for scan in scans])
    return Scan(
        Chained([scan.frames for scan in scans], counts_of),
        np.concatenate(positions),
        pixel_size_m=first.pixel_size_m,
        wavelength_m=first.wavelength_m,
        distance_m=first.distance_m,
        far_field=first.far_field,
        probe=first.probe,
        notes=notes_by_scan(names, [scan.notes for scan in scans]),
        magnification=first.magnification,
        excluded=tuple(
            before + k for before, scan in zip(in_files, scans, strict=False) for k in scan.excluded
        ),
        table=FrameTable(column, tuple(sources)),
    )


def check_alike(scans: Sequence[Scan], names: Sequence[str]) -> None:
    """Refuse scans that one probe and one grid cannot describe, and a scan that is given twice."""
    seen: dict[bytes, list[int]] = {}
    for i, (name, scan) in enumerate(zip(names, scans, strict=True)):
        if difference := _difference(scan, scans[0], names[0]):
            raise InputError(f"{name} {difference}")
        alike = seen.setdefault(scan.positions.tobytes(), [])
        for j in alike:
            if np.array_equal(counts_of(scan.frames[:2]), counts_of(scans[j].frames[:2]), equal_nan=True):
                raise InputError(f"{name} has the frames and positions of {names[j]}: give each scan once")
        alike.append(i)


def _difference(scan: Scan, first: Scan, name: str) -> str:
    if scan.far_field != first.far_field:
        own, other = ("far", "near") if scan.far_field else ("near", "far")
        return f"is a {own}-field scan, but {name} a {other}-field one: one object needs scans of one kind"
    if scan.frames.shape[1:] != first.frames.shape[1:]:
        own, other = ("{} × {}".format(*each.frames.shape[1:]) for each in (scan, first))
        return f"has frames of {own} pixels, but {name} of {other}: one object needs one detector"
    for length, (words, tolerance) in _LENGTHS.items():
        value, wanted = getattr(scan, length), getattr(first, length)
        if value is None and wanted is None:
            continue
        if value is None or wanted is None:
            return f"and {name} differ: only one of them states its geometry"
        if abs(value / wanted - 1) > tolerance:
            advice = "For several energies, use `stack`" if length == "wavelength_m" else "They must be alike"
            return (
                f"has {words} of {format_length(value)}, which is {value / wanted - 1:+.2%} from that of "
                f"{name}. {advice}"
            )
    return ""


def boxes_of(positions: Sequence[np.ndarray], frame: tuple[int, ...]) -> np.ndarray:
    """(scans, first or last, row or column), of all that each scan's frames cover."""
    return np.array([[each.min(0), each.max(0) + frame] for each in positions])


def shared_areas(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The pixels that each of the boxes shares with one."""
    sides = np.minimum(boxes[:, 1], box[1]) - np.maximum(boxes[:, 0], box[0])
    return sides.clip(0).prod(1)


def refusal_of(apart: Sequence[str], others: Sequence[str]) -> InputError:
    return InputError(
        f"{listed(apart)} {'does' if len(apart) == 1 else 'do'} not overlap {' or '.join(others[:4])}"
        f"{' or any of the others' * (len(others) > 4)}, so nothing ties them into one object. Check that "
        "their positions count from one origin, or reconstruct them apart"
    )


def _check_overlap(positions: Sequence[np.ndarray], frame: tuple[int, ...], names: Sequence[str]) -> None:
    """Of the frames' whole windows. The start checks again, once it knows how much of them is lit."""
    boxes, groups, left = boxes_of(positions, frame), [], set(range(len(names)))
    while left:
        group = [min(left)]
        for i in group:  # It grows on the way.
            left.discard(i)
            more = left.intersection(np.flatnonzero(shared_areas(boxes, boxes[i])).tolist())
            left -= more
            group += sorted(more)
        groups.append(group)
    if len(groups) > 1:
        largest = max(groups, key=len)
        raise refusal_of([n for i, n in enumerate(names) if i not in largest], [names[i] for i in largest])
