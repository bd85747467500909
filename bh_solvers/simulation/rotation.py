"""A simulated rotation series of a pillar with beads and voids, from exact line integrals.

A volume is indexed [z, y, x], z along the axis and down the frames' rows. A point at (y, x) from the axis
lands on column x cos(angle) − y sin(angle) from the axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bh_solvers.acquisition.scan import Scan
from bh_solvers.simulation import phantoms
from bh_solvers.simulation import scans as simulate

_PILLAR_RADIUS = 0.31
_PHASE_ACROSS = 4.2
"""Radians through the pillar's diameter: enough to wrap."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SimulatedSeries:
    """One scan per angle, each made when it is asked for and the same every time.

    angles: (A,) in degrees.
    offsets: (A, 2), (row, column) of the volume's centre from the object's centre at each angle, in pixels.
    beads: rows of (z, y, x, radius, density less the pillar's), in pixels from the volume's centre.
    """

    size: int
    seed: int
    angles: np.ndarray
    offsets: np.ndarray
    beads: np.ndarray
    probe: np.ndarray
    path: np.ndarray
    position_error: float
    noisy: bool

    def __len__(self) -> int:
        return len(self.angles)

    def __iter__(self) -> Iterator[Scan]:
        return map(self.scan, range(len(self)))

    def scan(self, index: int) -> Scan:
        """The measurement at one angle."""
        rng = np.random.default_rng([self.seed, 1 + range(len(self))[index]])
        errors = rng.uniform(-self.position_error, self.position_error, self.path.shape)
        fresnel = simulate.FRESNEL_PER_PIXEL * self.size
        return simulate.measure(self.truth(index), rng, fresnel, errors, noisy=self.noisy, flat=True)

    def truth(self, index: int) -> simulate.Truth:
        """What `scan(index)` is made from."""
        phase = self.phase(index)
        return simulate.Truth(
            object=phantoms.transmission(phase),
            probe=self.probe,
            positions=self.path + self._border,
            detector_shape=(self.size, self.size),
            region=simulate.central((len(phase), len(phase)), (0.375 * self.size,) * 2),
        )

    def phase(self, index: int) -> np.ndarray:
        """The object's phase at one angle, not wrapped."""
        side = self.probe.shape[-1] + 2 * self._border
        return self.phase_at(index, *(_half_pixels(side) - offset for offset in self.offsets[index]))

    def phase_at(self, index: int, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The same in a square of pixels that are each sampled twice, so far from the volume's centre."""
        (z, u), side = np.ix_(down, across), len(down) // 2
        angle = np.radians(self.angles[index])
        length = np.tile(_chord(_PILLAR_RADIUS * self.size, u**2), (2 * side, 1))
        for bead_z, y, x, radius, density in self.beads:
            rows = np.abs(z[:, 0] - bead_z) < radius
            squared = (z[rows] - bead_z) ** 2 + (u - x * np.cos(angle) + y * np.sin(angle)) ** 2
            length[rows] += density * _chord(radius, squared)
        return -self._phase_per_pixel * length.reshape(side, 2, side, 2).mean((1, 3))

    def delta(self) -> np.ndarray:
        """The true δ, (size, size, size) float32, centred on the axis."""
        n, grid = self.size, _half_pixels(self.size)
        pillar = np.hypot(grid[:, None], grid) < _PILLAR_RADIUS * n
        volume = np.zeros((n, n, n), np.float32)
        for i, z in enumerate(grid):
            plane = pillar.astype(float)
            for bead_z, y, x, radius, density in self.beads[np.abs(self.beads[:, 0] - z) < self.beads[:, 3]]:
                plane += density * (
                    (grid[:, None] - y) ** 2 + (grid - x) ** 2 < radius**2 - (z - bead_z) ** 2
                )
            volume[i // 2] += plane.reshape(n, 2, n, 2).mean((1, 3)) / 2
        volume *= self._phase_per_pixel * simulate.WAVELENGTH_M / (2 * np.pi * simulate.PIXEL_SIZE_M)
        return volume

    def beta(self) -> np.ndarray:
        """The true β, as `delta`."""
        return self.delta() / np.float32(phantoms.DELTA_BETA)

    @property
    def _border(self) -> int:
        return int(np.ceil(np.abs(self.path).max())) + simulate.RIM

    @property
    def _phase_per_pixel(self) -> float:
        return _PHASE_ACROSS / (2 * _PILLAR_RADIUS * self.size)


def simulate_series(
    size: int = 128,
    seed: int = 0,
    *,
    angles: int = 90,
    frames: int = 16,
    photons: float | None = 1e4,
    position_error: float = 0.0,
    jitter: float = 1.5,
    axis_offset: float = 2.3,
) -> SimulatedSeries:
    """Near-field scans at `angles` even steps over 180°, with one beam. See `simulate` for the rest.

    jitter: the sample moves by up to so many pixels on each axis from angle to angle.
    axis_offset: how many columns the rotation axis lies from the middle of the scan.
    """
    simulate.check_at_least(16, size=size)
    simulate.check_at_least(1, angles=angles, frames=frames)
    simulate.check_at_least(0, seed=seed)
    simulate.check_between(0, size, position_error=position_error, jitter=jitter)
    simulate.check_between(-size, size, axis_offset=axis_offset)
    sample_rng, beam_rng, stage_rng = np.random.default_rng(seed).spawn(3)
    beam = simulate.wide_beam(beam_rng, (size, size))
    return SimulatedSeries(
        size=size,
        seed=seed,
        angles=np.linspace(0, 180, angles, endpoint=False),
        offsets=stage_rng.uniform(-jitter, jitter, (angles, 2)) + np.array([0, axis_offset]),
        beads=_beads(sample_rng, size),
        probe=simulate.scaled(beam[None], (size, size), simulate.FRESNEL_PER_PIXEL * size, photons),
        path=phantoms.spiral(frames, 0.12 * size),
        position_error=position_error,
        noisy=photons is not None,
    )


def _beads(rng: np.random.Generator, size: int, count: int = 36) -> np.ndarray:
    """Beads along a rough helix, each shrunk until it clears its neighbours and the pillar's wall."""
    turn = 2.4 * np.arange(count) + rng.uniform(0, 0.6, count)
    from_axis = rng.uniform(0.08, 0.23, count)
    centres = np.column_stack(
        [np.linspace(-0.44, 0.44, count), from_axis * np.sin(turn), from_axis * np.cos(turn)]
    )
    apart = np.linalg.norm(centres[:, None] - centres, axis=-1) + np.eye(count)
    radii = np.min([rng.uniform(0.03, 0.07, count), apart.min(1) / 2, _PILLAR_RADIUS - 0.02 - from_axis], 0)
    return np.column_stack([centres * size, radii * size, np.resize([-1.0, 0.6, -0.5, 1.0], count)])


def _half_pixels(side: int) -> np.ndarray:
    """Two samples in each pixel, measured from the middle of `side` pixels."""
    return np.arange(2 * side) / 2 + 0.25 - side / 2


def _chord(radius: float, squared_distance: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(np.clip(radius**2 - squared_distance, 0, None))
