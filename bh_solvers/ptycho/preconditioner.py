"""Guesses at the inverse of the model's Hessian: the paper's scaling, and the tuned one of docs/method.md.

Both are in units of twice the inverse, which the Newton step takes out again. They depend on the point alone.
The functions that they return must not refer to the expansion, which would keep its waves alive in a cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.kernels.plain import coarse_shape
from bh_solvers.ptycho.blocks import Algebra, Blocks
from bh_solvers.ptycho.model import ModelExpansion

T = dict(
    floor=0.1,
    pw=1.5,
    lim=4,
    c=2.0,
    cp=0.4,
    damp=1.0,
    posw=1.0,
    bin=3.0,
    pad=1.1,
    plim=1.2,
    ex=1.0,
    pex=1.0,
    bg=1.0,
    ew=1.0,
    fw=1.0,
    pf=0.3,
    cut=1.0,
)


def paper_scaling(mean_intensity: float) -> Callable[[ModelExpansion], Callable[[Blocks], Blocks]]:
    """ρ = 1, 2 and 0.1 for object, probe and positions, which presume frames normalised to a mean of one."""

    def apply(gradient: Blocks) -> Blocks:
        pixels = gradient["probe"].size if "probe" in gradient else 1
        rho_squared = {"object": 1, "positions": 0.1**2, "weights": 1 / pixels}
        return {
            n: g * (rho_squared[n] / mean_intensity if n in rho_squared else 2**2)
            for n, g in gradient.items()
        }

    return lambda here: apply


@dataclass(eq=False)
class Tuned:
    """Evens out the illumination, amplifies slow phase and scales each position by its own stiffness.

    fresnel: λ z / pixel², or None in the far field, where slow phase needs no help.
    """

    fresnel: float | None
    _gains: dict[Any, Any] = field(default_factory=dict)

    def __call__(self, here: ModelExpansion) -> Callable[[Blocks], Blocks]:
        algebra, point = here.model.algebra, here.point
        obj, probe, side = point["object"], point["probe"], max(here.model.amplitudes.shape[1:])
        grid = _Grid(algebra, self._factor(side))
        xp = algebra.kernels.xp
        frames, residual, *stiffness = here.model.sweeper.over_ranks(_frame_table(here))

        power = sum(grid.restrict(mode, mode, False) for mode in probe)
        light = grid.light(power, point["positions"], obj.shape)
        transmission = grid.restrict(obj, obj, False)
        sums = xp.stack([a.sum(dtype=np.float64) for a in (light, light * light, light * transmission)])
        sums = algebra.comm.sum(sums) if "object" in algebra.local else sums
        typical, mean_transmission = ((s / sums[0]).astype(light.dtype) for s in sums[1:])
        object_scale = 1 / (light + T["floor"] * typical)
        object_weight = xp.sqrt(object_scale / (transmission + 0.1 * mean_transmission))
        probe_scale = xp.ones_like(power) * (T["pw"] / (frames * mean_transmission))
        probe_weight = xp.sqrt(T["cp"] * probe_scale * (power.sum() / (power * power).sum()))

        scales = {"stray": T["bg"] / frames, "eigenprobes": T["ew"] * probe_scale[0, 0]}
        if here.stiffness is not None:
            # The residual keeps a step under about a pixel while the object has no contrast yet.
            floor = (T["pf"] * sum(stiffness) / 2 + T["damp"] * residual) / frames + 1e-30
            scales["positions"] = T["posw"] / (here.stiffness + floor) * _free(here)
        if "weights" in point:
            images = [probe, *point.get("eigenprobes", ())]
            norms = xp.stack([xp.asarray(algebra.kernels.dot(a, a)) for a in images]) * mean_transmission
            norms = algebra.kernels.to_host(norms)
            scales["weights"] = T["fw"] / (norms + 1e-6 * norms[0])

        def boosted(g: Any, carrier: Any, scale: Any, weight: Any, key: str) -> Any:
            phase = xp.zeros_like(scale)
            if self.fresnel is not None:
                phase = sum(grid.restrict(c, m, True) for c, m in zip(carrier, g, strict=True))
                phase = weight * self._boost(algebra.kernels, weight * phase, side, key)
            return grid.prolong(g, carrier, scale, phase)

        def apply(gradient: Blocks) -> Blocks:
            found = {name: g * scales[name] for name, g in gradient.items() if name in scales}
            if "object" in gradient:
                found["object"] = boosted(
                    gradient["object"][None], obj[None], object_scale, object_weight, ""
                )[0]
            if "probe" in gradient:
                found["probe"] = boosted(gradient["probe"], probe, probe_scale, probe_weight, "p")
            return found

        return apply

    def _factor(self, side: int) -> int:
        """The boost ends near the first Fresnel zone, so a grid of a fraction of that zone carries it."""
        if self.fresnel is None:
            return 2
        return max(1, min(round(abs(self.fresnel) ** 0.5 / T["bin"]), side // 8))

    def _boost(self, kernels: Any, phase: Any, side: int, key: str) -> Any:
        """Filter with exp(−χ) / (χ + 1 / limit), χ = π fresnel f²: intensities see slow phase as χ at best."""
        assert self.fresnel is not None
        shape = tuple(next_fast_len(int(T["pad"] * n), True) for n in phase.shape)
        if (shape, key) not in self._gains:
            squared = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
            chi = np.pi * abs(self.fresnel) * squared / self._factor(side) ** 2
            gain = T["c"] * np.exp(-T["cut"] * chi) / (chi + 1 / (T[key + "lim"] * side)) ** T[key + "ex"]
            self._gains[shape, key] = kernels.xp.asarray(gain.astype(phase.dtype))
        spectrum = kernels.fft.rfft2(phase, shape)
        spectrum *= self._gains[shape, key]
        return kernels.fft.irfft2(spectrum, shape)[: phase.shape[0], : phase.shape[1]]


def _frame_table(here: ModelExpansion) -> np.ndarray:
    stiffness = [] if here.stiffness is None else [here.stiffness]
    return np.column_stack([np.ones_like(here.frame_residuals), here.frame_residuals, *stiffness])


def _free(here: ModelExpansion) -> Any:
    """False for each coordinate that the gradient presses against its bound."""
    if here.model.bounds is None:
        return True
    positions, pull = here.point["positions"], -here.gradient()["positions"]
    return np.where(pull < 0, positions > here.model.bounds[0], positions < here.model.bounds[1])


@dataclass(frozen=True)
class _Grid:
    """Moves images to and from every factor-th pixel, a band of rows per thread."""

    algebra: Algebra
    factor: int

    def restrict(self, u: Any, v: Any, imaginary: bool) -> Any:
        kernels = self.algebra.kernels
        out = kernels.empty(coarse_shape(u.shape, self.factor), u.real.dtype)
        self.algebra.in_bands(
            u.size, len(out), lambda rows: kernels.restrict(u, v, self.factor, imaginary, rows, out)
        )
        return out

    def prolong(self, g: Any, carrier: Any, scale: Any, phase: Any) -> Any:
        kernels = self.algebra.kernels
        out = kernels.empty(g.shape, g.dtype)

        def band(rows: slice) -> None:
            for mode in range(len(g)):
                kernels.prolong(g[mode], carrier[mode], scale, phase, self.factor, rows, out[mode])

        self.algebra.in_bands(g.size, len(scale), band)
        return out

    def light(self, power: Any, positions: np.ndarray, object_shape: tuple[int, ...]) -> Any:
        """The probe's power, summed over all ranks' frames."""
        light = self.algebra.kernels.xp.zeros(coarse_shape(object_shape, self.factor), power.dtype)
        corners = np.clip(
            np.rint(positions / self.factor).astype(np.int64), 0, np.subtract(light.shape, power.shape)
        )
        self.algebra.kernels.add_windows(power, corners, light)
        return light if "object" in self.algebra.local else self.algebra.comm.sum(light)
