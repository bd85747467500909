"""From a run to the verdict on its fit. See docs/verdict.md."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bh_solvers.acquisition.scan import frame_numbers, with_offsets
from bh_solvers.analysis import residual
from bh_solvers.analysis.noise_level import NoiseLevel
from bh_solvers.fit.evidence import Evidence
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.verdict import AT_NOISE, MARKED, Cause, Verdict
from bh_solvers.model.effects import Mark, effects
from bh_solvers.model.noise import PHOTON_NOISE
from bh_solvers.model.problem import ModelExpansion

_WINDOW, _FALLING = 10, 0.05  # A misfit that lost this share in so many iterations has not arrived.
_TOO_EARLY = 20  # iterations; before them the residual shows the start, not the model
_MARKED_FRAMES = 8  # Each costs four propagations, and more would hardly change a correlation.
_EDGE = 2
"""Of the 24 sparse pixels a side. A near-field frame's edge gets light from beside the modelled field, which
may double a sound fit's residual."""
_CLIPPING = Mark(lambda found: found.clipping, 0.25)


def excess_of(setup: Setup, here: ModelExpansion) -> float:
    """The verdict's excess alone. Every rank must call it."""
    squares = np.concatenate(setup.comm.gather(here.frame_residuals))
    return _excess(setup, squares, *Evidence(setup, here).samples())[0]


def _excess(
    setup: Setup, squares: np.ndarray, sample: residual.Sample, sparse: residual.Sample
) -> tuple[float, NoiseLevel, float]:
    """Also the noise, and the squared residual that it would leave in a frame."""
    noise = NoiseLevel.of(*sample, poisson=setup.settings.noise == "poisson")
    if (survey := setup.flat_survey) and survey.noise and survey.shares_noise:
        noise = noise.at_least(survey.noise / PHOTON_NOISE)
    expected = noise.mean_variance(*sparse) * int(np.isfinite(setup.store.mean).sum())
    # Most of a far field is dark and fits well, which would hide a fault where the light is.
    light = np.square(sample.modelled).mean(0)
    lit = residual.Sample(*(images[:, light >= 0.1 * light.mean()] for images in sample))
    in_light = np.square(lit.residual).sum(dtype=float) / max((lit.measured >= 0).sum(), 1)
    overall = squares[setup.store.counts > 0].mean() / expected
    if not setup.scan.far_field:
        squared = np.square(sparse.residual)
        overall *= np.clip(squared[:, _EDGE:-_EDGE, _EDGE:-_EDGE].mean() / (squared.mean() + 1e-30), 0.5, 1)
    return float(max(overall, in_light / noise.mean_variance(*lit))), noise, expected


def judge(
    setup: Setup, here: ModelExpansion, misfits: Sequence[float], converged: bool, nominal: np.ndarray
) -> Verdict:
    """Every rank must call it, and gets the same. A fit at the noise costs no propagation."""
    evidence, used = Evidence(setup, here), setup.store.counts > 0
    sample, sparse = evidence.samples()
    parts = setup.comm.gather((here.frame_residuals, here.point["positions"]))
    squares, positions = (np.concatenate(each) for each in zip(*parts, strict=True))
    excess, noise, expected = _excess(setup, squares, sample, sparse)
    pixels, in_middle = int(np.isfinite(setup.store.mean).sum()), noise.mean_variance(*sample)
    moved = setup.settings.refine_positions
    nominal = with_offsets(setup.scan, nominal, positions) if setup.scan.table else nominal
    verdict = Verdict(
        excess=excess,
        noise_misfit=float(expected * used.sum() / setup.store.counts.sum()),
        gain=float(noise.gains[-1]),
        frame_excess=tuple((squares / expected).tolist()),
        frequency_excess=tuple((residual.ring_powers(sample.residual) / in_middle).tolist()),
        distortion=residual.distortion(nominal[used], positions[used]) if moved else None,
        repairs=setup.store.kinds_of_repairs,
    )
    if absorbed_share(setup, positions, len(here.point["probe"])) >= 1:
        in_frames = NoiseLevel.of(sample.measured, None, poisson=noise.poisson).mean_variance(*sparse)
        verdict = replace(verdict, overfitted=bool(squares[used].mean() < 0.1 * in_frames * pixels))
    if verdict.excess < AT_NOISE:
        return verdict

    scores = _guesses(setup, positions[used] - nominal[used], squares[used])
    if not converged and (len(misfits) <= _WINDOW or misfits[-1] < (1 - _FALLING) * misfits[-1 - _WINDOW]):
        scores["unfinished"] = 1.0
    if "unfinished" not in scores or len(misfits) > _TOO_EARLY:
        found = marks_of(setup, here)
        odd_pixels, found["pixels"] = residual.odd_pixels(evidence.by_pixel())
        odd_frames, found["frames"] = residual.odd_frames(squares)
        if found["pixels"] < MARKED and not setup.scan.far_field:
            # Zingers and dead pixels are gone, so spots are likelier to be vortices that the probe lacks.
            found["start"] = min(1.05 * found["pixels"], 0.49)
        if max(found["pixels"], found["frames"]) >= MARKED:
            # What fits nothing at all correlates with any sharp feature of the model.
            sure = {"pixels", "frames", *(name for name, effect in effects().items() if effect.by_frame)}
            found = {name: score if name in sure else score / 2 for name, score in found.items()}
        numbers = tuple(frame_numbers(setup.scan)[list(odd_frames)].tolist())
        verdict = replace(verdict, odd_frames=numbers, odd_pixels=odd_pixels, excluded=setup.scan.excluded)
        scores |= {name: score for name, score in found.items() if score > max(scores.get(name, 0), 0.2)}
    ranked = sorted((c for c in scores.items() if not _is_fitted(c[0], setup)), key=lambda cause: -cause[1])
    return replace(verdict, causes=tuple(Cause(name, round(score, 3)) for name, score in ranked))


def marks_of(setup: Setup, here: ModelExpansion, only: Collection[str] | None = None) -> dict[str, float]:
    """A score from 0 to 1 for each fault that has a mark, and could be in such a scan. It is collective."""
    evidence, excluded = Evidence(setup, here), setup.experiment.circumstances
    step = max(len(evidence.frames) // _MARKED_FRAMES, 1)
    few = residual.Sample(*(images[::step] for images in evidence.samples()[0]))
    left = residual.Residual(few, setup.scan.far_field, here.point, partial(evidence.changes, step))
    marks = {
        name: e.mark for name, e in effects().items() if e.mark and e.excludes.keys().isdisjoint(excluded)
    }
    marks = {
        name: x for name, x in (marks | {"saturation": _CLIPPING}).items() if only is None or name in only
    }
    found = {name: mark.correlation(left) / mark.half_sure for name, mark in marks.items()}
    return {name: c * c / (c * c + 1) for name, c in found.items() if c > 0}


def _guesses(setup: Setup, moves: np.ndarray, squares: np.ndarray) -> dict[str, float]:
    """Scores below ½, from circumstances alone. squares: each frame's squared residual."""
    circumstances = setup.scan.far_field, float(np.var(squares / squares.mean()))
    scores = {name: score for name, effect in effects().items() if (score := effect.guess(*circumstances))}
    scores["start"] = 0.35 if setup.scan.far_field else 0.25
    if not setup.settings.refine_positions:
        return scores | {"positions": 0.45}
    if setup.scan.far_field:
        # Wrong axes or a wrong probe drag the positions by pixels, and a thick sample does not.
        moved = float(moves.var(0).mean())
        scores |= {"axes": 0.49 * moved / (moved + 1), "start": 0.35 + 0.08 * moved / (moved + 1)}
    return scores


def _is_fitted(cause: str, setup: Setup) -> bool:
    """Whether the option that cures it is on already."""
    if cause in effects():
        return effects()[cause].is_fitted(setup.settings)
    return cause == "saturation" and setup.settings.saturation is not None


def absorbed_share(setup: Setup, positions: np.ndarray, modes: int) -> float:
    """The real numbers in the lit object and probe, at the least, over those in the frames.

    A fit takes up so much of the noise. positions: of all frames.
    """
    frame, mean, used = setup.experiment.detector, setup.store.mean, positions[setup.store.counts > 0]
    data = float(np.isfinite(mean).sum()) * len(used)
    if setup.scan.far_field:
        return 2 * math.prod(np.ptp(used, axis=0)) / data
    lit = float((mean > 0.1 * np.nanmean(mean)).mean() * math.prod(frame))
    field = min(math.prod(np.ptp(used, axis=0) + frame) / math.prod(frame), len(used))
    return 2 * lit * (field + modes * setup.settings.refine_probe) / data
