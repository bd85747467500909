"""What an earlier run has left of a series: which of today's scans it knows."""

import itertools
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.checkpoint import Identity, checkpoint_path, digest, stored_identity
from bh_solvers.io.outputs.series_file import load_series
from bh_solvers.io.outputs.series_parts import Listing, SeriesCheckpoint
from bh_solvers.workflows.job import Job
from bh_solvers.workflows.series.scans import Scans

_LISTED = "inputs or angles"


def listing_of(names: tuple[str, ...], angles: np.ndarray) -> Listing:
    return [(Path(name).name, float(angle)) for name, angle in zip(names, angles, strict=True)]


def with_listing(identity: Identity, listing: Listing) -> Identity:
    names, angles = zip(*listing, strict=True)
    return identity | {_LISTED: digest(list(names), np.array(angles))}


def slots_for(before: Listing, now: Listing) -> list[int] | None:
    """Each scan keeps its number among the parts, and new ones follow. None if an earlier one is missing.

    A scan is known by its name, so its angle may be corrected. The angle only tells namesakes apart.
    """
    slots: dict[int, int] = {}
    for key in (lambda scan: scan, lambda scan: scan[0]):
        known: dict[object, list[int]] = defaultdict(list)
        taken = set(slots.values())
        for slot, scan in enumerate(before):
            known[key(scan)] += [slot] * (slot not in taken)
        for index, scan in enumerate(now):
            if index not in slots and known[key(scan)]:
                slots[index] = known[key(scan)].pop(0)
    fresh = itertools.count(len(before))
    found = [slots[index] if index in slots else next(fresh) for index in range(len(now))]
    return found if len(slots) == len(before) else None


def earlier_checkpoint(output: Path, identity: Identity, scans: Scans, job: Job) -> SeriesCheckpoint | None:
    """Its `scans` are all among today's."""
    path, now = checkpoint_path(output), listing_of(scans.series.names, scans.series.angles)
    if not path.exists():
        job.display.say(f"There is no checkpoint {path}: starting from the beginning.")
        return None
    before = SeriesCheckpoint.load(path, {}).scans or _first_format_listing(output, now)
    slots = slots_for(before, now)
    saved = SeriesCheckpoint.load(path, with_listing(identity, now if slots is None else before))
    assert slots is not None
    for slot, earlier in saved.basis:
        if not scans.is_unchanged(index := slots.index(slot), earlier):
            raise InputError(
                f"cannot resume: the probe in {path} was fitted to {scans.series.names[index]}, which now "
                "holds other data or is read with other options. Leave out --resume to start afresh."
            )
    job.display.say(
        f"Resuming from {path}"
        + (f", with {len(now) - len(before)} more scans." if len(now) > len(before) else ".")
    )
    return replace(saved, scans=before)


def _first_format_listing(output: Path, now: Listing) -> Listing:
    """Format 1 has only a hash of its scans. They are those of its series file, or the first of today's."""
    guesses = [now[:count] for count in range(len(now), 0, -1)]
    with suppress(InputError), load_series(output) as series:
        guesses.insert(0, listing_of(series.names, series.angles_deg))
    wanted = stored_identity(checkpoint_path(output)).get(_LISTED)
    return next((guess for guess in guesses if with_listing({}, guess)[_LISTED] == wanted), now)
