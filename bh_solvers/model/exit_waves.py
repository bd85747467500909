"""Exit waves, probe · S_r(object), and their derivatives: with any shifter, or fused with the sinc shift."""

from typing import Any

import numpy as np

from bh_solvers.operators import Shifter, SincShifter
from bh_solvers.operators.shifts import sinc_taps

_AXES = ((1, 0), (0, 1))


def exit_waves_at(kernels: Any, shifter: Shifter, obj: Any, positions: np.ndarray) -> "ExitWaves":
    fused = type(shifter) is SincShifter and hasattr(kernels, "exit_waves")
    return (FusedExitWaves if fused else ExitWaves)(kernels, shifter, obj, positions)


class ExitWaves:
    """At one object and one set of positions, with any shifter.

    Each call is for a slice of the frames. `probes` is (frames or 1, modes, h, w).
    `moves` is the positions' part of a direction for all frames, or None.
    """

    def __init__(self, kernels: Any, shifter: Shifter, obj: Any, positions: np.ndarray) -> None:
        self.kernels, self.shifter, self.obj, self.positions = kernels, shifter, obj, positions

    def forward(self, frames: slice, probes: Any, out: Any) -> None:
        self.kernels.xp.multiply(probes, self._patches(self.obj, frames, probes), out=out)

    def tangent(self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any) -> None:
        out[...] = probes * self._d_patches(frames, probes, d_obj, moves)
        out += d_probes * self._patches(self.obj, frames, probes)

    def adjoint(self, frames: slice, probes: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any) -> None:
        """Add the tangent's adjoint of `waves`.

        sums, unless None, gets the positions' part by row and column, then their stiffness ‖probe ∂patch‖².
        """
        g_patches = _lit(probes, waves)
        self.shifter.adjoint(g_patches[:, 0], self.positions[frames], g_obj)
        _add_frames(g_probes, self._patches(self.obj, frames, probes).conj() * waves)
        for axis, order in enumerate(() if sums is None else _AXES):
            slopes = self._patches(self.obj, frames, probes, order)
            sums[:, axis] += _per_frame(g_patches, slopes)
            sums[:, 2 + axis] += _per_frame(probes * slopes, probes * slopes)

    def adjoint_tangent(
        self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any,
        waves: Any, g_obj: Any, g_probes: Any, sums: Any,
    ) -> None:  # fmt: skip
        """Add the change of `adjoint` along a direction, at fixed `waves`: a part of the exact Hessian."""
        if sums is None:  # Without positions they are bilinear.
            swapped = type(self)(self.kernels, self.shifter, d_obj, self.positions)
            swapped.adjoint(frames, d_probes, waves, g_obj, g_probes, None)
            return
        g_patches, d_g_patches = _lit(probes, waves), _lit(d_probes, waves)
        self.shifter.adjoint(d_g_patches[:, 0], self.positions[frames], g_obj)
        _add_frames(g_probes, self._d_patches(frames, probes, d_obj, moves).conj() * waves)
        for axis, order in enumerate(_AXES):
            if moves is not None:
                moved = self._along(moves, frames, axis) * g_patches
                self.shifter.adjoint(moved[:, 0], self.positions[frames], g_obj, order)
            sums[:, axis] += _per_frame(d_g_patches, self._patches(self.obj, frames, probes, order))
            sums[:, axis] += _per_frame(g_patches, self._d_patches(frames, probes, d_obj, moves, order))

    def _patches(self, obj: Any, frames: slice, probes: Any, order: tuple[int, int] = (0, 0)) -> Any:
        positions = self.positions[frames]
        patches = self.kernels.empty((len(positions), *probes.shape[-2:]), obj.dtype)
        self.shifter.forward(obj, positions, patches, order)
        return patches[:, None]

    def _d_patches(
        self, frames: slice, probes: Any, d_obj: Any, moves: Any, order: tuple[int, int] = (0, 0)
    ) -> Any:
        change = self._patches(d_obj, frames, probes, order)
        for axis, (down, across) in enumerate(() if moves is None else _AXES):
            slopes = self._patches(self.obj, frames, probes, (order[0] + down, order[1] + across))
            change += self._along(moves, frames, axis) * slopes
        return change

    def _along(self, moves: Any, frames: slice, axis: int) -> Any:
        return moves[frames, axis].astype(self.obj.real.dtype)[:, None, None, None]


class FusedExitWaves(ExitWaves):
    """The same with the sinc shift, each in one kernel that never stores a patch."""

    def __init__(self, kernels: Any, shifter: Shifter, obj: Any, positions: np.ndarray) -> None:
        super().__init__(kernels, shifter, obj, positions)
        self.corners, weights = sinc_taps(positions)  # Corners stay on the host, where they are checked.
        self.weights = kernels.xp.asarray(np.ascontiguousarray(weights[:, :, :2], np.float32))

    def forward(self, frames: slice, probes: Any, out: Any) -> None:
        self.kernels.exit_waves(self.obj, probes, self.corners[frames], self.weights[frames], out)

    def tangent(self, frames: slice, probes: Any, d_obj: Any, d_probes: Any, moves: Any, out: Any) -> None:
        at = (self.obj, probes, self.corners[frames], self.weights[frames])
        self.kernels.exit_tangent(*at, d_obj, d_probes, None if moves is None else moves[frames], out)

    def adjoint(self, frames: slice, probes: Any, waves: Any, g_obj: Any, g_probes: Any, sums: Any) -> None:
        at = (self.obj, probes, self.corners[frames], self.weights[frames])
        self.kernels.exit_adjoint(*at, waves, g_obj, g_probes, sums)


def _lit(probes: Any, waves: Any) -> Any:
    return (probes.conj() * waves).sum(1, keepdims=True)


def _per_frame(u: Any, v: Any) -> Any:
    return (u.conj() * v).real.sum((1, 2, 3), dtype=np.float64)


def _add_frames(g_probes: Any, each: Any) -> None:
    g_probes += each if len(g_probes) == len(each) else each.sum(0)
