"""The solver as Tike calls it."""

import functools
import math
from typing import Any

from tike.ptycho import ObjectOptions, Reconstruction, solvers

from bh_solvers.hosting import Alone
from bh_tike.communicator import Meeting, Worker
from bh_tike.options import (
    MAIN,
    RELEASED,
    BhCgOptions,
    BhOptions,
    BhQnOptions,
    refuse_unhonoured,
    unknown_signature,
)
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
    refuse_unhonoured(
        {
            "algorithm_options": algorithm,
            "exitwave_options": exit_wave,
            "object_options": parameters.object_options,
            "probe_options": probe,
            "position_options": positions,
        }
    )
    fixed = set()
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
    )


def _updated(parameters: Any, arrays: dict[str, Any], cost: float) -> Any:
    vars(parameters).update(arrays)
    parameters.algorithm_options.costs.append([cost])
    if parameters.object_options is None:  # Tike's default, on which its driver would fail next
        parameters.object_options = ObjectOptions()
    return parameters


def register() -> None:
    """Make the solvers known to Tike by name. Reconstructions with other solvers are not affected."""
    for options in (BhCgOptions, BhQnOptions):
        setattr(solvers, options.name, solve)
    enter = Reconstruction.__enter__

    @functools.wraps(enter)
    def noting_positions_start(self: Any) -> Any:
        # On entry Tike splits the position options over the GPUs, and drops `update_start` as it does.
        whole = self.parameters[0] if isinstance(self.parameters, list) else self.parameters
        if isinstance(whole.algorithm_options, BhOptions):
            whole.algorithm_options.positions_start = getattr(whole.position_options, "update_start", 0)
        return enter(self)

    Reconstruction.__enter__ = noting_positions_start
