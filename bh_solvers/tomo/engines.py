"""The programs that turn sinograms into slices, all brought to one geometry and one scale."""

from collections.abc import Callable
from functools import cached_property
from importlib import import_module

import numpy as np

from bh_solvers.errors import InputError
from bh_solvers.tomo.fbp import convolve, disc, fbp, frequencies
from bh_solvers.tomo.workspace import Workspace

WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "hann": lambda f: np.cos(np.pi * f) ** 2,
}


class Engine:
    """Turns (angles, width, rows), with the axis in the middle column, into (rows, size, size), per voxel.

    angles are in radians and weights sum to π. This one is the package's own, and alone takes the `slope`
    of a pitched axis.
    """

    def __init__(
        self, angles: np.ndarray, weights: np.ndarray, width: int, size: int, window: str, space: Workspace,
        slope: float = 0.0,
    ) -> None:  # fmt: skip
        self.angles, self.weights, self.width, self.size, self.space = angles, weights, width, size, space
        self.window, self.slope = WINDOWS[window](frequencies(width)), slope

    def __call__(self, sinograms: np.ndarray) -> np.ndarray:
        return self._slices(sinograms) * disc(self.size)

    def _slices(self, sinograms: np.ndarray) -> np.ndarray:
        options = self.angles, self.weights, self.size, self.space.threads
        return np.moveaxis(fbp(sinograms, *options, window=self.window, slope=self.slope), -1, 0)

    def _for_library(self, sinograms: np.ndarray, column: float, voxel: tuple[float, float]) -> np.ndarray:
        """Sinograms for a library that weights all angles alike and turns about `voxel`, seen at `column`."""
        y, x = np.array(voxel) - (self.size - 1) / 2
        shifts = column - (self.width - 1) / 2 - (x * np.cos(self.angles) - y * np.sin(self.angles))
        response = np.exp(-2j * np.pi * np.outer(shifts, frequencies(self.width))) * self.window
        return convolve(sinograms, response * self.weights[:, None] * len(self.angles) / np.pi)


class _ScikitImage(Engine):
    def _slices(self, sinograms: np.ndarray) -> np.ndarray:
        from skimage.transform import iradon

        moved = self._for_library(sinograms, self.width // 2, (self.size // 2, self.size // 2))

        def one(row: int) -> np.ndarray:
            return iradon(moved[..., row].T, np.degrees(self.angles), self.size, circle=False)

        cost = 64 * (len(self.angles) * self.width + self.size**2)
        return np.array(list(self.space.map(one, range(moved.shape[2]), cost)), np.float32)


class _TomoPy(Engine):
    """Gridrec drops the mean and has a gain that is not 1, so both are measured on a known disc."""

    def _slices(self, sinograms: np.ndarray) -> np.ndarray:
        gain, offset = self._calibration
        mass = self.weights @ sinograms.sum(axis=1) / np.pi
        return ((self._gridrec(sinograms) - offset * mass[:, None, None]) / gain).astype(np.float32)

    @cached_property
    def _calibration(self) -> tuple[float, float]:
        """The reading of a unit disc above its surroundings, and theirs per unit of its mass."""
        radius = 0.3 * min(self.size, self.width)
        chords = 2 * np.sqrt(np.maximum(radius**2 - (np.arange(self.width) - (self.width - 1) / 2) ** 2, 0))
        image = self._gridrec(np.tile(chords.astype(np.float32)[:, None], (len(self.angles), 1, 1)))[0]
        distance = np.hypot(*(np.indices(image.shape) - (self.size - 1) / 2)) / radius
        outside = image[(distance > 1.2) & (distance < 1.6)].mean()
        return image[distance < 0.8].mean() - outside, outside / chords.sum()

    def _gridrec(self, sinograms: np.ndarray) -> np.ndarray:
        # On an even grid gridrec turns about voxel (n/2 - 1, n/2). It does not pad against wrap-around.
        even, column = self.size + self.size % 2, self.width // 2
        moved = self._for_library(sinograms, column, (even // 2 - 1, even // 2))
        pad = max(self.width, even) // 2
        slices = import_module("tomopy").recon(
            np.pad(moved.transpose(0, 2, 1), ((0, 0), (0, 0), (pad, pad))),
            self.angles,
            center=float(column + pad),
            algorithm="gridrec",
            filter_name="ramlak",
            num_gridx=even,
            num_gridy=even,
            ncore=self.space.threads,
        )
        return slices[:, : self.size, : self.size]


ENGINES: dict[str, type[Engine]] = {"scikit-image": _ScikitImage, "builtin": Engine, "tomopy": _TomoPy}


def check_engine(name: str) -> None:
    if name == "tomopy":
        try:
            import_module("tomopy")
        except (ImportError, OSError) as error:
            raise InputError(
                f"--engine tomopy needs TomoPy ({error}): run `conda install -c conda-forge tomopy`, "
                "or leave the option out"
            ) from error
