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
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.problem import ModelExpansion

_LIGHT_FLOOR = 0.1  # of the typical illumination; a smaller one amplifies the barely lit rim
_PROBE_WEIGHT = 1.5
_OBJECT_BOOST, _PROBE_BOOST = (2.0, 4.0), (0.8, 1.2)  # strength, and its limit over the frame's side
_STIFFNESS_FLOOR = 0.3  # of the mean over the positions
# The curvature that a weak mode and the background have in any case, over that of a full share of the light.
_MODE_FLOOR, _BACKGROUND_FLOOR = 0.2, 0.1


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
    mean_counts: the mean frame, laid out like the background, if that is fitted.
    """

    fresnel: float | None
    mean_counts: Any = None
    _gains: dict[Any, Any] = field(default_factory=dict)

    def __call__(self, here: ModelExpansion) -> Callable[[Blocks], Blocks]:
        algebra, point = here.model.algebra, here.point
        obj, probe, side = point["object"], point["probe"], max(here.model.amplitudes.shape[1:])
        grid = _Grid(algebra, self._factor(side))
        xp = algebra.kernels.xp
        frames, residual, *stiffness = here.model.sweeper.over_ranks(_frame_table(here))

        powers = [grid.restrict(mode, mode, False) for mode in probe]
        power = sum(powers[1:], powers[0])
        light = grid.light(power, point["positions"], obj.shape)
        transmission = grid.restrict(obj, obj, False)
        sums = xp.stack([a.sum(dtype=np.float64) for a in (light, light * light, light * transmission)])
        sums = algebra.comm.sum(sums) if "object" in algebra.local else sums
        typical, mean_transmission = ((s / sums[0]).astype(light.dtype) for s in sums[1:])
        scale = 1 / (light + _LIGHT_FLOOR * typical)
        for_object = (scale, xp.sqrt(scale / (transmission + 0.1 * mean_transmission)), _OBJECT_BOOST)

        probe_scale, for_modes = _PROBE_WEIGHT / (frames * mean_transmission), []
        for own in powers:
            scale = xp.ones_like(power) * probe_scale
            if self.fresnel is not None and len(probe) > 1:
                # Near-field modes overlap on the detector as on the sample, and each is seen by its share.
                dark = 0.1 * power.mean()
                scale *= (1 + _MODE_FLOOR) / ((own + dark) / (power + dark) + _MODE_FLOOR)
            brightness = (own * own).sum() / (own.sum() + 1e-30) + 1e-4 * power.mean()
            for_modes.append((scale, xp.sqrt(scale / brightness), _PROBE_BOOST))

        scales = {"eigenprobes": probe_scale}
        if "stray" in point:
            counts = point["stray"] ** 2
            share = 1.0 if self.mean_counts is None else counts / (counts + self.mean_counts + 1e-30)
            scales["stray"] = 1 / (frames * (share + _BACKGROUND_FLOOR))
        if here.stiffness is not None:
            # The residual keeps a step under about a pixel while the object has no contrast yet.
            floor = (_STIFFNESS_FLOOR * sum(stiffness) / 2 + residual) / frames + 1e-30
            scales["positions"] = _free(here) / (here.stiffness + floor)
        if "weights" in point:
            images = [probe, *point.get("eigenprobes", ())]
            norms = xp.stack([xp.asarray(algebra.kernels.dot(a, a)) for a in images]) * mean_transmission
            norms = algebra.kernels.to_host(norms)
            scales["weights"] = 1 / (norms + 1e-6 * norms[0])

        def boosted(gradients: Any, carriers: Any, each: list[tuple[Any, Any, Any]]) -> Any:
            out = algebra.kernels.empty(gradients.shape, gradients.dtype)
            for i, (scale, weight, boost) in enumerate(each):
                phase = xp.zeros_like(scale)
                if self.fresnel is not None:
                    phase = weight * grid.restrict(carriers[i], gradients[i], True)
                    phase = weight * self._boost(algebra.kernels, phase, side, boost)
                grid.prolong(gradients[i], carriers[i], scale, phase, out[i])
            return out

        def apply(gradient: Blocks) -> Blocks:
            found = {name: g * scales[name] for name, g in gradient.items() if name in scales}
            if "object" in gradient:
                found["object"] = boosted(gradient["object"][None], obj[None], [for_object])[0]
            if "probe" in gradient:
                found["probe"] = boosted(gradient["probe"], probe, for_modes)
            return found

        return apply

    def _factor(self, side: int) -> int:
        """The boost ends near the first Fresnel zone, so a grid of a third of that zone carries it."""
        if self.fresnel is None:
            return 2
        return max(1, min(round(abs(self.fresnel) ** 0.5 / 3), side // 8))

    def _boost(self, kernels: Any, phase: Any, side: int, boost: tuple[float, float]) -> Any:
        """Filter with exp(−χ) / (χ + 1 / limit), χ = π fresnel f²: intensities see slow phase as χ."""
        assert self.fresnel is not None
        shape = tuple(next_fast_len(int(1.1 * n), True) for n in phase.shape)
        if (shape, boost) not in self._gains:
            squared = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
            chi = np.pi * abs(self.fresnel) * squared / self._factor(side) ** 2
            gain = boost[0] * np.exp(-chi) / (chi + 1 / (boost[1] * side))
            self._gains[shape, boost] = kernels.xp.asarray(gain.astype(phase.dtype))
        spectrum = kernels.fft.rfft2(phase, shape)
        spectrum *= self._gains[shape, boost]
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

    def prolong(self, g: Any, carrier: Any, scale: Any, phase: Any, out: Any) -> None:
        prolong = self.algebra.kernels.prolong
        self.algebra.in_bands(
            g.size, len(scale), lambda rows: prolong(g, carrier, scale, phase, self.factor, rows, out)
        )

    def light(self, power: Any, positions: np.ndarray, object_shape: tuple[int, ...]) -> Any:
        """The probe's power, summed over all ranks' frames."""
        light = self.algebra.kernels.xp.zeros(coarse_shape(object_shape, self.factor), power.dtype)
        corners = np.clip(
            np.rint(positions / self.factor).astype(np.int64), 0, np.subtract(light.shape, power.shape)
        )
        self.algebra.kernels.add_windows(power, corners, light)
        return light if "object" in self.algebra.local else self.algebra.comm.sum(light)
