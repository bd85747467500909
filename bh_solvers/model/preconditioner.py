"""Guesses at the inverse of the model's Hessian: the paper's scaling, and the tuned one of docs/method.md.

Each stage scales its own unknowns, from what `Lighting` knows of the point. All are in units of twice the
inverse, which the Newton step takes out again. A scaling must not refer to the expansion, which would keep
its waves alive in a cycle.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.acquisition.illumination import illumination
from bh_solvers.kernels.plain import coarse_shape
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.stretch import without_stretch
from bh_solvers.model.valleys import with_valleys
from bh_solvers.optimize.lazy import lazy


@dataclass(eq=False)
class Scaling:
    """The model's preconditioner.

    fresnel: λ z / pixel², or None in the far field, where slow phase needs no help.
    mean_counts: the mean frame on the device, for unknowns that lie on the detector.
    published_for: the frames' mean intensity, to scale as the paper does.
    mapped: the blocks that are an image of other unknowns, which have scalings of their own.
    unstretched: this rank's stated positions, for as long as no step may stretch or shear the scan.
    scans: the scan of each of this rank's frames, if there are several.
    side: a frame's longer one in the object's pixels, if those are not its own.
    """

    fresnel: float | None = None
    mean_counts: Any = None
    published_for: float | None = None
    mapped: Collection[str] = ()
    side: int = 0
    unstretched: np.ndarray | None = None
    scans: np.ndarray | None = None
    gains: dict[Any, Any] = field(default_factory=dict)

    def __call__(self, here: Any) -> Callable[[Blocks], Blocks]:
        lighting = Lighting(self, here)
        scalings: dict[str, Any] = {}
        free = [s for s in here.model.stages if any(each.name in lighting.scaled for each in s.unknowns)]
        for stage in free:
            intensity = self.published_for
            scalings |= (
                stage.published_scalings(lighting, intensity) if intensity else stage.scalings(lighting)
            )
        if unscaled := lighting.scaled - scalings.keys():
            raise ValueError(f"no stage gives a scaling for {sorted(unscaled)}")
        if lighting.exposures is not None:
            rows = (n for n in lighting.scaled if here.model.unknowns[n].layout == "per_frame")
            scalings |= {
                n: scalings[n] / lighting.exposures[:, None] for n in rows if not callable(scalings[n])
            }
        for name in here.model.bounds.keys() & here.gradient().keys():
            # A value that the gradient presses against its bound stays there.
            (low, high), value = here.model.bounds[name], here.point[name]
            scalings[name] = scalings[name] * np.where(here.gradient()[name] > 0, value > low, value < high)
        if self.unstretched is not None and "positions" in scalings:
            scalings["positions"] = without_stretch(
                scalings["positions"], self.unstretched, lighting.algebra.comm, self.scans
            )
        stages = () if self.published_for else free
        valleys = [stage.valleys(lighting) for stage in stages if "object" in lighting.scaled]
        scale = with_valleys(
            lambda gradient: {n: _scaled(scalings[n], g) for n, g in gradient.items()}, here, valleys
        )
        for stage in stages:
            scale = stage.couple(lighting, scale)
        return _AtPoint(scale, lighting)


@dataclass(frozen=True, eq=False)
class _AtPoint:
    """The preconditioner at one point, with the maps that it was made from."""

    scale: Callable[[Blocks], Blocks]
    lighting: "Lighting"

    def __call__(self, gradient: Blocks) -> Blocks:
        return self.scale(gradient)


def exposures_in(stages: Iterable[Any], point: Blocks) -> np.ndarray | None:
    return next((x for stage in stages if (x := stage.exposures(point)) is not None), None)


def _scaled(scaling: Any, g: Any) -> Any:
    return scaling(g) if callable(scaling) else g * scaling


class Lighting:
    """How the probe lights the object at one point. Maps are on a coarse grid. All ranks ask for the same.

    point, stiffness: the expansion's. mean_counts: the mean frame, if some unknown lies on the detector.
    scaled: the names of the blocks that need a scaling.
    exposures: of this rank's frames, over their mean, if they differ. `stiffness` knows nothing of them.
    """

    def __init__(self, scaling: Scaling, here: Any) -> None:
        self.scaled = set(here.gradient()).difference(scaling.mapped)
        self.point: Blocks = here.point
        self.stiffness: Mapping[str, np.ndarray] = here.stiffness
        self.algebra: Algebra = here.model.algebra
        self.exposures = exposures_in(here.model.stages, here.point)
        self.fresnel, self.mean_counts, self._gains = scaling.fresnel, scaling.mean_counts, scaling.gains
        self._squared_residual, self._own_frames = here.squared_residual, len(here.frame_residuals)
        self._side = side = scaling.side or max(here.model.amplitudes.shape[1:])
        # The boost ends near the first Fresnel zone, so a grid of a third of that zone carries it.
        factor = 2 if self.fresnel is None else max(1, min(round(abs(self.fresnel) ** 0.5 / 3), side // 8))
        self.grid = CoarseGrid(self.algebra, factor)

    @lazy
    def frames(self) -> float:
        """How many there are on all ranks."""
        return self.over_frames(np.ones(self._own_frames))

    @property
    def residual(self) -> float:
        """The mean frame's squared residual."""
        return float(self._squared_residual / self.frames)

    def over_frames(self, table: np.ndarray) -> float:
        """The sum of a table that has a row for each frame, over all ranks."""
        return float(self.algebra.comm.sum(np.array([table.sum()]))[0])

    @lazy
    def mode_powers(self) -> list[Any]:
        return [self.grid.restrict(mode, mode, False) for mode in self.point["probe"]]

    @lazy
    def power(self) -> Any:
        return sum(self.mode_powers[1:], self.mode_powers[0])

    @lazy
    def light(self) -> Any:
        return self.on_object(self.power)

    def on_object(self, power: Any) -> Any:
        """A map on the probe, summed over all ranks' frames."""
        factor, algebra = self.grid.factor, self.algebra
        shape = coarse_shape(self.point["object"].shape, factor)
        light = illumination(power, self.point["positions"] / factor, shape, algebra.kernels, self.exposures)
        return light if "object" in algebra.local else algebra.comm.sum(light)

    @lazy
    def transmission(self) -> Any:
        return self.grid.restrict(self.point["object"], self.point["object"], False)

    @property
    def typical_light(self) -> Any:
        """What the average photon meets."""
        return self._means[0]

    @property
    def mean_transmission(self) -> Any:
        """For the average photon."""
        return self._means[1]

    @lazy
    def _means(self) -> list[Any]:
        light, algebra = self.light, self.algebra
        maps = (light, light * light, light * self.transmission)
        sums = algebra.kernels.xp.stack([a.sum(dtype=np.float64) for a in maps])
        sums = algebra.comm.sum(sums) if "object" in algebra.local else sums
        return [(s / sums[0]).astype(light.dtype) for s in sums[1:]]

    def boosting(
        self, carriers: Any, maps: Iterable[tuple[Any, Any]], boost: tuple[float, float]
    ) -> Callable[[Any], Any]:
        """The scaling of images like `carriers` that also amplifies their slow phase.

        maps: for each image its scale, and the weight before and after the filter on its phase.
        boost: the filter's strength, and its limit over the frame's side.
        """
        grid, kernels, maps = self.grid, self.algebra.kernels, list(maps)
        stack = carriers.reshape(-1, *carriers.shape[-2:])
        amplify = self._slow_phase_filter(maps[0][0], boost)

        def apply(gradient: Any) -> Any:
            out = kernels.empty(stack.shape, gradient.dtype)
            for i, (scale, weight) in enumerate(maps):
                g, phase = gradient.reshape(stack.shape)[i], kernels.xp.zeros_like(scale)
                if amplify:
                    phase = weight * amplify(weight * grid.restrict(stack[i], g, True))
                grid.prolong(g, stack[i], scale, phase, out[i])
            return out.reshape(gradient.shape)

        return apply

    def _slow_phase_filter(self, like: Any, boost: tuple[float, float]) -> Callable[[Any], Any] | None:
        """exp(−χ) / (χ + 1 / limit), χ = π fresnel f²: intensities see slow phase as χ."""
        if self.fresnel is None:
            return None
        kernels, (rows, columns) = self.algebra.kernels, like.shape
        shape = tuple(next_fast_len(int(1.1 * n), True) for n in like.shape)
        if (shape, boost) not in self._gains:
            squared = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
            chi = np.pi * abs(self.fresnel) * squared / self.grid.factor**2
            gain = boost[0] * np.exp(-chi) / (chi + 1 / (boost[1] * self._side))
            self._gains[shape, boost] = kernels.xp.asarray(gain.astype(like.dtype))
        gain = self._gains[shape, boost]

        def amplify(phase: Any) -> Any:
            spectrum = kernels.fft.rfft2(phase, shape)
            spectrum *= gain
            return kernels.fft.irfft2(spectrum, shape)[:rows, :columns]

        return amplify


@dataclass(frozen=True)
class CoarseGrid:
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
