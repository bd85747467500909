"""The effects that a run adds by itself: those that the flats or the residual show beyond doubt."""

from collections.abc import Collection

from bh_solvers.acquisition.flat_frames import FlatSurvey
from bh_solvers.fit.judging import marks_of
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start import trials
from bh_solvers.fit.stopping import Rule
from bh_solvers.fit.verdict import MARKED
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Options, effects
from bh_solvers.model.problem import ModelExpansion
from bh_solvers.settings import Settings, flags_of

DUE = Rule(least=24, change=0.1, window=4)
"""When to look, after the model last changed. Until then the residual shows the start, or a flat that is
about to be let go."""


def left_open(options: Collection[str]) -> list[str]:
    """The names of the effects that the options of these names neither turn on nor rule out."""
    return [name for name, effect in effects().items() if effect.switch not in options]


def addable(settings: Settings, circumstances: Collection[str], allowed: Collection[str]) -> list[Effect]:
    """Those of the allowed effects that such a fit lacks, and could take."""
    return [
        effect
        for name, effect in effects().items()
        if name in allowed
        and not effect.is_fitted(settings)
        and (settings.refine_probe or not effect.changes_probe)
        and not effect.refusal(settings, circumstances)
    ]


def shown_by_flats(survey: FlatSurvey | None, open_: list[Effect]) -> tuple[Options, list[str]]:
    """The options to add, and a note. open_: the `addable` effects."""
    shown = [each for each in open_ if survey and each.in_flats and each.in_flats(survey)]
    return _with_companions(open_, shown, "flats show")


def shown_by_start(setup: Setup, point: Blocks, open_: list[Effect]) -> tuple[Blocks, Options, list[str]]:
    """Also the point to go on from. An effect that the budget has no room for is not tried."""
    shown = []
    for each in open_:
        if each.in_start and (wider := setup.with_room_for(each.options)[0]):
            point, is_shown = each.in_start(setup, wider, point, trials)
            shown += [each] * is_shown
    return point, *_with_companions(open_, shown, "scans show")


def shown_by_residual(setup: Setup, here: ModelExpansion, open_: list[Effect]) -> tuple[Options, list[str]]:
    """Unless another fault has left a clearer mark, which the effect would only hide. It is collective."""
    field = "far field" if setup.scan.far_field else "near field"
    found = {each.name: each for each in open_ if field in each.by_default}
    if not found or max(marks_of(setup, here, found).values(), default=0) < MARKED:
        return {}, []
    scores = marks_of(setup, here)
    fitted = [name for name, effect in effects().items() if effect.is_fitted(setup.settings)]
    clearest = max((name for name in scores if name not in fitted), key=scores.__getitem__)
    shown = [found[name] for name in found if scores.get(name, 0) >= MARKED and clearest in found]
    return _with_companions(open_, shown, "residual shows")


def _with_companions(open_: list[Effect], shown: list[Effect], evidence: str) -> tuple[Options, list[str]]:
    if not shown:
        return {}, []
    more = [each for each in open_ if any(other.name in each.comes_with for other in shown)]
    options = {name: value for each in (*shown, *more) for name, value in each.options.items()}
    faults = ", and that ".join(each.fault for each in shown)
    return options, [f"The {evidence} that {faults}. Added {flags_of(options)}; --no-… rules each out."]
