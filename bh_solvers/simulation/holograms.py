"""A simulated holotomography of the pillar: one frame at each angle and plane, from exact line integrals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from bh_solvers.errors import InputError
from bh_solvers.simulation import phantoms
from bh_solvers.simulation import scans as simulate
from bh_solvers.simulation.rotation import SimulatedSeries, simulate_series

FOCUS_TO_DETECTOR_M = 1.2
_FRESNEL_PER_PIXEL = 0.8
_FARTHEST = 1.57  # plane's distance from the focus, over the first's, as at ID16A
_DISPLACEMENT, _PLANE_OFFSET, _FLUX = 0.08, 3.0, 0.02  # of a frame's side; in voxels; rms
_FLATS, _MOST_PLANES = 10, 16


class Plane(NamedTuple):
    """displacements: (angles, 2), the window's (row, column) as it was commanded, in metres."""

    frames: np.ndarray
    flats: np.ndarray
    displacements: np.ndarray
    focus_distance_m: float
    detector_pixel_m: float


@dataclass(frozen=True, eq=False)
class SimulatedHolograms:
    """series: the pillar, its angles, and the beam at the first plane.

    distances: each plane's from the focus.
    displacements, windows: (planes, angles, 2) in voxels, as commanded, and truly from the volume's centre.
    """

    series: SimulatedSeries
    distances: np.ndarray
    displacements: np.ndarray
    windows: np.ndarray

    def __iter__(self) -> Iterator[Plane]:
        return map(self.plane, range(len(self.distances)))

    def plane(self, index: int) -> Plane:
        series, first, own = self.series, self.distances[0], self.distances[index]
        rng, shape = np.random.default_rng([series.seed, 1 + index]), (series.size, series.size)
        per_metre = simulate.WAVELENGTH_M * first**2 / simulate.PIXEL_SIZE_M**2
        side, fresnel = series.probe.shape[-1], per_metre * (1 / own - 1 / FOCUS_TO_DETECTOR_M)
        squared = fft.fftfreq(2 * side)[:, None] ** 2 + fft.fftfreq(2 * side) ** 2
        onwards = np.exp(-1j * np.pi * per_metre * (1 / first - 1 / own) * squared)
        beam = fft.ifft2(fft.fft2(series.probe, squared.shape) * onwards)[:, :side, :side]
        grid = (np.arange(2 * side) / 2 + 0.25 - side / 2) * own / first

        def exposed(waves: np.ndarray) -> np.ndarray:
            counts = simulate.intensity(waves, shape, fresnel) * (1 + _FLUX * rng.standard_normal())
            return rng.poisson(counts).astype(np.float32)

        frames = [
            exposed(beam * phantoms.transmission(series.phase_at(k, grid + row, grid + column)))
            for k, (row, column) in enumerate(self.windows[index])
        ]
        return Plane(
            np.array(frames),
            np.array([exposed(beam) for _ in range(_FLATS)]),
            self.displacements[index] * simulate.PIXEL_SIZE_M,
            float(own),
            simulate.PIXEL_SIZE_M * FOCUS_TO_DETECTOR_M / first,
        )


def simulate_holograms(
    size: int = 128, seed: int = 0, *, planes: int = 4, angles: int = 90, photons: float = 1e4,
    jitter: float = 1.0, axis_offset: float = 2.3, fresnel: float | None = None,
) -> SimulatedHolograms:  # fmt: skip
    """See `simulate_series`. jitter: of each frame. fresnel: λ z / pixel² from the first plane."""
    simulate.check_between(1, _MOST_PLANES, planes=planes)
    simulate.check_at_least(4, angles=angles)
    series = simulate_series(size, seed, angles=angles, jitter=jitter, axis_offset=axis_offset)
    fresnel, (beam_rng, rng) = (
        fresnel or _FRESNEL_PER_PIXEL * size,
        np.random.default_rng([seed, 0, 1]).spawn(2),
    )
    margin = round(0.3 * fresnel)
    beam = phantoms.mirror_beam(beam_rng, (size + 2 * margin,) * 2, margin)
    series = replace(series, probe=simulate.scaled(beam[None], (size, size), fresnel, photons))
    # The first plane's z solves z (L − z) / L = the parallel beam's distance.
    share = fresnel * simulate.PIXEL_SIZE_M**2 / simulate.WAVELENGTH_M / FOCUS_TO_DETECTOR_M
    if share > 0.2:
        raise InputError(f"frames of {size} pixels are too large to simulate behind a focus")
    first = FOCUS_TO_DETECTOR_M / 2 * (1 - (1 - 4 * share) ** 0.5)
    displacements = rng.uniform(-_DISPLACEMENT, _DISPLACEMENT, (planes, angles, 2)) * size
    offsets = (
        rng.uniform(-_PLANE_OFFSET, _PLANE_OFFSET, (planes, 1, 2)) * (np.arange(planes) > 0)[:, None, None]
    )
    windows = displacements + offsets + rng.uniform(-jitter, jitter, displacements.shape) - [0, axis_offset]
    return SimulatedHolograms(
        series, first * _FARTHEST ** np.linspace(0, 1, planes) ** 2, displacements, windows
    )
