"""What a start is tried with: a point's fit to a few frames, and small runs inside a run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.fit.memory import bytes_held
from bh_solvers.fit.near_field import in_detector_plane, steps_in_detector_plane
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.sweep import Sweeper
from bh_solvers.model.waves import Waves
from bh_solvers.optimize import minimize
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.parallel.threads import Team
from bh_solvers.settings import Settings

_JUDGED_FRAMES = 4, 8  # at least and at most; between them, a quarter of the scan


def spread_frames(setup: Setup, count: int) -> np.ndarray:
    """The numbers of up to so many frames with counts, from all through the scan."""
    used = np.flatnonzero(setup.store.counts)
    return used[np.unique(np.linspace(0, len(used) - 1, count).astype(int))]


def sampled_amplitudes(setup: Setup, point: Blocks, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Modelled and measured, of a few frames from all through the scan. Every rank takes the same ones."""
    chosen, kernels = spread_frames(setup, count), setup.algebra.kernels
    plain = setup.plain()
    few = plain.to_model(plain.add_missing_unknowns(point), chosen)
    sweeper = Sweeper(Algebra(kernels, Team(), Alone()), len(chosen), 1, 0)
    waves = Waves(plain.stages, few, sweeper)
    for k, (_, counts) in zip(chosen, waves.intensities(), strict=True):
        modelled = np.sqrt(kernels.to_host(counts)[0])
        yield np.fft.fftshift(modelled) if setup.scan.far_field else modelled, setup.store[k : k + 1][0]


def sampled_misfit(setup: Setup, point: Blocks) -> float:
    """On a scale that serves only to compare points."""
    frames = sampled_amplitudes(setup, point, int(np.clip(len(setup.store.counts) // 4, *_JUDGED_FRAMES)))
    return sum(float(np.square((m - d) * (d >= 0)).sum(dtype=np.float64)) for m, d in frames)


def misfit_of(setup: Setup, point: Blocks) -> float:
    """Of all frames. Every rank must call it."""
    return setup.model_for(point).expand(setup.to_model(point)).squared_residual / setup.store.counts.sum()


def inner_setup(
    setup: Setup, scan: Scan, probe: np.ndarray | None, comm: Communicator, **changes: object
) -> Setup:
    """For a smaller run inside this one: the plain model, in the memory that this one has not yet taken."""
    plan, outer = setup.plan, setup.settings
    taken = 4 * int(np.prod(setup.store.amplitudes.shape)) * plan.frames_in_memory + bytes_held(setup.scan)
    settings = Settings(
        refine_positions=outer.refine_positions,
        refine_probe=outer.refine_probe,
        batches=outer.batches,
        remove_zingers=False,
        repair=False,
        delta_beta=outer.delta_beta,
        threads=plan.threads,
        memory=plan.budget - taken + bytes_held(scan),  # Its flat fits where this run's vectors will be.
        device=outer.device,
    )
    own = replace(setup.experiment.own, stages=())
    return set_up(scan, replace(settings, **changes), probe, comm, own)  # type: ignore[arg-type]


def solved(
    setup: Setup, point: Blocks, iterations: int, *, holds_scale: bool = False
) -> tuple[Blocks, float]:
    model = setup.model_for(point)
    setup.hold_scale(model, holds_scale)
    problem = (
        in_detector_plane(setup, model, model, point, flat=True) if steps_in_detector_plane(setup) else model
    )
    here = minimize(problem, setup.to_model(point), iterations).here
    return setup.on_host(setup.gathered(here.point)), here.value
