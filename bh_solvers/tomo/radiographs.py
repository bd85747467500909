"""From radiographs to line integrals that are zero in air."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from bh_solvers.analysis.air import check_air_mask
from bh_solvers.errors import InputError
from bh_solvers.quantities import kept_indices
from bh_solvers.tomo.air import Air, find_air, given_air
from bh_solvers.tomo.angles import check_angles
from bh_solvers.tomo.bad_pixels import filled, spikes, unreliable
from bh_solvers.tomo.beam_level import levelled
from bh_solvers.tomo.half_acquisition import Halves
from bh_solvers.tomo.projections import (
    PIXEL_BYTES,
    Projections,
    checked_shape,
    has_air,
    prepare_each,
    with_joined_air,
)
from bh_solvers.tomo.rings import without_stripes
from bh_solvers.tomo.stacks import Stack
from bh_solvers.tomo.workspace import Workspace

_NO_BEAM = 0.05  # of the usual brightness
_NO_SAMPLE = 0.15  # of the usual contrast
_TORN = 0.25  # of a view's pixels, missing beyond the usual share
_SAMPLES = 2000  # pixels that give a view's brightness
_FAR = 3  # pixels: from further away, a filled value is a guess


def from_radiographs(
    read: Callable[[int], np.ndarray], angles_deg: np.ndarray, space: Workspace, *, kind: str,
    axis: float | None = None, remove_rings: bool = False, excluded: Sequence[int] = (), reading: int = 0,
    steep: bool = False, air: np.ndarray | None = None,
) -> Projections:  # fmt: skip
    """read(index) is an image of this `kind`: "transmission" (1 in air), "intensity" or "line integral".

    The images are in the order in which they were taken. Blank ones are left out, bad pixels are filled, and
    the beam's strength is taken from the air in each. axis: its column, if that is known.
    reading: the bytes that `read` takes beside its image. steep: as for `from_series`. air: a mask of it.
    """
    check_angles(angles_deg)
    wanted = np.array(kept_indices(len(angles_deg), excluded, "projections"))
    rows, columns = read(int(wanted[0])).shape
    if air is not None:
        check_air_mask(air, (rows, columns))
    everything = space.stack(checked_shape((len(angles_deg), rows, columns), space, reading))
    indices, has_holes, faulty, warnings = _survey(
        read, wanted, everything, space, reading, counts=kind != "line integral"
    )
    check_angles(angles_deg[indices])
    stack, count = everything.some(indices), len(indices)

    def fill(slot: int) -> tuple[int, float]:
        stack[slot], distance = filled(np.where(faulty, np.nan, stack[slot]))
        return int(np.count_nonzero(distance)), float(np.mean(distance > _FAR))

    def prepare(slot: int) -> tuple[np.ndarray, Air]:
        image = stack[slot]
        found = (find_air if air is None else partial(given_air, air))(image, np.ones_like(image))
        if kind == "intensity" or air is not None:
            stack[slot] = image - (found.background if kind == "intensity" else found.plane)(image)
        return np.zeros(2), found

    views = np.flatnonzero(faulty.any() | has_holes[indices])
    repaired, guessed = np.reshape(stack.each(fill, views, PIXEL_BYTES * rows * columns), (-1, 2)).T
    notes = [without_stripes(stack, space)] if remove_rings else []
    origins, extents, bend = np.zeros((count, 2)), np.full((count, 2), np.nan), 0.0
    halves = None if steep else Halves.found(stack, angles_deg[indices], origins, axis)
    is_flat = steep and not has_air(lambda view: find_air(stack[view], np.ones((rows, columns), "f")), stack)
    by_flats = kind == "transmission" and air is None
    if not (halves or is_flat or by_flats):
        _, extents, bend = prepare_each(prepare, stack)
    if repaired.any():
        always = f", {faulty.sum()} of the detector's in every view" if faulty.any() else ""
        notes.append(f"filled {repaired.sum():.0f} dead or hot pixels from their neighbours{always}")
    if guessed.any():
        warnings.append(
            f"{np.count_nonzero(guessed)} projections have patches without counts, where the sample is "
            "opaque or the detector dead: expect streaks, and wrong values there"
        )
    projections = Projections(
        (stack,),
        angles_deg[indices],
        indices,
        origins,
        (np.array([rows, columns]) - 1) / 2,
        extents,
        bend,
        (rows, columns),
        notes=tuple(notes),
        warnings=tuple(warnings),
        radiographs=True,
    )
    if halves:
        return with_joined_air(projections, halves, level_only=kind != "intensity")
    return levelled(projections) if by_flats and not is_flat else projections


def _survey(
    read: Callable[[int], np.ndarray], wanted: np.ndarray, stack: Stack, space: Workspace, reading: int, *,
    counts: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:  # fmt: skip
    """Fill `stack` with line integrals, NaN where there is none. Returns the views worth keeping, which
    of all views have any NaN, the detector's unreliable pixels, and warnings about the other views."""
    count, (_, rows, columns) = len(wanted), stack.shape

    def look(index: int) -> tuple[np.ndarray, float, float, float]:
        """The pixels that failed, and the view's missing share, brightness and contrast."""
        image = np.asarray(read(index), np.float32)
        failed, brightness = ~(np.isfinite(image) & (image > 0) if counts else np.isfinite(image)), 1.0
        if failed.all():
            return ~failed, 1, 0, 0
        if failed.any():
            image = np.where(failed, np.nan, image)
        if counts:
            some = np.nan_to_num(image.reshape(-1)[:: image.size // _SAMPLES | 1])
            brightness, image = float(np.sort(some)[int(0.9 * len(some))]), -np.log(image)
            wrong, suspect = spikes(filled(image)[0])
            image[wrong], failed = np.nan, failed | suspect
        stack[index], whole, side = image, filled(image)[0], max(columns // 16, 1)
        down = min(side, rows)
        blocks = whole[: rows // down * down].reshape(-1, down, columns).mean(axis=1)
        contrast = ndimage.uniform_filter1d(blocks, side).std() * (whole.min() < whole.max())
        return failed, np.count_nonzero(np.isnan(image)) / image.size, brightness, contrast

    failures, (lost, brightness, contrast) = np.zeros((rows, columns)), np.zeros((3, count))
    own = np.flatnonzero(stack.owners[wanted] == space.comm.rank)
    looks = space.map(look, wanted[own].tolist(), PIXEL_BYTES * rows * columns + reading)
    for index, (failed, *found) in zip(own, looks, strict=True):
        lost[index], brightness[index], contrast[index] = found
        failures[failed] += 1
    failures, lost, brightness, contrast = map(space.comm.sum, (failures, lost, brightness, contrast))
    if not brightness.any():
        raise InputError("every projection is blank: none has counts above the dark")
    if not contrast.any():
        raise InputError(
            "every projection is blank, with one value in all its pixels: were they ever written?"
        )
    dark = brightness <= _NO_BEAM * np.percentile(brightness[brightness > 0], 90)
    torn = ~dark & (lost > np.median(lost[~dark]) + _TORN)
    empty = ~dark & ~torn & (contrast < _NO_SAMPLE * np.median(contrast[~dark]))
    causes = {"blank, without beam": dark, "partly blank": torn, "blank, without the sample": empty}
    warnings = [
        f"left out as {cause}: {_named(wanted[views])}" for cause, views in causes.items() if views.any()
    ]
    has_holes = np.isin(np.arange(stack.shape[0]), wanted[lost > 0])
    return wanted[~(dark | torn | empty)], has_holes, unreliable(failures), warnings


def _named(indices: np.ndarray) -> str:
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    return f"projection{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:5]))}{more}"
