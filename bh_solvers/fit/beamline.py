"""What all angles of a holotomography share, and the model that it gives."""

from dataclasses import dataclass, replace

import numpy as np

from bh_solvers.acquisition.binning import block_sums, enlarged
from bh_solvers.acquisition.flat_frames import FlatFrames, FlatSurvey, by_plane, survey_of_scans
from bh_solvers.acquisition.holograms import Holograms
from bh_solvers.acquisition.preprocess import filled, flat_counts
from bh_solvers.acquisition.scan import Scan
from bh_solvers.errors import InputError
from bh_solvers.fit.near_field import lets_beam_move
from bh_solvers.fit.setup import Setup, set_up
from bh_solvers.fit.start.probe import back_propagated, on_grid
from bh_solvers.model.experiment import OwnParts
from bh_solvers.model.layout import near_field_window, probe_shape
from bh_solvers.model.problem import Model
from bh_solvers.model.stages.modes import with_modes
from bh_solvers.model.stages.planes import MagnifiedSample, PlaneProbes, PlanePropagation, through
from bh_solvers.model.terms.flats import Flats
from bh_solvers.operators import FresnelPropagator
from bh_solvers.optimize.problem import Problem
from bh_solvers.parallel.communicator import Alone
from bh_solvers.settings import Settings

ANYWHERE = -np.inf, np.inf
"""The positions' bounds: the object's edge repeats."""
_LEAST_SIDE, _LEAST_FRESNEL = 80, 24.0
"""Of binned frames, in pixels. The first Fresnel zone is then five pixels wide, so the first fringes stay."""


def can_be_halved(detector: tuple[int, ...], fresnel: float) -> bool:
    return min(detector) >= 2 * _LEAST_SIDE and abs(fresnel) >= 4 * _LEAST_FRESNEL


def binned_planes(scan: Scan, factor: int) -> Scan:
    """One angle's frames, which are counts."""
    assert scan.pixel_size_m
    frames, pixel = block_sums(scan.frames[:], factor), scan.pixel_size_m * factor
    return replace(scan, frames=frames, positions=scan.positions / factor, pixel_size_m=pixel)


@dataclass(frozen=True, eq=False)
class Beamline:
    """pitches, fresnels: as in `Holograms`. window: the (rows, columns) of a probe.

    flats: (planes, rows, columns), the mean counts without the sample; NaN at bad pixels.
    exposures: (planes,), how many images each of them is the mean of.
    delta_beta: the ratio for Paganin's filter. survey: of all planes' flats.
    """

    pitches: np.ndarray
    fresnels: np.ndarray
    window: tuple[int, int]
    flats: np.ndarray
    exposures: np.ndarray
    delta_beta: float = 1.0
    survey: FlatSurvey | None = None

    @classmethod
    def of(cls, holograms: Holograms, remove_zingers: bool = True) -> "Beamline":
        flats = []
        for name, plane in zip(holograms.names, holograms.planes, strict=True):
            if (flat := flat_counts(plane, remove_zingers=remove_zingers)) is None:
                raise InputError(f"{name} has no flat, which holotomography needs: give one with --flat")
            flats.append(flat)
        window, exposures = probe_shape(holograms.planes[0]), np.array(holograms.flats, float)
        pairs = zip(holograms.planes, flats, strict=True)
        surveys = (survey_of_scans([each], remove_zingers=remove_zingers, mean=mean) for each, mean in pairs)
        survey = by_plane([*filter(None, surveys)])
        return cls(holograms.pitches, holograms.fresnels, window, np.stack(flats), exposures, survey=survey)

    @property
    def detector(self) -> tuple[int, int]:
        return self.flats.shape[1], self.flats.shape[2]

    @property
    def voxel_fresnels(self) -> np.ndarray:
        """For frames that are rescaled to the first plane's pixel."""
        return self.fresnels * self.pitches**2

    @property
    def can_be_halved(self) -> bool:
        return can_be_halved(self.detector, self.fresnels[0])

    def binned(self, factor: int) -> "Beamline":
        """For `binned_planes`. It knows nothing of the instrument."""
        flats, fresnels = block_sums(self.flats, factor), self.fresnels / factor**2
        window = near_field_window(flats.shape[1:], fresnels[0])
        return replace(self, flats=flats, fresnels=fresnels, window=window, survey=None)

    @property
    def _onwards(self) -> list[FresnelPropagator]:
        """From each plane to the detector's, on the whole window."""
        return [FresnelPropagator(self.window, self.window, fresnel) for fresnel in self.fresnels.tolist()]

    def probes_from(self, halved: "Beamline", fitted: np.ndarray) -> np.ndarray:
        """From the flats, with the phase on the detector that a fit to frames binned by two has found."""
        origin = (np.array(halved.window) - 1) / 2 - (np.array(self.window) - 1) / 4
        origin += (np.array(self.detector) % 2) / 4  # Binning has dropped an odd last pixel.
        changes = through(halved._onwards, fitted) * through(halved._onwards, halved.first_probes()).conj()
        turns = np.exp(1j * np.angle([enlarged(change, 2, origin, self.window) for change in changes]))
        probes = self.first_probes()
        return probes + through(self._onwards, through(self._onwards, probes) * (turns - 1), back=True)

    def first_probes(self, given: np.ndarray | None = None, modes: int = 1) -> np.ndarray:
        """(planes × modes, h, w), from the flats; or from a probe for each plane, or one for the first."""
        if given is None:
            pairs = zip(self.flats, self.fresnels.tolist(), strict=True)
            found = [back_propagated(filled(flat), self.window, fresnel) for flat, fresnel in pairs]
            return np.concatenate([with_modes(probe, modes) for probe in found])
        extra, given = np.subtract(given.shape[-2:], self.detector), self.by_plane(given)
        if (extra < 0).any() or (extra % 2).any():
            raise InputError(
                f"the probe has {given.shape[2:]} pixels and a frame {self.detector}: it must have the same "
                "shape or be larger by an even number of pixels"
            )
        # With a margin, so that the light that moves outwards between the planes does not leave a dark rim.
        wide = tuple(np.maximum(given.shape[2:], 2 * np.array(self.window) - self.detector).tolist())
        probes = np.empty((len(self.flats), modes, *self.window), np.complex64)
        for plane, (probe, flat) in enumerate(zip(probes, self.flats, strict=True)):
            way = 0.0 if len(given) > 1 else self.fresnels[0] - self.fresnels[plane]
            source = with_modes(on_grid(given[plane % len(given)], wide), modes)
            FresnelPropagator(wide, self.window, way).forward(source, probe)
            lit = np.empty((modes, *self.detector), np.complex64)
            FresnelPropagator(self.window, self.detector, self.fresnels[plane]).forward(probe, lit)
            probe *= (np.nanmean(flat) / np.square(abs(lit)).sum(0).mean(dtype=float)) ** 0.5
        return probes.reshape(-1, *self.window)

    def by_plane(self, probes: np.ndarray) -> np.ndarray:
        """(planes or 1, modes, h, w). A result's modes come with the strongest first, and the planes' probes
        are about equally strong."""
        one = probes.reshape(1, -1, *probes.shape[-2:])
        if one.shape[1] % len(self.flats):
            return one
        each = one.reshape(len(self.flats), -1, *probes.shape[-2:])
        powers = np.square(abs(each)).sum((1, 2, 3))
        return each if powers.min() > 0.5 * powers.max() else one

    def own_parts(self, step: float) -> OwnParts:
        window, detector, fresnels = self.window, self.detector, self.fresnels.tolist()
        between = [FresnelPropagator(window, window, fresnels[0] - fresnel) for fresnel in fresnels]
        onwards = [FresnelPropagator(window, detector, fresnel) for fresnel in fresnels]
        stages = [
            PlaneProbes(self.exposures, between, self._onwards, step),
            MagnifiedSample(self.pitches),
            PlanePropagation(onwards, window, detector),
        ]
        return OwnParts(stages=stages, planes=len(fresnels))

    def set_up(self, scan: Scan, settings: Settings, step: float = 1.0, on_gpu: int = 1) -> Setup:
        """The one model, for a scan whose frames are some angles' planes."""
        nowhere = replace(scan, positions=np.zeros_like(scan.positions))  # The plan needs no object.
        # The repairs compare frames that show the same part of one object, and these do not.
        settings, shaped = replace(settings, repair=False), np.ones(self.window, np.complex64)
        return set_up(nowhere, settings, shaped, Alone(), self.own_parts(step), on_gpu=on_gpu)

    def flats_as_data(self, model: Model) -> list[Problem]:
        """The further term of a model whose probes are refined."""
        flats = FlatFrames(self.flats, np.zeros((len(self.flats), 2)))
        flats = self.survey.frames if self.survey and lets_beam_move(model.stages) else flats
        weight = float(self.exposures.sum()) / len(flats.counts)
        return [] if "probe" in model.fixed else [Flats.beside(model, flats, weight)]
