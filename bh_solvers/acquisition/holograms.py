"""A holotomography: one frame at each angle and at each of some planes behind a focus."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bh_solvers.acquisition.preprocess import mean_dark
from bh_solvers.acquisition.scan import Scan, counts_of


@dataclass(frozen=True, eq=False)
class Holograms:
    """Planes are in order from the focus. The first one's pixel on the sample is the voxel.

    planes: a `Scan` for each, with a frame for each angle, in that plane's own pixel and parallel beam.
    angles: degrees. names: of the planes. flats: how many images each plane's flat is made of.
    inputs: the paths that were given. files: every file that was or will be read.
    """

    planes: tuple[Scan, ...]
    angles: np.ndarray
    names: tuple[str, ...]
    flats: tuple[int, ...]
    notes: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()
    files: tuple[Path, ...] = ()

    @property
    def pitches(self) -> np.ndarray:
        """(planes,), a detector pixel on the sample, in voxels."""
        pixels = np.array([plane.pixel_size_m for plane in self.planes])
        return pixels / pixels[0]

    @property
    def fresnels(self) -> np.ndarray:
        """(planes,), λ z / pixel² from the sample to the detector, on the detector's grid."""
        return np.array([plane.fresnel for plane in self.planes])

    @property
    def windows(self) -> np.ndarray:
        """(angles, planes, 2), each frame's middle on the sample in voxels, from its plane's mean.

        A plane's motors have a zero of their own, so the planes' offsets must come from the frames.
        """
        own = np.stack([plane.positions - plane.positions.mean(0) for plane in self.planes], 1)
        return own * self.pitches[:, None]

    def darks(self) -> np.ndarray:
        """(planes, rows, columns), NaN at pixels that are always bad."""
        return np.stack([mean_dark(plane) for plane in self.planes])

    def counts(self, index: int, darks: np.ndarray) -> np.ndarray:
        """(planes, rows, columns), an angle's frames less the `darks()`, NaN at bad pixels."""
        raw = np.concatenate([counts_of(plane.frames[index : index + 1]) for plane in self.planes])
        return np.maximum(raw - darks, 0)
