"""What a start is tried with: a point's fit to a few frames, and small runs inside a run."""

from collections.abc import Iterator

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.operators import SincShifter
from bh_solvers.optimize import minimize
from bh_solvers.ptycho.memory import bytes_held
from bh_solvers.ptycho.setup import Setup
from bh_solvers.settings import Settings

_JUDGED_FRAMES = 8


def on_detector(setup: Setup, waves: np.ndarray) -> np.ndarray:
    out = np.empty((len(waves), *setup.store.shape[1:]), np.complex64)
    setup.propagator(waves.shape[1:]).forward(waves, out)
    return np.fft.fftshift(out, (1, 2)) if setup.scan.far_field else out


def sampled_amplitudes(setup: Setup, point: Blocks, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Modelled and measured, of a few frames from all through the scan. Every rank takes the same ones."""
    used = np.flatnonzero(setup.store.counts)
    patch = np.empty((1, *point["probe"].shape[1:]), np.complex64)
    for k in used[np.unique(np.linspace(0, len(used) - 1, count).astype(int))]:
        SincShifter().forward(point["object"], point["positions"][k : k + 1], patch)
        waves = on_detector(setup, point["probe"] * patch)
        yield np.sqrt((waves.real**2 + waves.imag**2).sum(0)), setup.store[k : k + 1][0]


def sampled_misfit(setup: Setup, point: Blocks) -> float:
    """On a scale that serves only to compare points."""
    frames = sampled_amplitudes(setup, point, _JUDGED_FRAMES)
    return sum(float(np.square((m - d) * (d >= 0)).sum(dtype=np.float64)) for m, d in frames)


def inner_settings(setup: Setup) -> Settings:
    """For a smaller run inside this one: the plain model, in the memory that this one has not yet taken."""
    plan, settings = setup.plan, setup.settings
    taken = 4 * int(np.prod(setup.store.amplitudes.shape)) * plan.frames_in_memory + bytes_held(setup.scan)
    return Settings(
        refine_positions=settings.refine_positions,
        refine_probe=settings.refine_probe,
        batches=settings.batches,
        remove_zingers=False,
        delta_beta=settings.delta_beta,
        threads=plan.threads,
        memory=plan.budget - taken,
        device=settings.device,
    )


def solved(setup: Setup, point: Blocks, iterations: int) -> tuple[Blocks, float]:
    here = minimize(setup.model(point), setup.to_model(point), iterations).here
    return setup.to_host(here.point), here.value
