"""The search: short trials of what the fit may lack, each against as many iterations without it."""

import math
from collections.abc import Callable, Collection
from dataclasses import asdict, replace
from typing import Any

from bh_solvers.errors import InputError
from bh_solvers.fit.detection import addable, left_open
from bh_solvers.fit.stopping import AFTER_SETTLED
from bh_solvers.fit.verdict import MARKED
from bh_solvers.model.effects import Effect, effects
from bh_solvers.settings import Settings, flags_of
from bh_solvers.workflows.auto.held_out import HeldOut, Trial

_FIRST_ITERATIONS, _TRIAL_ITERATIONS, _SETTLING_ITERATIONS = 100, 10, 60
_LEAST_GAIN = 0.02  # of the held-out error; a mere restart of the solver moves it by half as much
_BUDGET = 300  # for the trials, in iterations of the plain model: about four default runs
_AT_NOISE = 1.5  # the verdict's excess up to which no effect is looked for
_DECISIVE = 0.25  # A marked cause that gains so much has no rival.
_WORTH_ADVICE = 0.1  # of the held-out error, for an option that takes several times as long
_GRAINY = 3000  # photons in a typical pixel. Above it the penalty costs more detail than it removes grain.
_FEW_PHOTONS = 50  # Above it, the two noise models give the same image.


_SMOOTHING, _POISSON = {"smoothing": 1.0}, {"noise": "poisson"}


class Search:
    """Every rank makes the same calls. No decision depends on a clock.

    fixed: the settings that it may not change. start: the `probe` or `start` of a `Run`.
    """

    def __init__(
        self, held: HeldOut, fixed: Collection[str], say: Callable[[str], None], **start: Any
    ) -> None:
        self._start = start
        self._held, self._fixed, self._say, self._spent = held, fixed, say, 0.0

    def run(self) -> tuple[Trial, Trial]:
        """The fit that it begins with, and the best."""
        may_add = {"may_add": left_open(self._fixed)}
        first = self._tried({}, _FIRST_ITERATIONS, until_settled=True, **self._start, **may_add)
        self._fixed = {*self._fixed, *first.options}
        best = self._for_noise(first)
        # What only comes with another effect would, by itself, just fit a part of some other fault.
        alone = [e for e in effects().values() if not e.only_advised and (e.mark or not e.comes_with)]
        untried = [each for each in alone if self._goes_with(each, best)]
        waiting = list(untried)
        while waiting and not _at_noise(best) and (ranked := self._race(best, waiting)):
            (winner, trial), before = ranked[0], best
            best = self._with(winner, trial)
            # Modes, motion and the instrument's effects fit a little of any fault, at the image's cost.
            stands_in = (
                (winner.is_slow or winner.is_automatic)
                and _score(before, winner) < MARKED
                and not winner.is_on(before.result.settings)
            )
            if best.gain_over(before) < _DECISIVE and (stands_in or not self._holds_up(winner, best, before)):
                best, waiting = before, [each for each, _ in ranked[1:]]
                continue
            untried = [each for each in untried if each is not winner and self._goes_with(each, best)]
            more = [replace(winner, options=winner.follow_up, follow_up=None)] if winner.follow_up else []
            # A large fault may have hidden a small one. Otherwise the first race has told what is left.
            revealed = best.error < before.error / 2 and best.result.verdict and best.result.verdict.doubtful
            runners_up = [each for each, _ in ranked[1:] if each in untried]
            others = [e for e in untried if e not in runners_up and (revealed or _score(best, e) >= MARKED)]
            waiting = [*runners_up, *more, *others]
        for each in effects().values():
            best = self._past_minima(each, best)
        # While the fit stays doubtful and has gained little, each effect has only just proved itself.
        steady = best.result.verdict and best.result.verdict.doubtful and best.error > first.error / 2
        return first, self._for_misfit(best if steady else self._pruned(best))

    def advice(self, best: Trial) -> list[str]:
        """A note for each option that would pay, but changes the result's grid."""
        found = []
        for each in effects().values():
            if not each.only_advised or _at_noise(best) or not self._goes_with(each, best):
                continue
            # Without the effects that may only have stood in for it.
            options = {n: x for n, x in best.options.items() if n not in _slow_options()} | each.options
            start = self._start if self._held.scan.far_field else {"start": best.result}
            try:
                trial = self._tried(options, _SETTLING_ITERATIONS // 2, until_settled=True, **start)
            except InputError as error:  # such as for lack of memory
                self._say(f"  {each.cure}: not tried, since {error}")
                continue
            gain = 1 - trial.error / (best.error + 1e-30)
            self._say(f"  {each.cure}: {-gain:+.0%}")
            if trial.gain_over(best) > _WORTH_ADVICE:
                found.append(
                    f"It recommends {flags_of(options)}, which lowers the error by a further {gain:.0%}."
                )
        return found

    def _pruned(self, best: Trial) -> Trial:
        """Without the effects that a later one has made needless, or that only led out of a local minimum."""
        for each in effects().values():
            if each.switch in best.options and each.switch not in self._fixed:
                rest = {name: x for name, x in best.options.items() if name not in each.options}
                without = self._tried(rest, _TRIAL_ITERATIONS, start=best.result)
                if without.error < best.error * (1 + _LEAST_GAIN):
                    self._say(f"  {flags_of(each.options)}: not needed in the end")
                    best = without
        return best

    def _race(self, best: Trial, candidates: list[Effect]) -> list[tuple[Effect, Trial]]:
        """Those that clearly gain, the best first."""
        found, control = [], None
        for each in sorted(candidates, key=lambda each: _score(best, each) < MARKED):
            work = _TRIAL_ITERATIONS * (
                _cost(best.options | each.options) + _cost(best.options) * (not control)
            )
            if self._spent + work > _BUDGET:
                self._say(f"  {flags_of(each.options)}: not tried, for lack of time")
                continue
            self._spent += work
            control = control or self._further(best, {})
            longer = 3 if each.is_slow and _score(best, each) >= MARKED else 1
            if trial := self._against(control, best, each.options, longer):
                found.append((each, trial))
                if _score(best, each) >= MARKED and trial.gain_over(control) > _DECISIVE:
                    break
        return sorted(found, key=lambda pair: pair[1].error)

    def _with(self, winner: Effect, trial: Trial) -> Trial:
        """The winner's fit, far enough on for what it leaves to show."""
        # Options that will be refined serve only to tell how.
        most = _SETTLING_ITERATIONS // (2 if winner.refined else 1)
        # A fit that has settled in a wrong geometry holds on to it for several times as long as a new one.
        start = self._start if winner.is_geometry else {"start": trial.result}
        best = self._tried(trial.options, most, until_settled=True, **start)
        while winner.refined and (more := winner.refined(best.result.datasets(), best.options)):
            best = self._settled(best.options | more, best)
        return best

    def _past_minima(self, effect: Effect, best: Trial) -> Trial:
        """For as long as a further local minimum of this effect is clearly better."""
        while effect.is_on(best.result.settings) and not _at_noise(best):
            if not (held := effect.beyond(best.result.datasets())):
                break
            more = effect.refined and effect.refined(held, asdict(best.result.settings))
            options = best.options | {n: x for n, x in (more or {}).items() if n not in self._fixed}
            trial = self._tried(options, _SETTLING_ITERATIONS // 2, start=best.result, held=held)
            trial = self._settled(options, trial)
            if trial.gain_over(best) < _DECISIVE:
                break
            self._say(f"  {effect.cure}: {trial.error / best.error - 1:+.0%} beyond a local minimum")
            best = trial
        return best

    def _holds_up(self, winner: Effect, best: Trial, before: Trial) -> bool:
        """Whether the gain lasts when the fit without it, maybe unfinished, goes on as long."""
        control = self._tried(
            before.options, _TRIAL_ITERATIONS + len(best.result.misfit) - 1, start=before.result
        )
        if best.gain_over(control) > _LEAST_GAIN:
            return True
        self._say(f"  {flags_of(winner.options)}: the gain did not last")
        return False

    def _for_noise(self, best: Trial) -> Trial:
        """It comes first: a blur or a motion would also gain by damping the fit to the noise."""
        gain = best.result.verdict.gain if best.result.verdict else 1.0
        photons = self._held.brightness / max(gain, 1e-30)
        # A fit to the noise makes the gain look small, so whole numbers tell that these are photons.
        few = self._held.whole_counts and gain < 2 and self._held.brightness < _FEW_PHOTONS
        wanted = [_SMOOTHING] * (photons < _GRAINY) + [_POISSON] * few
        for options in filter(self._is_open, wanted):
            if trial := self._against(self._further(best, {}), best, options):
                best = self._settled(trial.options, trial)
        return best

    def _for_misfit(self, best: Trial) -> Trial:
        """What no effect explains makes grain just as noise does, also in a bright scan."""
        verdict = best.result.verdict
        if not verdict or "smoothing" in best.options or not self._is_open(_SMOOTHING):
            return best
        if not _GRAINY <= self._held.brightness / max(verdict.gain, 1e-30) < _GRAINY * verdict.excess:
            return best
        return self._against(self._further(best, {}), best, _SMOOTHING) or best

    def _settled(self, options: dict[str, Any], trial: Trial) -> Trial:
        return self._tried(options, _SETTLING_ITERATIONS, until_settled=True, start=trial.result)

    def _against(self, control: Trial, best: Trial, options: dict[str, Any], longer: int = 1) -> Trial | None:
        """The trial of these further options, if it is clearly better than the control."""
        try:
            trial = self._further(best, options, longer)
        except InputError as error:  # such as for lack of memory
            self._say(f"  {flags_of(options)}: not tried, since {error}")
            return None
        self._say(f"  {flags_of(options)}: {trial.error / (control.error + 1e-30) - 1:+.0%}")
        if options is _POISSON:  # It adds no unknown and is the law of counted photons, so a draw will do.
            return None if control.gain_over(trial) > 0 else trial
        return trial if trial.gain_over(control) > _LEAST_GAIN else None

    def _further(self, best: Trial, options: dict[str, Any], longer: int = 1) -> Trial:
        options = {name: value for name, value in options.items() if name not in self._fixed}
        return self._tried(best.options | options, longer * _TRIAL_ITERATIONS, start=best.result)

    def _tried(
        self, options: dict[str, Any], most: int, *, until_settled: bool = False, **start: Any
    ) -> Trial:
        run = self._held.run(options, most, rule=AFTER_SETTLED if options else None, **start)
        for _ in run:
            if until_settled and run.converged:
                break
        return self._held.judged(options, run)

    def _is_open(self, options: dict[str, Any]) -> bool:
        """The first of the options is the one that turns the effect on."""
        name, settings = next(iter(options)), self._held.settings
        return name not in self._fixed and getattr(settings, name) == getattr(Settings, name)

    def _goes_with(self, effect: Effect, best: Trial) -> bool:
        settings = replace(self._held.settings, **best.options)
        allowed = left_open(self._fixed)
        if effect.only_after and not effects()[effect.only_after].is_fitted(settings):
            return False
        return effect in addable(settings, self._held.circumstances, allowed)


def _slow_options() -> set[str]:
    return {name for each in effects().values() if each.is_slow for name in each.options}


def _cost(options: dict[str, Any]) -> float:
    """Of an iteration, in those of the plain model."""
    on = [each for each in effects().values() if each.switch in options]
    numbers = [options.get(name, usual) / usual for each in on for name, usual in each.options.items()]
    return (1 + sum(each.cost - 1 for each in on)) * math.prod(numbers)


def _at_noise(trial: Trial) -> bool:
    return trial.result.verdict is not None and trial.result.verdict.excess < _AT_NOISE


def _score(trial: Trial, candidate: Effect) -> float:
    return dict(trial.result.verdict.causes if trial.result.verdict else ()).get(candidate.name, 0.0)
