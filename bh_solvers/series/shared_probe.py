"""One probe from several angles fitted together, each with an object and positions of its own.

Each angle is one member of `parallel.lockstep`, with the usual model, to which the others look like ranks.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.model.blocks import PER_FRAME, Algebra, Blocks
from bh_solvers.optimize import State, steps
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.devices import on_host
from bh_solvers.parallel.lockstep import in_lockstep
from bh_solvers.ptycho.gauge import orthogonal_modes
from bh_solvers.ptycho.setup import Setup
from bh_solvers.ptycho.start.first_point import first_point
from bh_solvers.series.angle import for_size, has_settled

_OWN = (*PER_FRAME, "object")
_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class SharedProbe:
    """probe: (modes, h, w), in √counts of the first angle. misfits: of the fit's angles, by index."""

    probe: np.ndarray
    misfits: dict[int, float]
    iterations: int


class _Step(NamedTuple):
    iteration: int
    misfit: float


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
) -> SharedProbe:
    """Every rank must call it, with the angles that it holds, if any, each set up for one process.

    progress(iteration, misfit) is called on every rank's main thread, and may raise to end the fit.
    """

    def between(items: list) -> None:
        if isinstance(items[0], _Step):
            progress(*items[0])

    jobs = {index: functools.partial(_fit, index, setup, iterations) for index, setup in setups.items()}
    ends = in_lockstep(jobs, comm, threads, between)
    return SharedProbe(
        ends[0].probe, {i: misfit for end in ends for i, misfit in end.misfits.items()}, ends[0].iterations
    )


def _fit(index: int, setup: Setup, iterations: int | None, angles: Communicator) -> SharedProbe:
    """One angle's part. Only the first returns the probe, which all hold."""
    point, settings = _common_start(setup, angles), setup.settings
    setup.algebra = Algebra(setup.algebra.kernels, setup.algebra.team, angles, _OWN)
    model = setup.model(point)
    counts = float(setup.store.counts.sum())
    all_counts = float(angles.sum(np.array([counts]))[0])
    here = model.expand(setup.to_model(point))
    if not np.isfinite(here.value):
        raise InputError("the frames hold values too large to compute with")
    states = steps(model, State(here), "bh-cg", guard=not settings.paper)
    misfits: list[float] = []
    while len(misfits) < (for_size(_MOST_ITERATIONS, setup.scan) if iterations is None else iterations):
        here = next(states).here  # type: ignore[assignment]
        misfits.append(here.squared_residual / all_counts)
        angles.gather(_Step(len(misfits), misfits[-1]))
        if iterations is None and has_settled(misfits, setup.scan, least=60, window=20, gain=0.05):
            break
    probe = np.empty(0) if angles.rank else orthogonal_modes(on_host(here.point["probe"]))
    return SharedProbe(probe, {index: float(here.frame_residuals.sum()) / counts}, len(misfits))


def _common_start(setup: Setup, angles: Communicator) -> Blocks:
    """The first angle's start, and for the others an object that suits its probe, whatever their flux."""
    point = first_point(setup, None)[0] if angles.rank == 0 else {}
    common = angles.gather({name: block for name, block in point.items() if name not in _OWN})[0]
    if angles.rank > 0:
        settings = setup.settings
        setup.probe, setup.settings = common["probe"], replace(settings, refine_probe=False)
        point, setup.settings = first_point(setup, None)[0], settings
    return point | common
