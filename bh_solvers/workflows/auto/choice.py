"""What `--auto` chooses for a scan, or chose when the run began."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.result import Result
from bh_solvers.io.outputs.checkpoint import Identity, stored_identity
from bh_solvers.model.effects import effects
from bh_solvers.model.experiment import OwnParts
from bh_solvers.settings import Settings, flag, flags_of
from bh_solvers.workflows.auto.held_out import HeldOut
from bh_solvers.workflows.auto.search import Search
from bh_solvers.workflows.job import Job

_PHYSICAL = tuple(name for each in effects().values() for name in each.options)
_CHOOSABLE = (*_PHYSICAL, "smoothing", "noise")


@dataclass(frozen=True, eq=False)
class Choice:
    """options: the settings that it has changed. fit: the best trial's, if a run should go on from it."""

    options: dict[str, Any] = field(default_factory=dict)
    fit: Result | None = None
    notes: tuple[str, ...] = ()

    @property
    def has_effects(self) -> bool:
        return any(name in _PHYSICAL for name in self.options)


def choose(
    scan: Scan,
    settings: Settings,
    fixed: Collection[str],
    job: Job,
    own: OwnParts,
    *,
    probe: np.ndarray | None = None,
    start: Result | None = None,
) -> Choice:
    """Every rank must call it. fixed: the names of the settings that must stay."""
    if not settings.tuned:
        fixed = {*fixed, "smoothing"}
    job.display.say("--auto: holding out some pixels, to see how well each option predicts them.")
    trials = replace(settings, method="bh-cg", paper=False)
    held = HeldOut(scan, trials, start.probe if start else probe, job.comm, own)
    search = Search(held, fixed, job.display.say, probe=probe, start=start)
    first, best = search.run()
    options = {n: x for n, x in best.options.items() if x != getattr(settings, n)}
    if not any(name in _PHYSICAL for name in options.keys() - first.options.keys()):
        # The run will find the first fit's effects by itself.
        options = {name: x for name, x in options.items() if name not in first.options}
    gain, choice = 1 - best.error / (first.error + 1e-30), Choice(options)
    notes = [f"--auto chose {flags_of(options) or 'no option'}."]
    notes += [f"The error in held-out pixels fell by {gain:.0%}."] * (best is not first)
    notes += search.advice(best)
    # Effects are slow to settle, and the search has done most of that. Or it has left a local minimum.
    goes_on = settings.tuned and (choice.has_effects or (gain > 0.5 and not options))
    notes += ["The run goes on from the search's best fit."] * goes_on
    return Choice(options, best.result if goes_on else None, (" ".join(notes),))


def first_identity(checkpoints: Iterable[Path], job: Job) -> Identity:
    """Of the first of these that exists, as rank 0 sees them. Empty if none does."""
    return job.on_first_rank(lambda: next(filter(None, map(stored_identity, checkpoints)), {}))


def earlier_choice(began: Identity, settings: Settings, fixed: Collection[str], auto: bool = True) -> Choice:
    """A checkpoint's identity holds every setting, and so what was chosen. auto: by `--auto` too."""
    unasked = [name for each in effects().values() if each.is_automatic for name in each.options]
    names = _CHOOSABLE if auto else unasked
    stored = {name: began.get(flag(name), getattr(settings, name)) for name in names if name not in fixed}
    options = {name: value for name, value in stored.items() if value != getattr(settings, name)}
    if not auto:
        return Choice(options, notes=(f"Added {flags_of(options)}, as when the run began.",) * bool(options))
    return Choice(options, notes=(f"--auto chose {flags_of(options) or 'no option'} when the run began.",))
