"""The same function, with directions of object and probe that are those of their propagated waves.

Points stay in the sample's plane. With D the propagation on a block's own grid, a direction u stands for the
change D* u, and a step turns the phase of D x on a circle.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.detector_plane.flat import Flat, FlatExpansion
from bh_solvers.model.detector_plane.planes import IMAGES, Planes
from bh_solvers.model.detector_plane.scaling import PlaneScaling
from bh_solvers.model.detector_plane.turning import Wave, wave_of
from bh_solvers.model.problem import Model, model_part
from bh_solvers.optimize.lazy import lazy
from bh_solvers.optimize.problem import Expansion, Forms, Problem

_SAMPLES = 48  # pixels a side on which the phase's movement is measured


@dataclass(eq=False)
class InDetectorPlane(Problem):
    """inner: `model`, or a sum with it. Its probe has one mode, and its Hessian is `radial`.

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
            moved, turned = here.waves[name].step(_image(direction[name]), length)
            change[name] = self.planes.adjoint({name: moved})[name].reshape(direction[name].shape)
            onward[name] = turned.reshape(direction[name].shape)
            del moved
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
            self._flat = FlatExpansion(problem.flat.amplitudes, self._probe_wave)
            self._flat_value = float(problem.products((self._flat.residual,) * 2)[0])
            self._residual_before: Any = None if before is None else before._flat.residual
            self.flat_weight = problem.flat.weight(
                None if before is None else before.flat_weight, self._lighting.residual, self._flat_value
            )

    @property
    def value(self) -> float:  # type: ignore[override]
        return self.inner.value + self.flat_weight * self._flat_value

    @lazy
    def waves(self) -> dict[str, Wave]:
        images = self._planes.forward({"object": self.point["object"]}) | {"probe": self._probe_wave}
        return {name: wave_of(image, self._problem.model.algebra) for name, image in images.items()}

    def gradient(self) -> Blocks:
        return self._gradient

    def precondition(self, gradient: Blocks) -> Blocks:
        found = self.inner.precondition({n: g for n, g in gradient.items() if n not in IMAGES})
        detector = self._problem.model.amplitudes.shape[1:]
        scaling = PlaneScaling(self._lighting, self.waves, detector, self._problem.noise)
        found["object"] = scaling.object(gradient["object"], self.flat_weight)
        if "probe" in gradient:
            found["probe"] = scaling.probe(gradient["probe"][0], self.flat_weight)[None]
        return found

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self.hessian_pair(u, v)[1]

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        du = self._planes.adjoint(u)
        forms = self.inner.hessian_pair(du, du if v is u else self._planes.adjoint(v))
        return self._with_flat(forms, u, self._flat.tangent(v["probe"][0])) if self.flat_weight else forms

    def hessian_pair_with_last_step(self, u: Blocks) -> Forms | None:
        forms = self.inner.hessian_pair_with_last_step(self._planes.adjoint(u)) if self._length else None
        if not (forms and self.flat_weight):
            return forms
        return self._with_flat(
            forms, u, (self._flat.residual - self._residual_before) / np.float32(self._length)
        )

    def hessian_operator(self, u: Blocks) -> Blocks:
        found = self._planes.forward(self.inner.hessian_operator(self._planes.adjoint(u)))
        if self.flat_weight:
            self._flat.add_adjoint(2 * self.flat_weight, self._flat.tangent(u["probe"][0]), found["probe"][0])
        return found

    def phase_change(self, direction: Any) -> float:
        """The rms turn of the object's phase per unit step, weighted by the light, and less a plane."""
        lighting, xp = self._lighting, self._problem.model.algebra.kernels.xp
        nodes = max(1, round(lighting.light.size**0.5 / _SAMPLES))
        turn = self.waves["object"].turn_of(direction, (slice(None, None, nodes * lighting.grid.factor),) * 2)
        light = lighting.light[::nodes, ::nodes][: turn.shape[0], : turn.shape[1]].astype(np.float64)
        terms = light, light * xp.arange(len(turn))[:, None], light * xp.arange(turn.shape[1]), light * turn
        gram = self._problem.products(*product(terms, repeat=2)).reshape(4, 4)
        plane = np.linalg.lstsq(gram[:3, :3], gram[3, :3], rcond=None)[0]
        return float(max(gram[3, 3] - plane @ gram[3, :3], 0) / gram[0, 0]) ** 0.5

    @property
    def _lighting(self) -> Any:
        return self._frames.scaling.lighting

    @lazy
    def _probe_wave(self) -> Any:
        return self._planes.forward({"probe": self.point["probe"][0]})["probe"]

    @lazy
    def _gradient(self) -> Blocks:
        found = self._planes.forward(self.inner.gradient())
        if self.flat_weight:
            self._flat.add_adjoint(2 * self.flat_weight, self._flat.residual, found["probe"][0])
        return found

    def _with_flat(self, forms: Forms, u: Blocks, dv: Any) -> Forms:
        du = self._flat.tangent(u["probe"][0])
        own = self._problem.products((du, du), (du, dv), (dv, dv))
        uu, uv, vv = (forms + 2 * self.flat_weight * own).tolist()
        return uu, uv, vv


def _image(block: Any) -> Any:
    return block.reshape(block.shape[-2:])
