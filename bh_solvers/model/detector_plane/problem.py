"""The same function, with directions of object and probe that are those of their propagated waves.

Points stay in the sample's plane. With D the propagation on a block's own grid, a direction u stands for the
change D* u, and a step turns the phase of D x on a circle.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bh_solvers.kernels.device import namespace
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.flat import Flat
from bh_solvers.model.detector_plane.planes import IMAGES, Planes
from bh_solvers.model.detector_plane.scaling import PlaneScaling
from bh_solvers.model.detector_plane.turning import Wave, wave_of
from bh_solvers.model.problem import Model, model_part
from bh_solvers.model.stages.scans import CHANGES, scaling_of_changes
from bh_solvers.optimize.lazy import lazy
from bh_solvers.optimize.problem import Expansion, Forms, Problem

_SAMPLES = 48  # pixels a side on which the phase's movement is measured


@dataclass(eq=False)
class InDetectorPlane(Problem):
    """inner: `model`, or a sum with it. Its Hessian is `radial`.

    noise: the misfit that the frames' noise alone leaves, or more.
    """

    inner: Problem
    model: Model
    planes: Planes
    noise: float = 0.0
    flat: Flat | None = None

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.inner.dot(u, v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        return self.inner.combine(a, u, b, v)

    def expand(self, point: Blocks) -> "PlaneExpansion":
        return PlaneExpansion(self, self.inner.expand(point), None, 0.0)

    def advance(self, here: Any, direction: Blocks, length: float) -> "PlaneExpansion":
        change, onward = {n: length * u for n, u in direction.items() if n not in IMAGES}, dict(direction)
        for name in direction.keys() & IMAGES:
            pairs = zip(here.waves[name], _stack(direction[name]), strict=True)
            moved, turned = zip(*(wave.step(u, length) for wave, u in pairs), strict=True)
            change[name] = self.planes.adjoint({name: _like(direction[name], moved)})[name]
            onward[name] = _like(direction[name], turned)
            del moved, turned
        point = self.combine(1.0, here.point, 1.0, change)
        del change
        there = self.arrive(here, direction, length, point)
        there.end_direction, there.movement = onward, abs(length) * here.phase_change(direction["object"])
        return there

    def arrive(self, here: Any, direction: Blocks | None, length: float, point: Blocks) -> "PlaneExpansion":
        """The path is curved, so further terms are given its chord."""
        chord = None
        if self.inner is not self.model:
            ends = [{name: x[name] for name in direction or ()} for x in (point, here.point)]
            chord = self.combine(1 / length, ends[0], -1 / length, ends[1])
        return PlaneExpansion(self, self.inner.arrive(here.inner, chord, length, point), here, length)

    def products(self, *pairs: tuple[Any, Any]) -> np.ndarray:
        """Inner products of real images. They are the first rank's, so that all take the same branches."""
        kernels, comm = self.model.algebra.kernels, self.model.algebra.comm
        found = kernels.to_host(kernels.xp.stack([(u * v).sum(dtype=np.float64) for u, v in pairs]))
        return comm.sum(found * (comm.rank == 0))


class PlaneExpansion(Expansion):
    """flat_weight: in frames. It may be set until the gradient has been asked for.
    movement: how far the step to this point has turned the object's phase, as `phase_change`.
    """

    end_direction: Blocks
    movement = 0.0

    def __init__(
        self, problem: InDetectorPlane, inner: Expansion, before: "PlaneExpansion | None", length: float
    ) -> None:
        self._problem, self.inner, self.point, self._frames = problem, inner, inner.point, model_part(inner)
        self._planes = problem.planes
        self._length, self.flat_weight, self._flat_value = length, 0.0, 0.0
        if problem.flat and (before is None or before.flat_weight):
            term, point = problem.flat.term, self.point
            self._flat: Any = (
                term.expand(point) if before is None else term.arrive(before._flat, None, length, point)
            )
            self._flat_value = self._flat.value
            self.flat_weight = problem.flat.weight(
                None if before is None else before.flat_weight, self._lighting.residual, self._flat_value
            )

    @property
    def value(self) -> float:  # type: ignore[override]
        return self.inner.value + self.flat_weight * self._flat_value

    @lazy
    def waves(self) -> dict[str, list[Wave]]:
        """The object's, and each mode's."""
        images, algebra = (
            self._planes.forward({n: self.point[n] for n in IMAGES}),
            self._problem.model.algebra,
        )
        return {name: [wave_of(x, algebra) for x in _stack(block)] for name, block in images.items()}

    def gradient(self) -> Blocks:
        return self._gradient

    def precondition(self, gradient: Blocks) -> Blocks:
        found = self.inner.precondition({n: g for n, g in gradient.items() if n not in (*IMAGES, CHANGES)})
        frames, unknowns = self._lighting.frames, self._problem.model.unknowns
        for name in (name for name in found if self.flat_weight and unknowns[name].layout != "per_frame"):
            found[name] = found[name] * float(frames / (frames + self.flat_weight))
        scaling = PlaneScaling(self._lighting, self.waves, self._planes.detector, self._problem.noise)
        found["object"] = scaling.object(gradient["object"], self.flat_weight)
        if "probe" in gradient:
            found["probe"] = _like(gradient["probe"], scaling.probe(gradient["probe"], self.flat_weight))
        if CHANGES in gradient:
            found[CHANGES] = scaling_of_changes(self._lighting, self._scaled_for_scan)(gradient[CHANGES])
        return found

    def _scaled_for_scan(self, scan: int, gradient: Any) -> Any:
        """A gradient in the sample's plane, scaled in the detector's along that scan's own probe."""
        planes, own = self._planes, self.point["probe"] + self.point[CHANGES][scan]
        own, gradient = (planes.forward({"probe": x})["probe"] for x in (own, gradient))
        waves = self.waves | {"probe": [wave_of(mode, self._problem.model.algebra) for mode in own]}
        scaling = PlaneScaling(self._lighting, waves, planes.detector, self._problem.noise)
        return planes.adjoint({"probe": _like(gradient, scaling.probe(gradient, self.flat_weight))})["probe"]

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        du = self._planes.adjoint(u)
        dv = du if v is u else self._planes.adjoint(v)
        return self._forms(lambda term: term.hessian_pair(du, dv))

    def hessian_pair_with_last_step(self, u: Blocks) -> Forms | None:
        if not self._length:
            return None
        du = self._planes.adjoint(u)
        return self._forms(lambda term: term.hessian_pair_with_last_step(du))

    def hessian_operator(self, u: Blocks) -> Blocks:
        du = self._planes.adjoint(u)
        return self._vector(lambda term: term.hessian_operator(du))

    def from_sample_plane(self, gradient: Blocks, flat_share: float) -> Blocks:
        """A gradient of the frames' loss, with so much of the flats' added."""
        if self.flat_weight:
            gradient = self._problem.combine(
                1.0, gradient, flat_share * self.flat_weight, self._flat.gradient()
            )
        return self._planes.forward(gradient)

    def phase_change(self, direction: Any) -> float:
        """The rms turn of the object's phase per unit step, weighted by the light, and less a plane."""
        lighting, xp = self._lighting, self._problem.model.algebra.kernels.xp
        nodes = max(1, round(lighting.light.size**0.5 / _SAMPLES))
        turn = self.waves["object"][0].turn_of(
            direction, (slice(None, None, nodes * lighting.grid.factor),) * 2
        )
        light = lighting.light[::nodes, ::nodes][: turn.shape[0], : turn.shape[1]].astype(np.float64)
        terms = light, light * xp.arange(len(turn))[:, None], light * xp.arange(turn.shape[1]), light * turn
        gram = self._problem.products(*product(terms, repeat=2)).reshape(4, 4)
        plane = np.linalg.lstsq(gram[:3, :3], gram[3, :3], rcond=None)[0]
        return float(max(gram[3, 3] - plane @ gram[3, :3], 0) / gram[0, 0]) ** 0.5

    @property
    def _lighting(self) -> Any:
        return self._frames.scaling.lighting

    @lazy
    def _gradient(self) -> Blocks:
        return self._vector(lambda term: term.gradient())

    def _forms(self, of: Callable[[Any], Any]) -> Any:
        forms = of(self.inner)
        if forms is None or not self.flat_weight:
            return forms
        return tuple(np.add(forms, np.multiply(self.flat_weight, of(self._flat))).tolist())

    def _vector(self, of: Callable[[Any], Blocks]) -> Blocks:
        found = of(self.inner)
        if self.flat_weight:
            found = self._problem.combine(1.0, found, self.flat_weight, of(self._flat))
        return self._planes.forward(found)


def _stack(block: Any) -> Any:
    return block.reshape(-1, *block.shape[-2:])


def _like(block: Any, images: Sequence[Any]) -> Any:
    """The inverse of `_stack`. A single image is not copied."""
    return images[0].reshape(block.shape) if len(images) == 1 else namespace(block).stack(images)
