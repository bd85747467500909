"""One probe from several angles fitted together, each with an object and positions of its own.

Each angle is one member of `parallel.lockstep`, with the usual model, to which the others look like ranks.
"""

import functools
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.stages.probe import orthogonal_modes
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import on_host
from bh_solvers.parallel.lockstep import in_lockstep
from bh_solvers.ptycho.loop import Loop, Progress
from bh_solvers.ptycho.setup import Setup
from bh_solvers.ptycho.start.first_point import first_point
from bh_solvers.series.angle import for_size, has_settled

_MOST_ITERATIONS = 200

Begin = Callable[[int, Setup, Communicator], Blocks]
"""From an angle's index, its setup and all the angles to its first point, with the probe that they share."""


@dataclass(frozen=True, eq=False)
class SharedProbe:
    """probe: (modes, h, w), in √counts of the first angle. misfits: of the fit's angles, by index."""

    probe: np.ndarray
    misfits: dict[int, float]
    iterations: int


def spread_angles(degrees: np.ndarray, count: int) -> list[list[int]]:
    """Up to `count` equal runs of the angles in order of direction, as indices from each middle outwards.

    Opposite views are mirror images, so directions count modulo 180°.
    """
    order = np.argsort(np.mod(degrees, 180), kind="stable")
    runs = np.array_split(order, min(count, len(order)))
    return [run[np.argsort(abs(np.arange(len(run)) - len(run) // 2), kind="stable")].tolist() for run in runs]


def fit_shared_probe(
    setups: Mapping[int, Setup],
    iterations: int | None,
    comm: Communicator,
    threads: int,
    progress: Callable[[int, float], None] = lambda iteration, misfit: None,
    begin: Begin | None = None,
) -> SharedProbe:
    """Every rank must call it, with the angles that it holds, if any, each set up for one process.

    progress(iteration, misfit) is called on every rank's main thread, and may raise to end the fit.
    """

    def between(items: list) -> None:
        if isinstance(items[0], Progress):
            progress(items[0].iteration, items[0].misfit)

    jobs = {i: functools.partial(_fit, i, setup, iterations, begin) for i, setup in setups.items()}
    ends = in_lockstep(jobs, comm, threads, between)
    return SharedProbe(
        ends[0].probe, {i: misfit for end in ends for i, misfit in end.misfits.items()}, ends[0].iterations
    )


class _AngleRun(Loop):
    """One angle's part of the fit."""

    def __init__(self, setup: Setup, point: Blocks, iterations: int | None, angles: Communicator) -> None:
        began, self._scan = time.perf_counter(), setup.scan
        setup = setup.among(angles, ["object"])
        counts = float(angles.sum(np.array([setup.store.counts.sum()]))[0])
        settings = replace(setup.settings, method="bh-cg", iterations=iterations)
        super().__init__(settings, counts, for_size(_MOST_ITERATIONS, setup.scan))
        self.begin(setup.model_for(point), setup.to_model(point), began)

    def _has_settled(self) -> bool:
        return has_settled(self.misfits[1:], self._scan, least=60, window=20, gain=0.05)


def _fit(
    index: int, setup: Setup, iterations: int | None, begin: Begin | None, angles: Communicator
) -> SharedProbe:
    """Only the first angle returns the probe, which all hold."""
    run = _AngleRun(
        setup, begin(index, setup, angles) if begin else _common_start(setup, angles), iterations, angles
    )
    for progress in run:
        angles.gather(progress)
    probe = np.empty(0) if angles.rank else orthogonal_modes(on_host(run.point["probe"]))
    misfit = float(run.frames.frame_residuals.sum() / setup.store.counts.sum())
    return SharedProbe(probe, {index: misfit}, len(run.history) - 1)


def _common_start(setup: Setup, angles: Communicator) -> Blocks:
    """The first angle's start, and for the others an object that suits its probe, whatever their flux."""
    point = first_point(setup, None)[0] if angles.rank == 0 else {}
    shared = {n: block for n, block in point.items() if n != "object" and setup.layout(n) != "per_frame"}
    common = angles.gather(shared)[0]
    if angles.rank > 0:
        held = replace(setup, probe=common["probe"], settings=replace(setup.settings, refine_probe=False))
        point = first_point(held, None)[0]
    return point | common
