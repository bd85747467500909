"""Going on from an earlier result or probe."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan, with_offsets
from bh_solvers.errors import InputError
from bh_solvers.fit.result import Result
from bh_solvers.model.effects import effects as records
from bh_solvers.model.stages.modes import options_for
from bh_solvers.settings import EFFECTS, VALID_FOR, Settings, flags_of


def effects_of(
    probe: np.ndarray | None, result: Result | None = None, *, several: bool = False
) -> dict[str, Any]:
    """The settings that a start needs in order to lose nothing that it holds. several: scans are fitted."""
    found = {} if result is None else {name: getattr(result.settings, name) for name in EFFECTS}
    found |= options_for(probe if result is None else result.probe)
    useless = [each.switch for each in records().values() if "one scan" in each.excludes and not several]
    return {name: x for name, x in found.items() if x != getattr(Settings, name) and name not in useless}


def carried_over(options: Mapping[str, Any], effects: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The options with the start's effects, unless they say otherwise, and notes on both."""

    def words(names: list[str]) -> str:
        return flags_of({name: effects[name] for name in names})

    for part, whole in VALID_FOR.items():
        if part in options or options.get(whole, effects.get(whole)) != effects.get(whole):
            effects = {name: value for name, value in effects.items() if name != part}
    kept = [name for name in effects if name not in options]
    lost = [name for name in effects if name in options and (options[name] or 0) < effects[name]]
    notes = [f"Kept from the start: {words(kept)}."] * bool(kept)
    notes += [f"As the options ask, the start loses some of what it was fitted with: {words(lost)}."] * bool(
        lost
    )
    return {**effects, **options}, notes


def continues(result: Result, scan: Scan) -> bool:
    """Whether the result has this scan's positions, so that its object can go on. Its probe must fit."""
    sizes = (result.pixel_size_m, scan.pixel_size_m)
    if result.detector_shape != tuple(scan.frames.shape[1:]) or result.far_field != scan.far_field:
        raise InputError("the result to start from has frames of another shape, or of the other field")
    if sizes[0] and sizes[1] and abs(sizes[0] / sizes[1] - 1) > 1e-3:
        raise InputError(
            f"the result to start from has pixels of {sizes[0]:.4g} m, but this scan of {sizes[1]:.4g} m"
        )
    if len(nominal := result.nominal_positions) != len(scan.positions):
        return False
    return np.ptp(nominal - with_offsets(scan, scan.positions, nominal), axis=0).max() < 0.5
