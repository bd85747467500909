"""A guess at the inverse of the Hessian in the volume, in the units of `model.preconditioner`.

At a frequency k, the frames see a voxel with the curvature photons · contrast(k) / (π |k across the axis|),
and the penalty adds its own. The inverse of the first term is the ramp filter times the slow-phase boost.
"""

import math

import numpy as np
from scipy.fft import next_fast_len

from bh_solvers.model.blocks import Algebra
from bh_solvers.model.objects.volume.grid import Grid
from bh_solvers.model.terms.total_variation import Penalty
from bh_solvers.parallel.communicator import share
from bh_solvers.parallel.slabs import regroup

_FLAT = 0.1
"""The penalty's curvature, as a share of that in a perfectly flat volume. It is lower than the mean, since
the error is at the edges, where the penalty has none."""
_CONE = 0.1  # of the rays, which the missing cone is given: the field's edges let the frames see some of it


class VolumeFilter:
    """Applied by cosine transforms, in which the ends of the volume do not meet. It overwrites its argument.

    photons: through a well-lit pixel, over all angles.
    fresnel: λ z / pixel², or None in the far field.
    """

    def __init__(
        self, grid: Grid, mix: np.ndarray, penalty: Penalty, algebra: Algebra,
        photons: float, fresnel: float | None,
    ) -> None:  # fmt: skip
        self._algebra, self._size, comm = algebra, grid.size, algebra.comm
        self._padded = next_fast_len(grid.size, True)
        across, z = (np.arange(n, dtype=np.float32) / (2 * n) for n in (self._padded, grid.rows))
        own = across[share(self._padded, comm.rank, comm.size)]
        self._gain = np.empty((len(own), len(across), len(mix), len(z)), np.float32)
        stiffness = _FLAT * penalty.weight / penalty.epsilon / 2
        x = across[:, None]
        for y, gain in zip(own, self._gain, strict=True):
            rays = photons * ray_density(grid, y**2 + x**2, z)
            roughness = 4 * sum(np.sin(np.pi * k) ** 2 for k in (y, x, z))
            phase, absorption = contrast(y**2 + x**2 + z**2, fresnel, grid.size)
            for channel, factor in enumerate(mix):
                seen = factor.imag**2 * phase + factor.real**2 * absorption
                gain[:, channel] = 1 / (rays * seen + stiffness * roughness)
        self._gain = algebra.kernels.xp.asarray(self._gain)

    def __call__(self, slab: np.ndarray) -> np.ndarray:
        comm = self._algebra.comm
        fft, xp = self._algebra.kernels.fft, self._algebra.kernels.xp
        options = {"norm": "ortho", "overwrite_x": True} | (
            {"workers": self._algebra.team.size} if xp is np else {}
        )
        slab = fft.dctn(slab, s=(self._padded,) * 2, axes=(0, 1), **options)
        spectrum = fft.dct(regroup(comm, slab, split=0, join=-1), **options)
        spectrum *= self._gain
        slab = regroup(comm, fft.idct(spectrum, **options), split=-1, join=0)
        return xp.ascontiguousarray(fft.idctn(slab, axes=(0, 1), **options)[: self._size, : self._size])


def ray_density(grid: Grid, across_squared: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The curvature that one view of unit weight gives a frequency, averaged over the views.

    About a pitched axis no view sees a cone of frequencies around it. The rays' finite length blurs its edge.
    """
    if not grid.is_flat:
        return 1 / (np.pi * np.sqrt(across_squared + (0.4 / grid.size) ** 2))
    sin, cos = abs(math.sin(math.radians(grid.tilt.pitch))), math.cos(math.radians(grid.tilt.pitch))
    blur = 0.4 * max(1 / grid.size, sin / grid.rows)
    seen = (1 / np.sqrt(across_squared * cos**2 - (along * sin + 1j * blur) ** 2 + 0j)).real
    return (seen + _CONE / np.sqrt(across_squared * cos**2 + (along * sin) ** 2 + blur**2)) / np.pi


def contrast(squared: np.ndarray, fresnel: float | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """How much of phase and of absorption the amplitudes show, in power, smoothed over the fringes."""
    if fresnel is None:
        return np.full_like(squared, 0.5), np.full_like(squared, 0.5)
    chi = np.pi * abs(fresnel) * squared
    phase = 0.5 * (chi + 0.25 / size) / (chi + 1)
    return phase, 1 - phase
