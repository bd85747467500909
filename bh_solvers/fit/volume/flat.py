"""The mean of all angles' flats as data.

The frames of a pillar hardly tell its slow phase from the probe's, and so hardly fix the level of δ. But
that phase in the probe would move the beam's pattern on the detector, which the flat shows.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bh_solvers.acquisition.flat import usable_flat
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.trials import on_detector
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.flat import FlatExpansion, without_edge
from bh_solvers.optimize import Expansion, Problem

_REFRACTED = 1.0  # pixels by which a pillar may itself move the beam's pattern in the mean frame


def flat_amplitudes(setup: Setup, counts: np.ndarray | None, probe: np.ndarray) -> Any:
    """On the device and at this probe's scale, or None unless the frames show the flat's beam.

    A flat that followed the pillar's refraction would need a slope in the air, which a volume cannot have.
    """
    mean = setup.store.mean
    if (counts := usable_flat(counts, mean, register=True, still=_REFRACTED).counts) is None:
        return None
    good = ~np.isnan(counts + mean)
    light = np.square(abs(on_detector(setup, probe)[0][good])).sum(dtype=float)
    amplitudes = np.sqrt(counts * np.float32(light / (counts[good].sum(dtype=float) + 1e-30)))
    amplitudes = without_edge(np.where(good, amplitudes, np.float32(-1)), probe.shape[1:])
    return setup.algebra.kernels.xp.asarray(amplitudes)


@dataclass(frozen=True, eq=False)
class MeanFlat(Problem):
    """The flat's error is not given, but taken from its own squared residual r.

    That leaves R log(1 + frames · r / R), where R is a frame's. So the flat counts for about R / r frames,
    and never for more than all. A noisy one counts little, and so does one of another beam.
    """

    setup: Setup
    amplitudes: Any
    frame_residual: float
    frames: int

    def expand(self, point: Blocks) -> "_AroundProbe":
        return _AroundProbe(self, point)


class _AroundProbe(Expansion):
    """The Hessian is Gauss and Newton's at a fixed weight, which is never negative. weight: in frames."""

    def __init__(self, term: MeanFlat, point: Blocks) -> None:
        self.point, self._algebra, self._detector = point, term.setup.algebra, term.amplitudes.shape
        self._propagator = term.setup.experiment.propagator
        self._flat = FlatExpansion(term.amplitudes, self._wave(point))
        share = term.frames * self._product(self._flat.residual, self._flat.residual) / term.frame_residual
        self.value, self.weight = term.frame_residual * math.log1p(share), term.frames / (1 + share)

    def gradient(self) -> Blocks:
        return self._adjoint(self._flat.residual)

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return 2 * self.weight * self._product(*(self._flat.tangent(self._wave(x)) for x in (u, v)))

    def hessian_operator(self, u: Blocks) -> Blocks:
        return self._adjoint(self._flat.tangent(self._wave(u)))

    def _wave(self, blocks: Blocks) -> Any:
        out = self._algebra.kernels.empty((1, 1, *self._detector), np.complex64)
        self._propagator.forward(blocks["probe"][None], out)
        return out[0, 0]

    def _adjoint(self, residual: Any) -> Blocks:
        kernels = self._algebra.kernels
        g = kernels.xp.zeros((1, 1, *self._detector), np.complex64)
        out = kernels.empty((1, *self.point["probe"].shape), np.complex64)
        self._flat.add_adjoint(2 * self.weight, residual, g[0, 0])
        self._propagator.adjoint(g, out)
        return {"probe": out[0]}

    def _product(self, u: Any, v: Any) -> float:
        """The first rank's, so that all take the same branches."""
        comm = self._algebra.comm
        return float(comm.sum(np.array([float((u * v).sum(dtype=np.float64)) * (comm.rank == 0)]))[0])
