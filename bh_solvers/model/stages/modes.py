"""A partly coherent beam: further incoherent modes of the probe. Every stage takes them as they come."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import fft

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect, Mark
from bh_solvers.model.stages.probe import variations
from bh_solvers.settings import Settings

_MODE_POWER, _TILTED_POWER = 0.03, 0.1  # as shares of the first mode's
_SIGNIFICANT = 3.5  # standard deviations
_ITERATIONS_BEFORE_MODES, _FRAMES_FOR_TILTS = 15, 48


def mode_count(settings: Settings) -> int:
    return settings.probe_modes


def options_for(probe: np.ndarray | None) -> dict[str, Any]:
    """The settings that keep all its modes."""
    return {"probe_modes": len(probe) if probe is not None and probe.ndim == 3 else 1}


def _start(setup: Any, point: Blocks, earlier: Any, trials: Any) -> tuple[Blocks, list[str]]:
    settings, tilts, notes = setup.settings, np.zeros((0, 2)), []
    may_search = settings.refine_probe and settings.tuned and not setup.scan.far_field
    if may_search and len(point["probe"]) < settings.probe_modes:
        if earlier is None:
            fewer = setup.plain(replace(settings, **options_for(point["probe"])))
            point, _ = trials.solved(fewer, fewer.add_missing_unknowns(point), _ITERATIONS_BEFORE_MODES)
            notes.append(f"The modes started from {_ITERATIONS_BEFORE_MODES} iterations without them.")
        tilts = source_tilts(trials.sampled_amplitudes(setup, point, _FRAMES_FOR_TILTS), setup.scan.fresnel)
        tilts /= setup.experiment.subpixels
    return point | {"probe": with_modes(point["probe"], settings.probe_modes, tilts)}, notes


EFFECTS = [
    Effect(
        name="coherence",
        fault="the beam is partly coherent",
        described="{probe_modes} incoherent probe modes",
        options={"probe_modes": 2},
        advice={"probe_modes": 3},
        follow_up={"probe_modes": 3},
        cost=1.7,
        changes_probe=True,
        is_slow=True,
        mark=Mark(lambda residual: residual.spread * residual.far_field, 0.15),  # There it looks like a blur.
        guess=lambda far_field, variance: 0.3 if far_field else 0.35,
        start=_start,
    )
]


def with_modes(probe: np.ndarray, count: int, tilts: Iterable = ()) -> np.ndarray:
    """The probe with just so many modes. Those that it lacks start small.

    tilts: (row, column) in cycles per pixel, for the first of the new modes.
    """
    if len(probe) >= count:
        return probe[:count]
    more = _MODE_POWER**0.5 * variations(probe[0], count - 1)[len(probe) - 1 :]
    rows, columns = np.ix_(*map(np.arange, probe.shape[1:]))
    for mode, (down, across) in zip(more, tilts, strict=False):
        mode[...] = _TILTED_POWER**0.5 * probe[0] * np.exp(2j * np.pi * (down * rows + across * columns))
    modes = np.concatenate([probe, more])
    return modes * float(np.linalg.norm(probe) / np.linalg.norm(modes))


def source_tilts(frames: Iterable[tuple[np.ndarray, np.ndarray]], fresnel: float) -> np.ndarray:
    """The beam's tilts that clearly gain as modes, the best first, from (modelled, measured) amplitudes.

    In the near field, each point of an extended source casts the same image, moved by fresnel × tilt. A mode
    that starts with another tilt winds up its phase in patches, and the vortices between them do not heal.
    The gain is the residual's correlation with the moved image, less what does not move with the sample.
    """
    count, cross, sums = 0, 0, np.zeros(())
    for modelled, measured in frames:
        residual = (measured - modelled) * (measured >= 0) / (modelled + 0.1 * modelled.mean())
        spectra = fft.rfft2(np.stack([residual, modelled**2]).astype(float))
        count, cross, sums = count + 1, cross + spectra[0] * spectra[1].conj(), sums + spectra
    gain = fft.irfft2(cross - sums[0] * sums[1].conj() / count, modelled.shape)
    moves = np.stack(np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in gain.shape), indexing="ij"), -1)
    distance = np.hypot(moves[..., 0], moves[..., 1])
    near = distance <= min(abs(fresnel) / 4, min(gain.shape) / 8)
    high = gain > np.median(gain[near]) + _SIGNIFICANT * gain[near].std()
    for step in product((-1, 0, 1), repeat=2):
        high &= gain >= np.roll(gain, step, (0, 1))
    peaks = np.argwhere(near & high & (distance > 0))
    peaks = peaks[np.argsort(-gain[tuple(peaks.T)])]
    found = moves[tuple(peaks.T)]
    for axis in (0, 1):  # The top of the parabola through three pixels.
        before, at, after = (np.roll(gain, step, axis)[tuple(peaks.T)] for step in (1, 0, -1))
        found[:, axis] += (after - before) / np.maximum(2 * (2 * at - before - after), 1e-30)
    return found / fresnel
