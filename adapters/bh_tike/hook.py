"""The solver as Tike calls it."""

import functools
import math
import warnings
from typing import Any

import numpy as np
from tike.ptycho import ObjectOptions, Reconstruction, solvers

from bh_solvers.hosting import Alone, slice_name
from bh_tike.communicator import Meeting, Worker
from bh_tike.options import (
    MAIN,
    RELEASED,
    BhCgOptions,
    BhOptions,
    BhQnOptions,
    refuse_unhonoured,
    signature,
    unknown_signature,
    unused_tuning,
)
from bh_tike.penalty import Prices
from bh_tike.share import Epoch, Share
from bh_tike.unknowns import NAMES


class _Memory:
    """What lasts between epochs. It rides on Tike's parameters, and so ends with the `with` block."""

    def __init__(self) -> None:
        self.meeting: Any = None
        self.shares: dict[int, Share] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle of the parameters starts afresh."""
        return _Memory, ()


class _Held(ObjectOptions):
    """Stands in for `object_options=None` within `iterate`, where Tike's driver would fail on it."""


def solve(*args: Any, **kwargs: Any) -> Any:
    """One epoch, under either of Tike's signatures."""
    for names, solver in ((RELEASED, _solve_on_all_gpus), (MAIN, _solve_on_one_gpu)):
        if len(args) + len(kwargs) == len(names) and set(names[len(args) :]) == set(kwargs):
            given = dict(zip(names, args, strict=False)) | kwargs
            if hasattr(given["parameters"], "algorithm_options"):
                return solver(**given)
    raise unknown_signature([*(type(x).__name__ for x in args), *kwargs])


def _solve_on_all_gpus(op: Any, comm: Any, data: Any, batches: Any, parameters: Any, epoch: int) -> Any:
    """Each GPU's thread takes the same step on its replica, from sums over all frames."""
    memory = vars(parameters).setdefault("_bh_memory", _Memory())
    if memory.meeting is None or memory.meeting.comm is not comm:
        memory.meeting, memory.shares = Meeting(comm), {}

    def job(worker: int) -> Any:
        asked = _epoch(op, data[worker], parameters, epoch, worker)
        if worker not in memory.shares:
            memory.shares[worker] = Share(Worker(memory.meeting, worker))
        return memory.shares[worker].advance(asked)

    try:
        arrays, costs = zip(*memory.meeting.run(job), strict=True)
    except BaseException:
        memory.meeting = None  # The workers may have stopped at different places.
        raise
    return _updated(parameters, {name: [each[name] for each in arrays] for name in arrays[0]}, costs[0])


def _solve_on_one_gpu(
    parameters: Any, data: Any, batches: Any, streams: Any, worker_index: int, op: Any, epoch: int
) -> Any:
    """Each GPU solves its own stripe. Tike then averages the probes and blends the stripes' edges."""
    shares = vars(parameters).setdefault("_bh_memory", _Memory()).shares
    share = shares.setdefault(worker_index, Share(Alone()))
    return _updated(parameters, *share.advance(_epoch(op, data, parameters, epoch, None)))


def _epoch(op: Any, data: Any, parameters: Any, epoch: int, worker: int | None) -> Epoch:
    def own(value: Any) -> Any:
        return value if worker is None or value is None else value[worker]

    algorithm, exit_wave = parameters.algorithm_options, parameters.exitwave_options
    probe, positions = parameters.probe_options, own(parameters.position_options)
    refuse_unhonoured(_groups(parameters) | {"position_options": positions})
    slices = len(own(parameters.psi))
    fixed = set(map(slice_name, range(slices))) if _holds_object(parameters) else set()
    recover: Any = probe is not None and probe.recover_probe
    if not (recover(epoch) if callable(recover) else recover):
        fixed |= {"probe", "eigenprobes", "weights"}
    if positions is None or epoch < max(algorithm.positions_start, positions.update_start):
        fixed |= {"positions"}
    limit = 0 if positions is None else positions.update_magnitude_limit
    return Epoch(
        op=op,
        data=data,
        mask=own(exit_wave.measured_pixels),
        arrays={name: own(x) for name in NAMES if (x := getattr(parameters, name)) is not None},
        method=algorithm.method,
        poisson=exit_wave.noise_model == "poisson",
        batches=algorithm.num_batch,
        fixed=frozenset(fixed),
        position_limit=limit if limit > 0 else math.inf,
        unmeasured_price=1 - exit_wave.unmeasured_pixels_scaling,
        slice_fresnel=algorithm.slice_fresnel() if slices > 1 else 0.0,
        prices=Prices.of(probe, algorithm),
    )


def _groups(parameters: Any) -> dict[str, Any]:
    kinds = ("algorithm", "exitwave", "object", "probe", "position")
    return {f"{kind}_options": getattr(parameters, f"{kind}_options") for kind in kinds}


def _holds_object(parameters: Any) -> bool:
    return parameters.object_options is None or isinstance(parameters.object_options, _Held)


def _updated(parameters: Any, arrays: dict[str, Any], cost: float) -> Any:
    vars(parameters).update(arrays)
    parameters.algorithm_options.costs.append([cost])
    if _holds_object(parameters):
        # A new one has no preconditioner, by which Tike would rescale psi.
        parameters.object_options = _Held()
    return parameters


def _warn_of_idle_options(parameters: Any) -> None:
    if names := unused_tuning(_groups(parameters)):
        solver = type(parameters.algorithm_options).__name__
        warnings.warn(f"{solver} finds its own steps, and does not use {', '.join(names)}", stacklevel=3)
    if parameters.object_options is None:
        cure = "To refine it, pass object_options=tike.ptycho.ObjectOptions()"
        if parameters.probe_options is None and parameters.position_options is None:
            warnings.warn(f"nothing is refined: object_options=None holds psi. {cure}", stacklevel=3)
        elif (parameters.psi == parameters.psi[0, 0, 0]).all():
            warnings.warn(f"psi is blank, and object_options=None holds it. {cure}", stacklevel=3)


def _each(parameters: Any) -> list[Any]:
    """Tike's main branch has parameters for each GPU."""
    return parameters if isinstance(parameters, list) else [parameters]


def register() -> None:
    """Make the solvers known to Tike by name. Reconstructions with other solvers are not affected."""
    for options in (BhCgOptions, BhQnOptions):
        setattr(solvers, options.name, solve)
    enter, iterate = Reconstruction.__enter__, Reconstruction.iterate

    @functools.wraps(enter)
    def reading_options(self: Any) -> Any:
        whole = _each(self.parameters)[0]
        if isinstance(whole.algorithm_options, BhOptions):
            _warn_of_idle_options(whole)
            # On entry Tike splits the position options over the GPUs, and drops `update_start` as it does.
            whole.algorithm_options.positions_start = getattr(whole.position_options, "update_start", 0)
            if len(whole.psi) > 1 and signature() == RELEASED:
                # Tike 0.26 scales the probe behind one slice. Their product lets as much light through.
                slices, whole.psi = whole.psi, whole.psi.prod(0, keepdims=True)
                enter(self)
                whole.psi = self.comm.pool.bcast([slices.astype(np.complex64)])
                return self
        return enter(self)

    @functools.wraps(iterate)
    def still_holding(self: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return iterate(self, *args, **kwargs)
        finally:
            for parameters in _each(self.parameters):
                if isinstance(parameters.object_options, _Held):
                    parameters.object_options = None

    Reconstruction.__enter__, Reconstruction.iterate = reading_options, still_holding
