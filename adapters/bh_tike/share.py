"""The solver on one GPU's share of the frames, kept from one epoch to the next."""

import math
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np
import tike.operators

from bh_solvers import InputError, Stage
from bh_solvers.hosting import Communicator, build_model, further_slice
from bh_solvers.optimize import State, steps
from bh_tike.fresnel import fresnel_of
from bh_tike.operators import TikePropagator, TikeShifter, position_bounds
from bh_tike.penalty import Prices, penalised
from bh_tike.stages import Dimming, VaryingModes
from bh_tike.unknowns import Arrays, Blocks, beam_shape, differs, mixed, mixing, to_blocks, to_tike

_ROUNDING = 2e-6  # Tike's averaging and normalising leave differences below this.


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """What Tike asks of one GPU.

    position_limit: how far a position may move in an epoch.
    unmeasured_price: what a photon costs on a pixel outside the mask.
    slice_fresnel: λ · spacing / pixel², if there are several slices.
    """

    op: Any
    data: np.ndarray
    mask: Any
    arrays: Arrays
    method: str
    poisson: bool
    batches: int
    fixed: frozenset[str]
    position_limit: float
    unmeasured_price: float
    prices: Prices
    slice_fresnel: float

    def problem(self) -> tuple[Any, ...]:
        """What a model is built for, apart from the mask's values. The model keeps both objects alive."""
        shapes = {name: array.shape for name, array in self.arrays.items()}
        cost = self.poisson, self.unmeasured_price, self.prices, self.slice_fresnel
        return id(self.op.propagation), id(self.data), cost, self.batches, self.mask.shape, shapes


class _Amplitudes:
    """Tike's counts, which stay on the host, as the model wants them on the card.

    priced: pixels outside the mask count as dark, instead of having no weight.
    """

    def __init__(self, data: np.ndarray, mask: Any, priced: bool) -> None:
        self.shape, self._data, self._mask = data.shape, data, mask
        self._otherwise = -(mask | (not priced)).astype(np.float32)

    def __getitem__(self, frames: slice, /) -> Any:
        counts = cupy.asarray(self._data[frames]).astype(np.float32)
        amplitudes = cupy.sqrt(cupy.maximum(counts, 0))
        return cupy.where(self._mask & cupy.isfinite(counts), amplitudes, self._otherwise)


class Share:
    """Every rank of `comm` must call `advance` once in each epoch."""

    def __init__(self, comm: Communicator) -> None:
        self._comm, self._epochs = comm, 0
        self._problem: Any = None
        self._model: Any = None
        self._objective: Any = None
        self._state: Any = None
        self._handed: Arrays = {}
        self._fixed: frozenset[str] = frozenset()

    def advance(self, epoch: Epoch) -> tuple[Arrays, float]:
        """Tike's new arrays, and its cost at the old ones."""
        new_problem, new_point, new_probe = self._changes(epoch)
        if new_problem:
            self._build(epoch)
        self._problem = None  # until this epoch has ended well
        if new_problem or new_point or new_probe:
            direction = None if new_problem or new_point else self._carried_direction(epoch)
            point = to_blocks(epoch.arrays, self._gain, self._comm)
            self._restart(point, epoch.fixed, direction)
        elif epoch.fixed != self._fixed or (epoch.fixed != self._model.fixed and not self._state.stalled):
            self._restart(self._state.here.point, epoch.fixed)
        self._fixed, cost = epoch.fixed, self._cost()
        self._step(epoch)
        if self._state.stalled and "positions" not in self._model.fixed:
            # Bilinear patches have a kink at each whole pixel, where a position may have no way down.
            self._restart(self._state.here.point, epoch.fixed | {"positions"})
            self._step(epoch)
        self._epochs += 1
        self._handed = to_tike(self._state.here.point, self._gain, epoch.arrays)
        self._problem = epoch.problem()
        return {name: array.copy() for name, array in self._handed.items()}, cost

    def _changes(self, epoch: Epoch) -> list[bool]:
        """What anyone has changed since the last epoch, even in place: frames, other arrays, the probe."""
        flags = np.ones(3)
        if epoch.problem() == self._problem:
            each = [differs(epoch.mask.astype(bool), self._mask, 0)]
            each += [differs(epoch.arrays[n], x, _ROUNDING * (n != "scan")) for n, x in self._handed.items()]
            found = cupy.asnumpy(cupy.stack(each))
            is_probe = np.array(list(self._handed)) == "probe"
            flags = np.array([found[0], found[1:][~is_probe].any(), found[1:][is_probe].any()], float)
        return list(self._comm.sum(flags) > 0)

    def _carried_direction(self, epoch: Epoch) -> Blocks | None:
        """The last direction in the new modes, if Tike has only mixed them, as `force_orthogonality` does."""
        direction = self._state.direction
        if direction is None or epoch.fixed != self._model.fixed or "eigen_probe" in epoch.arrays:
            return None
        matrix = mixing(epoch.arrays["probe"], self._handed["probe"])
        if any(self._comm.gather(matrix is None)):
            return None
        return direction | {"probe": mixed(matrix, direction["probe"])} if "probe" in direction else direction

    def _build(self, epoch: Epoch) -> None:
        self._model = self._objective = self._state = None  # Their memory counts as free.
        data = epoch.data
        if epoch.mask.shape != data.shape[1:]:
            raise InputError(
                f"exitwave_options.measured_pixels has the shape {epoch.mask.shape} "
                f"but a frame {data.shape[1:]}"
            )
        self._data, self._mask = data, epoch.mask.astype(bool)
        self._pixels = float(self._comm.sum(np.array([len(data) * float(self._mask.sum())]))[0])
        if not self._pixels:
            raise InputError("exitwave_options.measured_pixels leaves no good pixel")
        propagator = TikePropagator(epoch.op)
        point = to_blocks(epoch.arrays, propagator.gain, self._comm)
        stages: list[Stage] = [VaryingModes(*beam_shape(epoch.arrays))] if "weights" in point else []
        window = point["probe"].shape[1:]
        for index in range(1, len(epoch.arrays["psi"])):
            stages += further_slice(index, TikeShifter(epoch.op), window, epoch.slice_fresnel)
        self._priced = epoch.unmeasured_price > 0
        if self._priced:
            stages.append(Dimming(cupy.where(self._mask, 1, epoch.unmeasured_price**0.5).astype(np.float32)))
        self._model = build_model(
            _Amplitudes(data, self._mask, self._priced),
            point,
            propagator,
            TikeShifter(epoch.op),
            noise="poisson" if epoch.poisson else "gaussian",
            fresnel=fresnel_of(epoch.op),
            stages=stages,
            comm=self._comm,
            most_frames=math.ceil(len(data) / epoch.batches),
        )
        self._gain = propagator.gain
        self._objective = penalised(self._model, epoch.prices, point, self._pixels / float(self._mask.sum()))

    def _restart(self, point: Blocks, fixed: frozenset[str], direction: Blocks | None = None) -> None:
        self._state, self._model.fixed = None, fixed
        self._state = State(self._objective.expand(point), self._epochs, direction)
        if not math.isfinite(self._state.here.value):
            raise InputError(
                "the cost is not finite: psi, the probe or their weights hold NaN or huge values"
            )

    def _step(self, epoch: Epoch) -> None:
        point = self._state.here.point
        lowest, highest = position_bounds(point["object"].shape, point["probe"].shape[-1])
        self._model.bounds["positions"] = (
            np.maximum(lowest, point["positions"] - epoch.position_limit),
            np.minimum(highest, point["positions"] + epoch.position_limit),
        )
        self._state = next(steps(self._objective, self._state, epoch.method))

    def _cost(self) -> float:
        """In Tike's units: the mean over all good pixels, without any penalty."""
        model, here = self._model, self._state.here
        here = here if self._objective is model else here.inner
        if not (model.noise.poisson or self._priced):
            return here.squared_residual / self._pixels

        total = cupy.zeros(())
        each_pattern = (
            tike.operators.poisson_each_pattern
            if model.noise.poisson
            else tike.operators.gaussian_each_pattern
        )
        for frames, modelled in here.intensities():
            amplitudes = model.amplitudes[frames]
            counts, intensity = (x * (self._mask & (amplitudes >= 0)) for x in (amplitudes**2, modelled))
            total += each_pattern(counts, intensity).sum(dtype=np.float64)
        return float(self._comm.sum(np.array([float(total)]))[0]) * self._mask.size / self._pixels
