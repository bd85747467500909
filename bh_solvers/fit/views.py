"""The fit of some angles of a holotomography, each with an object of its own."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.angle import Fit
from bh_solvers.fit.beamline import ANYWHERE, Beamline
from bh_solvers.fit.loop import Loop
from bh_solvers.fit.result import Result
from bh_solvers.fit.start.planes_paganin import paganin, seen_by
from bh_solvers.fit.stopping import ONE_ANGLE, Rule, for_size
from bh_solvers.kernels.exponential import Tiling
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.objects.by_view import with_object_for_each_view
from bh_solvers.model.objects.views import TransferFilter
from bh_solvers.model.problem import Model
from bh_solvers.optimize import Sum
from bh_solvers.parallel.devices import on_host
from bh_solvers.settings import Settings

_ITERATIONS, _ITERATIONS_WITH_PROBES = (15, 30), (60, 100)
"""The least and the most, `for_size`. So few frames can be fitted below their noise without end."""
_LIGHT_FLOOR = 0.3  # of the light where all planes overlap; a smaller one amplifies the barely lit rim
_ALIKE, _ALIKE_WITH_PROBES = 3.0, 30.0
"""How much stiffer a step is that changes δ/β. It only steers: it halves what the first steps can overfit."""
_PROBE_STEP = 5.0  # The objects follow the probes most of the way, so those are that much less stiff.
_MIX = np.array([1, 1j])  # The logarithm's channels are its real and its imaginary part.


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
    held: what the instrument's stages have fitted before, on the host.
    """

    def __init__(
        self, beamline: Beamline, scans: Sequence[Scan], settings: Settings, probes: np.ndarray,
        held: Blocks | None = None,
    ) -> None:  # fmt: skip
        began, held = time.perf_counter(), held or {}
        self._least, most = _ITERATIONS_WITH_PROBES if settings.refine_probe else _ITERATIONS
        self._scans, tile, planes = scans, tile_for(beamline, scans), len(beamline.pitches)
        frames = np.concatenate([scan.frames[:] for scan in scans])
        whole = replace(scans[0], frames=frames, positions=np.zeros((len(frames), 2)))
        left = settings.memory and settings.memory - len(scans) * object_bytes(tile, settings)
        self.setup = setup = beamline.set_up(whole, replace(settings, memory=left), _PROBE_STEP)
        super().__init__(settings, float(setup.store.counts.sum()), for_size(most, scans[0]))
        middles = [scan.positions - scan.positions[-1] + (np.array(tile) - 1) / 2 for scan in scans]
        self._nominal = np.concatenate(middles) - (np.array(beamline.window) - 1) / 2
        logarithms, lights = np.empty((len(scans), tile[1], 2, tile[0]), np.float32), []
        beam = np.nanmean(beamline.flats, (1, 2)) / beamline.pitches**2
        for i, at in enumerate(middles):
            amplitudes = setup.store[i * planes : (i + 1) * planes]
            first = paganin(beamline, np.where(amplitudes < 0, np.nan, amplitudes**2), at, tile).T
            logarithms[i, :, 0], logarithms[i, :, 1] = first.real, first.imag
            lights.append(np.tensordot(beam, seen_by(beamline, at, tile), 1).T + _LIGHT_FLOOR * beam.sum())
        alike = _ALIKE_WITH_PROBES if settings.refine_probe else _ALIKE
        scale = TransferFilter(
            beamline.pitches, beamline.voxel_fresnels, np.array(lights, np.float32), beamline.delta_beta,
            alike, setup.algebra.kernels,
        )  # fmt: skip
        model = setup.model(ANYWHERE, mapped=True, held=held)
        model = with_object_for_each_view(model, [planes] * len(scans), Tiling(tile, (0, 0), _MIX), scale)
        point = {"object": np.ones(tile, np.complex64), "probe": probes, "positions": self._nominal} | held
        point = setup.to_model(setup.add_missing_unknowns(point)) | {
            "logarithms": setup.algebra.kernels.xp.asarray(logarithms),
            "exposures": np.zeros((len(frames), 1)),
        }
        point["weights"] = best_weights(model, point)
        self.begin(Sum(model, beamline.flats_as_data(model)), point, began)

    @property
    def on_host(self) -> Blocks:
        """The blocks of the set-up's stages, with the first angle's object."""
        found = self.setup.on_host({name: self.point[name] for name in self.setup.unknowns})
        with np.errstate(over="ignore", invalid="ignore"):
            first = np.exp(np.tensordot(_MIX, on_host(self.point["logarithms"][0]), (0, 1)).T)
        return found | {"object": np.ascontiguousarray(first, np.complex64)}

    def fits(self) -> list[Fit]:
        """Of each angle."""
        residuals, counts = (
            x.reshape(len(self._scans), -1).sum(1)
            for x in (self.frames.frame_residuals, self.setup.store.counts)
        )
        pixels, done = math.prod(self._scans[0].frames.shape), len(self.history) - 1
        return [Fit(r / max(n, 1e-30), n / pixels, done) for r, n in zip(residuals, counts, strict=True)]

    def result(self) -> Result:
        """Of a single angle. Its `probe` has every plane's modes in turn."""
        scan, point, (misfit, seconds) = self._scans[0], self.on_host, np.transpose(self.history)
        if not misfit[-1] <= 2 * misfit[0]:
            raise InputError(f"it diverged: the misfit went from {misfit[0]:.3g} to {misfit[-1]:.3g}")
        return Result.of(
            self.setup.results(point),
            nominal_positions=self._nominal,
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
        change = math.inf if self.frames.squared_residual < pixels / 4 else ONE_ANGLE.change
        return Rule(least=self._least, change=change).for_size(self._scans[0]).is_met(self.misfits)


def best_weights(model: Model, point: Blocks) -> np.ndarray:
    """(frames, 1), the factors on the point's weights that give each frame its measured counts."""
    weights = point["weights"].copy()
    for frames, modelled in model.expand(point).intensities():
        amplitudes, modelled = on_host(model.amplitudes[frames]), on_host(modelled)
        measured, expected = (
            (x * (amplitudes >= 0)).sum((1, 2), dtype=float) for x in (amplitudes**2, modelled)
        )
        weights[frames, 0] *= np.sqrt(
            np.divide(measured, expected, np.ones(len(measured)), where=expected > 0)
        )
    return weights
