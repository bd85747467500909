"""Pty-Chi's parameters as a point of our model, and back.

Pty-Chi applies all OPR weights to the first incoherent mode, whereas our first weight scales every mode. So
our first weight stays at one, and the first eigenprobe is a copy of the first mode with the weight w₀ − 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from bh_ptychi.arrays import as_array, as_tensor
from bh_solvers.hosting import slice_name

Blocks = dict[str, Any]
"""A point or a direction of the model."""
Preconditioner = Callable[[Any], Callable[[Blocks], Blocks]]

_ROUNDING = 2e-5
_LEAST_VARIATION = 0.03
"""Our eigenprobes have weights of rms one, unless they would then be under this share of the probe."""


class Values(NamedTuple):
    """The host's parameters, copied: (slices, H, W), (OPR modes, modes, h, w), (K, 2) and (K, OPR modes)."""

    object: torch.Tensor
    probe: torch.Tensor
    positions: torch.Tensor
    weights: torch.Tensor

    @classmethod
    def of(cls, group: Any) -> "Values":
        return cls(
            group.object.data, group.probe.data, group.probe_positions.data, group.opr_mode_weights.data
        )

    def store(self, group: Any) -> None:
        group.object.set_data(self.object)
        group.probe.set_data(self.probe)
        group.probe_positions.set_data(self.positions)
        group.opr_mode_weights.set_data(self.weights)

    def equals(self, other: "Values") -> bool:
        return all(map(torch.equal, self, other))


@dataclass(frozen=True, eq=False)
class Gauge:
    """How the host holds our point. Its default constraints change this, and none of the model's frames.

    offset: our position less the host's, which is a patch's centre relative to the object's origin.
    scale: the host's object over ours, for each slice.
    mix: (modes, modes), the host's modes from ours.
    spread: the host's weights over ours, for each eigenprobe that is not the copy.
    """

    offset: np.ndarray
    scale: np.ndarray
    mix: torch.Tensor
    spread: np.ndarray

    @classmethod
    def of(cls, values: Values, origin: torch.Tensor, gain: float, scale: np.ndarray | None) -> "Gauge":
        probe, scale = values.probe, np.ones(len(values.object)) if scale is None else scale
        norms = _numpy(torch.linalg.vector_norm(probe[:, 0], dim=(1, 2)))
        least = _LEAST_VARIATION * norms[0] / np.maximum(norms[1:], 1e-30)
        return cls(
            offset=_numpy(origin) - (np.array(probe.shape[-2:]) - 1) / 2,
            scale=scale,
            mix=torch.eye(probe.shape[1], dtype=torch.complex128, device=probe.device)
            / float(gain * scale.prod()),
            spread=np.maximum(np.sqrt(np.mean(_numpy(values.weights)[:, 1:] ** 2, axis=0)), least),
        )

    def point(self, values: Values) -> Blocks:
        unmix = torch.linalg.inv(self.mix)
        probe = _mixed(unmix, values.probe[0])
        point = {slice_name(n): as_array(values.object[n] / float(x)) for n, x in enumerate(self.scale)}
        point |= {
            "probe": as_array(probe),
            "positions": _numpy(values.positions) + self.offset,
        }
        if len(values.probe) > 1:
            weights = _numpy(values.weights)
            factors = probe.new_tensor(self.spread * complex(unmix[0, 0]))[:, None, None]
            point["eigenprobes"] = as_array(torch.cat([probe[:1], values.probe[1:, 0] * factors]))
            point["weights"] = np.column_stack(
                [np.ones(len(weights)), weights[:, 0] - 1, weights[:, 1:] / self.spread]
            )
        return point

    def values(self, point: Blocks, before: Values, fixed: frozenset[str]) -> Values:
        """The host's parameters at `point`. What was fixed since `before` keeps its bits."""
        obj, probe, positions, weights = before
        if "object" not in fixed:
            obj = torch.stack([as_tensor(point[slice_name(n)]) * float(x) for n, x in enumerate(self.scale)])
        if "probe" not in fixed:
            probe = probe.clone()
            probe[0] = _mixed(self.mix, as_tensor(point["probe"]))
            if "eigenprobes" in point:
                factors = probe.new_tensor(complex(self.mix[0, 0]) / self.spread)[:, None, None]
                probe[1:, 0] = as_tensor(point["eigenprobes"])[1:] * factors
        if "positions" not in fixed:
            positions = positions.new_tensor(point["positions"] - self.offset)
        if "weights" in point and "weights" not in fixed:
            ours = point["weights"]
            weights = weights.new_tensor(np.column_stack([ours[:, 1] + 1, ours[:, 2:] * self.spread]))
        return Values(obj, probe, positions, weights)

    def following(self, old: Values, new: Values) -> "Gauge | None":
        """The gauge in which `new` is the point that `old` was, or None if it is another point.

        That is so if the object was scaled, and the modes scaled back and mixed by a unitary matrix.
        """
        scale = object_factor(old, new)
        if scale is None or len(old.probe) > 1:
            return None
        before, after = (v.probe[0].flatten(1).to(torch.complex128) for v in (old, new))
        # The unitary matrix that comes closest (Procrustes), which is sound for dependent modes too.
        left, _, right = torch.linalg.svd(after @ before.mH)
        mix = left @ right / float(scale.prod())
        return (
            replace(self, scale=self.scale * scale, mix=mix @ self.mix)
            if _close(mix @ before, after)
            else None
        )


def object_factor(old: Values, new: Values) -> np.ndarray | None:
    """Each slice's factor between two objects, or None if they differ by more, or the positions do."""
    before, after = (_numpy(v.object.abs().square().sum((1, 2), dtype=torch.float64)) for v in (old, new))
    if not (min(*before, *after) > 0 and torch.equal(old.positions, new.positions)):
        return None
    factors = np.sqrt(after / before)
    scaled = old.object * old.object.new_tensor(factors)[:, None, None]
    return factors if _close(scaled, new.object) else None


def tied(inner: Preconditioner, free_weights: np.ndarray) -> Preconditioner:
    """E M Eᵀ, where E copies the first mode into the first eigenprobe and holds some weights still.

    Every direction is a sum of preconditioned vectors, so the iterates keep the copy and those weights.
    """

    def at(here: Any) -> Callable[[Blocks], Blocks]:
        precondition = inner(here)

        def apply(gradient: Blocks) -> Blocks:
            gradient = dict(gradient)
            if "probe" in gradient:
                gradient["probe"] = gradient["probe"].copy()
                gradient["probe"][0] += gradient["eigenprobes"][0]
            if "weights" in gradient:
                gradient["weights"] = gradient["weights"] * free_weights
            found = precondition(gradient)
            if "probe" in found:
                found["eigenprobes"][0] = found["probe"][0]
            if "weights" in found:
                found["weights"] *= free_weights
            return found

        return apply

    return at


def _numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().astype(np.float64)


def _mixed(matrix: torch.Tensor, modes: torch.Tensor) -> torch.Tensor:
    return torch.tensordot(matrix.to(modes.dtype), modes, 1)


def _close(u: torch.Tensor, v: torch.Tensor) -> bool:
    return bool(torch.linalg.vector_norm(u - v) <= _ROUNDING * torch.linalg.vector_norm(v))
