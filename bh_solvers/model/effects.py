"""What is known of an effect besides its derivatives.

Each effect's file in `model/stages` has its record among its `EFFECTS`. The start, the verdict, `--auto`, the
picture and the refusals read these records, and name no effect.
"""

import math
import pkgutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np

from bh_solvers.acquisition.flat_frames import FlatSurvey
from bh_solvers.analysis.residual import Residual
from bh_solvers.errors import InputError
from bh_solvers.model import stages
from bh_solvers.settings import Settings, flags_of

Options = dict[str, Any]


class Mark(NamedTuple):
    """correlation: of the residual with the change that the fault would make.

    half_sure: the correlation that scores ½: between what the fault itself gives and what any other does.
    """

    correlation: Callable[[Residual], float]
    half_sure: float


class Panel(NamedTuple):
    """A part of the result's picture: an image on the probe's grid or the detector's, or curves by frame."""

    title: str
    values: np.ndarray
    over: Literal["probe", "detector", "frame"]
    unit: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect:
    """name, fault: what the verdict calls the fault that it cures, and how it tells the user.
    described: what it adds to the model, for a methods paragraph. A setting's name in braces gives its value.
    options: the settings with which `--auto` tries it. The first turns it on.
    advice: the options that the verdict recommends, if others.
    cost: of an iteration with it, over one without. It grows in proportion with each number in `options`.
    excludes: the message for each thing that it cannot go with: another effect's name, "far field",
        "own propagator", "one scan", "series", "joint" or "holotomography".
    part_of: another effect that includes this one.
    changes_probe: whether it is pointless while the probe is held.
    only_advised: it changes the result's grid, so `--auto` recommends it and does not turn it on.
    only_after: an effect that a fit must have before `--auto` tries this one.
    is_slow: its unknowns settle long after the image seems still, so only the misfit stops such a run.
    by_default: where a run adds it by itself once the data show it: "near field", "far field" or both.
    in_flats: whether the flats alone show it. comes_with: effects that such a run adds it to.
    in_start(setup, the setup with it, first guess, `fit.start.trials`): a better guess, and whether that
        shows the fault. A run then adds it by itself.
    mark: what the fault leaves in the residual. by_frame: that is a number for each frame, not a pattern.
    guess(far_field, variance of the frames' residuals over their mean): its score without a mark, under ½.
    refined(datasets, options): the options that a fit shows it to need, if others than it had.
    beyond(datasets): values of its unknowns past a local minimum that it may be in, to be held for a while.
    follow_up: options to try next, once it has gained.
    unseen(datasets, the error of the image's scale): errors of its results that no residual shows.
    is_geometry: it changes the scan's geometry, so a fit with it starts afresh, and a series fits it once.
    start(setup, point, earlier result, `fit.start.trials`): the point with its unknowns, and notes.
    panels(datasets): for the picture.
    """

    name: str
    fault: str
    described: str
    options: Options
    advice: Options | None = None
    cost: float
    excludes: Mapping[str, str] = field(default_factory=dict)
    part_of: str | None = None
    changes_probe: bool = False
    only_advised: bool = False
    only_after: str | None = None
    is_slow: bool = False
    by_default: Collection[str] = ()
    in_flats: Callable[[FlatSurvey], bool] | None = None
    comes_with: Collection[str] = ()
    in_start: Callable[..., tuple[dict[str, Any], bool]] | None = None
    mark: Mark | None = None
    by_frame: bool = False
    guess: Callable[[bool, float], float] = lambda far_field, variance: 0.0
    refined: Callable[[Mapping[str, np.ndarray], Options], Options | None] | None = None
    follow_up: Options | None = None
    beyond: Callable[[Mapping[str, np.ndarray]], dict[str, np.ndarray]] = lambda datasets: {}
    unseen: Callable[[Mapping[str, np.ndarray], float], dict[str, float]] = lambda datasets, zoom: {}
    is_geometry: bool = False
    start: Callable[..., tuple[dict[str, Any], list[str]]] | None = None
    panels: Callable[[Mapping[str, np.ndarray]], list[Panel]] = lambda datasets: []

    @property
    def switch(self) -> str:
        return next(iter(self.options))

    @property
    def cure(self) -> str:
        return flags_of(self.advice or self.options)

    @property
    def is_automatic(self) -> bool:
        """Whether a run may turn it on without being asked."""
        return bool(self.by_default or self.comes_with or self.in_start)

    def is_on(self, settings: Settings) -> bool:
        return getattr(settings, self.switch) != getattr(Settings, self.switch)

    def is_fitted(self, settings: Settings) -> bool:
        """By itself, or as a part of another."""
        return self.is_on(settings) or (self.part_of is not None and effects()[self.part_of].is_on(settings))

    def refusal(self, settings: Settings, circumstances: Collection[str]) -> str | None:
        """Why it cannot be added to these settings, if so."""
        others = [each for each in effects().values() if each.is_on(settings)]
        found = [self.excludes.get(name) for name in (*circumstances, *(each.name for each in others))]
        return next(filter(None, [*found, *(each.excludes.get(self.name) for each in others)]), None)


@cache
def stage_modules() -> list[ModuleType]:
    return [import_module(f"{stages.__name__}.{m.name}") for m in pkgutil.iter_modules(stages.__path__)]


@cache
def effects() -> dict[str, Effect]:
    """By name, the cheapest first."""
    found = [effect for module in stage_modules() for effect in getattr(module, "EFFECTS", ())]
    return {effect.name: effect for effect in sorted(found, key=lambda effect: effect.cost)}


def with_unseen(
    errors: dict[str, float], datasets: Mapping[str, np.ndarray], zoom: float, settings: Settings
) -> dict[str, float]:
    """Standard errors by the results' names, with what each effect's record adds to them."""
    more = {
        n: x for e in effects().values() if e.is_on(settings) for n, x in e.unseen(datasets, zoom).items()
    }
    return {name: math.hypot(error, more.get(name, 0)) for name, error in errors.items()}


def any_effect(settings: Settings) -> bool:
    return any(effect.is_on(settings) for effect in effects().values())


def refuse_excluded(settings: Settings, *circumstances: str) -> None:
    for effect in effects().values():
        if effect.is_on(settings) and (message := effect.refusal(settings, circumstances)):
            raise InputError(message)
