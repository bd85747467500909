"""Some angles of a holotomography, each with an object of its own: the model composed with an exponential.

The unknown is the logarithm of each transmission. A step in it turns the phase at constant modulus, which
the slow phase of a thick sample needs.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.angle import Fit, for_size, has_settled
from bh_solvers.fit.beamline import ANYWHERE, Beamline
from bh_solvers.fit.loop import Loop
from bh_solvers.fit.result import Result
from bh_solvers.fit.start.planes_paganin import paganin, seen_by, squared_frequencies
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Composition, Expansion, Sum
from bh_solvers.settings import Settings

_ITERATIONS, _ITERATIONS_WITH_PROBES = (15, 30), (60, 100)
"""The least and the most, `for_size`. So few frames can be fitted below their noise without end."""
_LIGHT_FLOOR = 0.3  # of the light where all planes overlap; a smaller one amplifies the barely lit rim
_GRAIN = 0.2  # how much of the phase a structured beam shows where a plane wave shows none
_LAST_FRINGE = 3.0  # χ, beyond which such a beam has filled in the zeros of the contrast
_ALIKE, _ALIKE_WITH_PROBES = 3.0, 30.0
"""How much stiffer a step is that changes δ/β. It only steers: it halves what the first steps can overfit."""
_PROBE_STEP = 5.0  # The objects follow the probes most of the way, so those are that much less stiff.


def tile_for(beamline: Beamline, scans: Sequence[Scan]) -> tuple[int, int]:
    """An object that holds all that any one of these angles shows, with a Fresnel zone to spare."""
    reach = np.max([abs(scan.positions - scan.positions[-1]).max(0) for scan in scans], 0)
    sides = np.maximum(beamline.pitches[-1] * np.array(beamline.detector), beamline.detector + 2 * reach)
    rim = np.abs(beamline.voxel_fresnels).max() ** 0.5
    rows, columns = (fft.next_fast_len(math.ceil(side + 2 * rim), True) for side in sides)
    return rows, columns


def object_bytes(tile: tuple[int, int], settings: Settings) -> int:
    """For one angle: the solver's vectors, the transmission at two points, and the preconditioner."""
    return 8 * math.prod(tile) * (22 if settings.method == "bh-qn" else 18)


class Views(Loop):
    """The fit of these angles' objects, positions and fluxes, and of the probes if the settings refine them.

    scans: one for each angle, whose frames are its planes' counts.
    """

    def __init__(
        self, beamline: Beamline, scans: Sequence[Scan], settings: Settings, probes: np.ndarray
    ) -> None:
        began = time.perf_counter()
        self._least, most = _ITERATIONS_WITH_PROBES if settings.refine_probe else _ITERATIONS
        self._scans, self._tile = scans, tile_for(beamline, scans)
        tile, planes, frames = self._tile, len(probes), np.concatenate([scan.frames[:] for scan in scans])
        whole = replace(scans[0], frames=frames, positions=np.zeros((len(frames), 2)))
        left = settings.memory and settings.memory - len(scans) * object_bytes(tile, settings)
        self.setup = setup = beamline.set_up(whole, replace(settings, memory=left), tile, _PROBE_STEP)
        super().__init__(settings, float(setup.store.counts.sum()), for_size(most, scans[0]))
        middles = [scan.positions - scan.positions[-1] + (np.array(tile) - 1) / 2 for scan in scans]
        self._nominal = np.concatenate(middles) - (np.array(beamline.window) - 1) / 2
        logarithms, lights = np.empty((len(scans), *tile), np.complex64), []
        beam = np.nanmean(beamline.flats, (1, 2)) / beamline.pitches**2
        for i, at in enumerate(middles):
            own = slice(i * planes, (i + 1) * planes)
            amplitudes = setup.store[own]
            logarithms[i] = paganin(beamline, np.where(amplitudes < 0, np.nan, amplitudes**2), at, tile)
            lights.append(np.tensordot(beam, seen_by(beamline, at, tile), 1) + _LIGHT_FLOOR * beam.sum())
        model = setup.model(ANYWHERE)
        exponential = _Exponential(
            model,
            _Filter(
                beamline,
                np.array(lights, np.float32),
                _ALIKE_WITH_PROBES if settings.refine_probe else _ALIKE,
            ),
        )
        point = {"logarithm": logarithms, "probe": probes, "positions": self._nominal}
        point["weights"] = best_weights(
            model, exponential.at(point | {"weights": np.ones((len(frames), 1))}).image
        )
        problem = Sum(Composition(model, exponential), beamline.flats_as_data(model))
        self.begin(problem, point, began)

    def fits(self) -> list[Fit]:
        """Of each angle."""
        residuals, counts = (
            x.reshape(len(self._scans), -1).sum(1)
            for x in (self.frames.frame_residuals, self.setup.store.counts)
        )
        pixels, done = math.prod(self._scans[0].frames.shape), len(self.history) - 1
        return [Fit(r / max(n, 1e-30), n / pixels, done) for r, n in zip(residuals, counts, strict=True)]

    def result(self) -> Result:
        """Of a single angle. Its `probe` has the planes in place of modes."""
        scan, point, (misfit, seconds) = self._scans[0], self.point, np.transpose(self.history)
        if not misfit[-1] <= 2 * misfit[0]:
            raise InputError(f"it diverged: the misfit went from {misfit[0]:.3g} to {misfit[-1]:.3g}")
        return Result(
            object=np.exp(point["logarithm"][0]),
            probe=point["probe"],
            positions=point["positions"],
            nominal_positions=self._nominal,
            flux=point["weights"][:, 0] ** 2,
            misfit=misfit,
            seconds=seconds,
            converged=self.converged,
            detector_shape=(scan.frames.shape[1], scan.frames.shape[2]),
            pixel_size_m=scan.pixel_size_m,
            wavelength_m=scan.wavelength_m,
            distance_m=scan.distance_m,
            far_field=False,
            settings=self.settings,
            notes=self.setup.store.notes,
        )

    def _has_settled(self) -> bool:
        """When it gains no more, or is below the ¼ for each pixel that counted photons leave."""
        pixels = len(self._scans) * math.prod(self._scans[0].frames.shape)
        gain = math.inf if self.frames.squared_residual < pixels / 4 else 0.2
        return has_settled(self.misfits[1:], self._scans[0], least=self._least, window=10, gain=gain)


def best_weights(model: Model, point: Blocks) -> np.ndarray:
    """(frames, 1), the factors on the point's weights that give each frame its measured counts."""
    weights = point["weights"].copy()
    for frames, modelled in model.expand(point).intensities():
        amplitudes = model.amplitudes[frames]
        measured, expected = (
            (x * (amplitudes >= 0)).sum((1, 2), dtype=float) for x in (amplitudes**2, modelled)
        )
        weights[frames, 0] *= np.sqrt(
            np.divide(measured, expected, np.ones(len(measured)), where=expected > 0)
        )
    return weights


class _Filter:
    """The inverse of how the planes see absorption and phase at each frequency, evened out for the light."""

    def __init__(self, beamline: Beamline, lights: np.ndarray, alike: float) -> None:
        self._weight, squared = lights**-0.5, squared_frequencies(lights.shape[1:])
        shares = beamline.pitches**-2 / (beamline.pitches**-2).sum()
        cosine, sine, slope = np.zeros((3, *squared.shape))
        for share, fresnel in zip(shares, beamline.voxel_fresnels, strict=True):
            chi = np.pi * fresnel * squared.astype(float)
            sharp = share * np.exp(-((chi / _LAST_FRINGE) ** 4))
            cosine, sine = cosine + sharp * np.cos(2 * chi), sine + sharp * np.sin(2 * chi)
            slope += share * abs(chi) / (1 + abs(chi))
        grain = _GRAIN * (slope + 1 / max(lights.shape[1:]))
        absorption, phase, both = (1 + cosine) / 2, (1 - cosine) / 2 + grain, sine / 2
        ratio = beamline.delta_beta
        absorption, phase, both = absorption + alike, phase + alike / ratio**2, both - alike / ratio
        self._gains = (np.stack([phase, -both, absorption]) / (absorption * phase - both**2)).astype(
            np.float32
        )

    def __call__(self, gradient: np.ndarray) -> np.ndarray:
        out, (aa, ap, pp) = np.empty_like(gradient), self._gains
        for g, weight, each in zip(gradient, self._weight, out, strict=True):
            a, p = fft.dctn(np.stack([g.real, g.imag]) * weight, axes=(1, 2), norm="ortho")
            steps = fft.idctn(np.stack([aa * a + ap * p, ap * a + pp * p]), axes=(1, 2), norm="ortho")
            each.real, each.imag = steps * weight
        return out


@dataclass(frozen=True, eq=False)
class _Exponential:
    """The map from `logarithm`, (angles, rows, columns), to the model's `object`."""

    model: Model
    scale: Callable[[np.ndarray], np.ndarray]

    def dot(self, u: Blocks, v: Blocks) -> float:
        return self.model.dot(u, v)

    def combine(self, a: float, u: Blocks, b: float, v: Blocks) -> Blocks:
        return self.model.combine(a, u, b, v)

    def at(self, point: Blocks) -> "_AtLogarithm":
        return _AtLogarithm(point, self.scale)


class _AtLogarithm:
    def __init__(self, point: Blocks, scale: Callable[[np.ndarray], np.ndarray]) -> None:
        self._point, self._scale, logarithm = point, scale, point["logarithm"]
        self._tiles, phase = np.empty_like(logarithm), logarithm.imag.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # The solver's guard turns such a step down.
            amplitude = np.exp(logarithm.real.copy())
            self._tiles.real, self._tiles.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
        self.image = _others(point) | {"object": _mosaic(self._tiles)}

    def tangent(self, u: Blocks) -> Blocks:
        return _others(u) | {"object": _mosaic(self._tiles * u["logarithm"])}

    def adjoint(self, g: Blocks) -> Blocks:
        return _others(g) | {"logarithm": self._tiles.conj() * g["object"].reshape(self._tiles.shape)}

    def second_order_term(self, du: Blocks, g: Blocks) -> Blocks:
        return {"logarithm": (du["object"].conj() * g["object"]).reshape(self._tiles.shape)}

    def precondition(self, gradient: Blocks, inner: Expansion) -> Blocks:
        return inner.precondition(_others(gradient)) | {"logarithm": self._scale(gradient["logarithm"])}

    def point_of(self, image: Blocks) -> Blocks:
        return self._point | _others(image)


def _others(vector: Blocks) -> Blocks:
    return {name: block for name, block in vector.items() if name not in ("logarithm", "object")}


def _mosaic(tiles: np.ndarray) -> np.ndarray:
    return tiles.reshape(-1, tiles.shape[-1])
