"""A reconstruction from its first point to its result, one iteration at a time."""

import time
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.kernels.device import CardFrames
from bh_solvers.optimize import State, steps
from bh_solvers.parallel.communicator import Alone, Communicator
from bh_solvers.ptycho.baselines import BASELINES
from bh_solvers.ptycho.convergence import MOST_ITERATIONS, has_converged
from bh_solvers.ptycho.gauge import result_fields
from bh_solvers.ptycho.result import Result
from bh_solvers.ptycho.setup import Setup
from bh_solvers.ptycho.start.first_point import first_point
from bh_solvers.ptycho.start.guesses import continues
from bh_solvers.scan.scan import Scan
from bh_solvers.settings import Settings


class Progress(NamedTuple):
    iteration: int
    misfit: float
    seconds: float


def packed_notes(notes: tuple[str, ...]) -> np.ndarray:
    """As an array for a checkpoint. A note may quote a file name that is not valid Unicode."""
    return np.frombuffer("\n".join(notes).encode(errors="replace"), np.uint8)


def unpacked_notes(packed: np.ndarray) -> tuple[str, ...]:
    return tuple(packed.tobytes().decode().splitlines())


class Run:
    """Iterate over it for a `Progress` per iteration. Stop at any time, and take `result()` or iterate on."""

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        *,
        probe: np.ndarray | None = None,
        start: Result | None = None,
        state: dict[str, np.ndarray] | None = None,
        comm: Communicator | None = None,
    ) -> None:
        began = time.perf_counter()
        if not isinstance(scan, Scan):
            raise InputError(f"expected a Scan, not a {type(scan).__name__}: use load(path) or Scan(...)")
        notes = []
        if start is not None:
            if probe is not None:
                raise InputError("give either a probe or a result to start from, not both")
            probe = start.probe
            if not continues(start, scan):
                start, notes = None, ["The result to start from has other positions: only its probe is used."]
        self._setup = Setup(scan, settings, probe if state is None else state["point/probe"], comm or Alone())
        self._counts = float(self._setup.store.counts.sum())
        if state is None:
            point, self._nominal, found = first_point(self._setup, start)
            self._model = self._setup.model(point)
            self._state = State(self._model.expand(self._setup.to_model(point)))
            if not np.isfinite(self._state.here.value):
                raise InputError("the frames or the start hold values too large to compute with")
            self._history = [(self._misfit(), time.perf_counter() - began)]
            self.notes = (*scan.notes, *self._setup.store.notes, *notes, *found)
        else:
            self._restore(state)

    def __iter__(self) -> Iterator[Progress]:
        settings = self._setup.settings
        if settings.method in BASELINES:
            states = BASELINES[settings.method](self._model, self._state)
        else:
            states = steps(self._model, self._state, settings.method, guard=not settings.paper)
        while not self._finished():
            began = time.perf_counter()
            self._state = next(states)
            self._history.append((self._misfit(), self._history[-1][1] + time.perf_counter() - began))
            yield Progress(self._state.iteration, *self._history[-1])

    def result(self) -> Result:
        """The result so far."""
        scan, (misfit, seconds) = self._setup.scan, np.array(self._history).T
        return Result(
            **result_fields(self._setup.to_host(self._state.here.point), self._setup.store.counts > 0),
            nominal_positions=self._nominal.copy(),
            misfit=misfit,
            seconds=seconds,
            converged=self._converged(),
            detector_shape=(scan.frames.shape[1], scan.frames.shape[2]),
            pixel_size_m=scan.pixel_size_m,
            wavelength_m=scan.wavelength_m,
            distance_m=scan.distance_m,
            far_field=scan.far_field,
            settings=self._setup.settings,
            notes=self.notes,
        )

    def state(self) -> dict[str, np.ndarray]:
        """What a checkpoint holds: all that a new `Run` needs to go on exactly as this one would."""
        state, arrival = self._state, self._state.here.arrival  # type: ignore[attr-defined]
        vectors = {"point": state.here.point, "direction": state.direction or {}}
        vectors["origin"] = arrival.origin.point if arrival and arrival.direction is state.direction else {}
        arrays = {f"{kind}/{n}": x for kind, v in vectors.items() for n, x in self._setup.to_host(v).items()}
        return arrays | {
            "history": np.array(self._history),
            "nominal_positions": self._nominal,
            "length": np.array(state.length),
            "stalled": np.array(state.stalled),
            "notes": packed_notes(self.notes),
        }

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        def vector(kind: str) -> dict[str, Any]:
            names = [n for n in saved if n.startswith(f"{kind}/")]
            return self._setup.to_model({n.removeprefix(f"{kind}/"): saved[n] for n in names})

        point, direction, origin = map(vector, ("point", "direction", "origin"))
        model = self._model = self._setup.model(point)
        length = float(saved["length"])
        here = model.arrive(model.expand(origin), direction, length, point) if origin else model.expand(point)
        self._history = [(float(misfit), float(seconds)) for misfit, seconds in saved["history"]]
        self._state = State(here, len(self._history) - 1, direction or None, length, bool(saved["stalled"]))
        self._nominal, self.notes = saved["nominal_positions"], unpacked_notes(saved["notes"])

    def _misfit(self) -> float:
        return self._state.here.squared_residual / self._counts  # type: ignore[attr-defined]

    def _converged(self) -> bool:
        return self._state.stalled or has_converged([m for m, _ in self._history], self._setup.settings)

    def _finished(self) -> bool:
        wanted = self._setup.settings.iterations
        if wanted is None:
            return self._converged() or self._state.iteration >= MOST_ITERATIONS
        return self._state.iteration >= wanted


def iterate(
    scan: Scan, *, probe: np.ndarray | None = None, start: Result | None = None, **settings: Any
) -> Run:
    """A run for the caller to drive. See `reconstruct` for the arguments.

    run = iterate(scan)
    for progress in run:
        print(progress.iteration, progress.misfit, progress.seconds)
    result = run.result()
    """
    known = [field.name for field in fields(Settings)]
    if unknown := [name for name in settings if name not in known]:
        raise InputError(f"there is no setting {unknown[0]!r}; there are {', '.join(known)}")
    if isinstance(getattr(scan, "frames", None), CardFrames):
        settings.setdefault("device", "cuda")
    return Run(scan, Settings(**settings), probe=probe, start=start)


def reconstruct(
    scan: Scan, *, probe: np.ndarray | None = None, start: Result | None = None, **settings: Any
) -> Result:
    """Recover object, probe and positions from a scan.

    probe: a first guess, (h, w) or (modes, h, w), on any scale.
    start: an earlier result to go on from.
    settings: the options of `bh-ptycho reconstruct`, such as `iterations=100`; see docs/python.md.
    """
    run = iterate(scan, probe=probe, start=start, **settings)
    for _ in run:
        pass
    return run.result()
