"""What all angles of a holotomography share, and the model that it gives."""

from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.acquisition.holograms import Holograms
from bh_solvers.acquisition.preprocess import filled, flat_counts
from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.fit.start.probe import back_propagated, on_grid
from bh_solvers.model.blocks import Algebra, Blocks
from bh_solvers.model.experiment import OwnParts
from bh_solvers.model.layout import probe_shape
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.planes import Flux, Gain, MagnifiedSample, PlaneProbes, PlanePropagation
from bh_solvers.operators import FresnelPropagator
from bh_solvers.optimize.problem import Expansion, Forms, Problem
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings

ANYWHERE = -np.inf, np.inf
"""The positions' bounds: a tile's edge repeats."""


@dataclass(frozen=True, eq=False)
class Beamline:
    """pitches, fresnels: as in `Holograms`. window: the (rows, columns) of a probe.

    flats: (planes, rows, columns), the mean counts without the sample; NaN at bad pixels.
    exposures: (planes,), how many images each of them is the mean of.
    delta_beta: the ratio for Paganin's filter.
    """

    pitches: np.ndarray
    fresnels: np.ndarray
    window: tuple[int, int]
    flats: np.ndarray
    exposures: np.ndarray
    delta_beta: float = 1.0

    @classmethod
    def of(cls, holograms: Holograms, remove_zingers: bool = True) -> "Beamline":
        flats = []
        for name, plane in zip(holograms.names, holograms.planes, strict=True):
            if (flat := flat_counts(plane, remove_zingers=remove_zingers)) is None:
                raise InputError(f"{name} has no flat, which holotomography needs: give one with --flat")
            flats.append(flat)
        window, exposures = probe_shape(holograms.planes[0]), np.array(holograms.flats, float)
        return cls(holograms.pitches, holograms.fresnels, window, np.stack(flats), exposures)

    @property
    def detector(self) -> tuple[int, int]:
        return self.flats.shape[1], self.flats.shape[2]

    @property
    def voxel_fresnels(self) -> np.ndarray:
        """For frames that are rescaled to the first plane's pixel."""
        return self.fresnels * self.pitches**2

    def first_probes(self, given: np.ndarray | None = None) -> np.ndarray:
        """(planes, h, w), from the flats; or from a probe for each plane, or one for the first."""
        if given is None:
            pairs = zip(self.flats, self.fresnels.tolist(), strict=True)
            return np.concatenate([back_propagated(filled(f), self.window, fresnel) for f, fresnel in pairs])
        extra, given = np.subtract(given.shape[-2:], self.detector), given.reshape(-1, *given.shape[-2:])
        if (extra < 0).any() or (extra % 2).any():
            raise InputError(
                f"the probe has {given.shape[1:]} pixels and a frame {self.detector}: it must have the same "
                "shape or be larger by an even number of pixels"
            )
        # With a margin, so that the light that moves outwards between the planes does not leave a dark rim.
        wide = tuple(np.maximum(given.shape[1:], 2 * np.array(self.window) - self.detector).tolist())
        # A result's modes come with the strongest first, and the planes' probes are about equally strong.
        powers = np.square(abs(given)).sum((1, 2))
        each = len(given) == len(self.flats) and powers.min() > 0.5 * powers.max()
        probes = np.empty((len(self.flats), *self.window), np.complex64)
        for plane, (probe, flat) in enumerate(zip(probes, self.flats, strict=True)):
            way = 0.0 if each else self.fresnels[0] - self.fresnels[plane]
            FresnelPropagator(wide, self.window, way).forward(on_grid(given[plane * each], wide)[0], probe)
            lit = np.empty(self.detector, np.complex64)
            FresnelPropagator(self.window, self.detector, self.fresnels[plane]).forward(probe, lit)
            probe *= (np.nanmean(flat) / np.square(abs(lit)).mean(dtype=float)) ** 0.5
        return probes

    def own_parts(self, tile: tuple[int, int], step: float) -> OwnParts:
        sample = MagnifiedSample(self.pitches, tile)
        return OwnParts(stages=[self._probes(step), sample, self._propagation(), Flux()])

    def set_up(self, scan: Scan, settings: Settings, tile: tuple[int, int], step: float = 1.0) -> Setup:
        """The one model, for a scan whose frames are some angles' planes."""
        nowhere = replace(scan, positions=np.zeros_like(scan.positions))  # The plan needs no object.
        # The repairs compare frames that show the same part of one object, and these do not.
        settings = replace(settings, fit_flux=False, repair=False)
        shaped = np.ones(self.window, np.complex64)
        setup = set_up(nowhere, settings, shaped, Alone(), self.own_parts(tile, step))
        # A chunk within one angle takes its probes as they lie.
        return replace(setup, plan=replace(setup.plan, chunk=min(setup.plan.chunk, len(self.pitches))))

    def flats_as_data(self, model: Model) -> list[Problem]:
        """The further term of a model whose probes are refined. Every rank computes all of it."""
        if "probe" in model.fixed:
            return []
        counts = self.flats * self.exposures[:, None, None]
        flats = Model(
            amplitudes=np.nan_to_num(np.sqrt(counts), nan=-1).astype(np.float32),
            stages=[self._probes(), self._propagation(), Gain(np.sqrt(self.exposures))],
            algebra=Algebra(model.algebra.kernels, model.algebra.team, Alone()),
            noise=model.noise,
            exact=model.exact,
        )
        return [_OnProbe(flats)]

    def _probes(self, step: float = 1.0) -> PlaneProbes:
        ways = self.fresnels[0] - self.fresnels
        return PlaneProbes(
            self.exposures, [FresnelPropagator(self.window, self.window, e) for e in ways.tolist()], step
        )

    def _propagation(self) -> PlanePropagation:
        ways = [FresnelPropagator(self.window, self.detector, fresnel) for fresnel in self.fresnels.tolist()]
        return PlanePropagation(ways, self.window, self.detector)


@dataclass(frozen=True)
class _OnProbe(Problem):
    """A model of the probes alone, as a term of a sum over more unknowns."""

    model: Model

    def expand(self, point: Blocks) -> Expansion:
        return _OnProbeExpansion(self.model.expand({"probe": point["probe"]}), point)


class _OnProbeExpansion(Expansion):
    """The model ignores a direction's other blocks."""

    def __init__(self, inner: Expansion, point: Blocks) -> None:
        self._inner, self.point, self.value = inner, point, inner.value

    def gradient(self) -> Blocks:
        return self._inner.gradient()

    def hessian(self, u: Blocks, v: Blocks) -> float:
        return self._inner.hessian(u, v)

    def hessian_pair(self, u: Blocks, v: Blocks) -> Forms:
        return self._inner.hessian_pair(u, v)

    def hessian_operator(self, u: Blocks) -> Blocks:
        return self._inner.hessian_operator(u)
