"""From a scan and settings to a model."""

from typing import Any

import numpy as np

from bh_solvers.kernels import cpu
from bh_solvers.kernels.device import cuda_kernels
from bh_solvers.model.blocks import PER_FRAME, Algebra, Blocks
from bh_solvers.model.preconditioner import Tuned, paper_scaling
from bh_solvers.model.problem import Model, Preconditioner
from bh_solvers.operators import (
    FourierShifter,
    FraunhoferPropagator,
    FresnelPropagator,
    Propagator,
    SincShifter,
)
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.parallel.threads import Team
from bh_solvers.ptycho.card import ranks_on_card, uploaded
from bh_solvers.ptycho.layout import position_bounds
from bh_solvers.ptycho.memory import plan
from bh_solvers.ptycho.start.guesses import filled
from bh_solvers.scan.scan import Frames, Scan, checked_probe
from bh_solvers.scan.store import prepare
from bh_solvers.settings import Settings


def device_kernels(device: str) -> Any:
    return cpu if device == "cpu" else cuda_kernels()


class _InFftOrder:
    """Far-field frames with the zero frequency moved to the corner, where the propagator leaves it."""

    def __init__(self, frames: Frames) -> None:
        self.shape, self._frames = frames.shape, frames

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        return np.fft.ifftshift(self._frames[frames], (-2, -1))


class Setup:
    """Plans the memory and reads the frames. The host's points hold all frames, the model's this rank's."""

    def __init__(self, scan: Scan, settings: Settings, probe: np.ndarray | None, comm: Communicator) -> None:
        self.scan, self.comm = scan, comm
        self.probe = scan.probe if probe is None else checked_probe(probe)
        self.settings = settings
        self._propagators: dict[tuple[int, int], Propagator] = {}
        kernels = device_kernels(settings.device)
        sharers = ranks_on_card(comm) if settings.device == "cuda" else 1
        self.plan = plan(scan, settings, comm.size, self.probe, sharers)
        self.algebra = Algebra(kernels, Team(self.plan.threads), comm)
        self.store = prepare(
            scan, settings.remove_zingers, self.plan.frames_in_memory, self.algebra.team, comm
        )

    def propagator(self, window: tuple[int, ...]) -> Propagator:
        if self.scan.far_field:
            return FraunhoferPropagator()
        key, (_, rows, columns) = (window[0], window[1]), self.store.shape
        if key not in self._propagators:  # The start asks once per frame, and each has FFT tables to build.
            self._propagators[key] = FresnelPropagator(key, (rows, columns), self.scan.fresnel)
        return self._propagators[key]

    def model(self, point: Blocks) -> Model:
        settings, held = self.settings, self.store.amplitudes
        amplitudes: Frames = _InFftOrder(held) if self.scan.far_field else held
        if self.plan.card and self.plan.card.resident:
            amplitudes = uploaded(amplitudes, self.plan.chunk)
        fixed = {"positions": not settings.refine_positions, "probe": not settings.refine_probe}
        return Model(
            amplitudes=amplitudes,
            propagator=self.propagator(point["probe"].shape[1:]),
            shifter=SincShifter() if settings.shift == "sinc" else FourierShifter(),
            algebra=self.algebra,
            fixed=[name for name, stays in fixed.items() if stays],
            poisson=settings.noise == "poisson",
            exact=settings.paper,
            bounds=position_bounds(point["object"].shape, point["probe"].shape),
            preconditioner=self._preconditioner(),
            chunk=self.plan.chunk,
            kept_frames=self.plan.kept_frames,
        )

    def _preconditioner(self) -> Preconditioner:
        if self.settings.paper and self.settings.method != "lsqml":
            return paper_scaling(float(np.nanmean(self.store.mean)))
        mean = (
            self.to_model({"stray": filled(self.store.mean)})["stray"]
            if self.settings.fit_background
            else None
        )
        boost = not self.scan.far_field and self.settings.method != "lsqml"
        return Tuned(self.scan.fresnel if boost else None, mean)

    def to_model(self, blocks: Blocks) -> Blocks:
        """From the host to this rank's share on the device."""
        xp = self.algebra.kernels.xp
        blocks = {n: np.ascontiguousarray(x) for n, x in self._turned(blocks, np.fft.ifftshift).items()}
        return {n: x[self.store.own] if _per_frame(n) else xp.asarray(x) for n, x in blocks.items()}

    def to_host(self, blocks: Blocks) -> Blocks:
        """The inverse of `to_model`. Every rank must call it."""
        to_host = self.algebra.kernels.to_host
        whole = {
            n: np.concatenate(self.comm.gather(x)) if _per_frame(n) else to_host(x) for n, x in blocks.items()
        }
        return self._turned(whole, np.fft.fftshift)

    def _turned(self, blocks: Blocks, shift: Any) -> Blocks:
        return {n: shift(x) if self.scan.far_field and n.endswith("stray") else x for n, x in blocks.items()}


def _per_frame(name: str) -> bool:
    return name.endswith(PER_FRAME)
