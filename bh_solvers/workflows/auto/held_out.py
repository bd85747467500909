"""Fits that leave some pixels out, and how well they predict those."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bh_solvers.acquisition.scan import Scan, counts_of
from bh_solvers.fit.result import Result
from bh_solvers.fit.run import Run
from bh_solvers.fit.setup import set_up
from bh_solvers.model.experiment import OwnParts
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.settings import Settings

_SHARE = 0.05  # of the pixels: enough to tell a gain of 1%, and too few to change the fit
_EVERY = 5  # near-field frames, of which one gives about the same share
_TILE = 4  # pixels a side that go into one block, since neighbours' errors are alike
_RIM = 8  # So much of a side stays in at each end: light from beyond the edge is hard to predict.
_BLOCKS = 256  # of held-out pixels, whose scatter gives a comparison its uncertainty
_DARK = 1e-3  # of the mean counts. It is added to model and data, or one stray count would decide.


def held_pixels(frame: int, shape: tuple[int, ...], far_field: bool) -> np.ndarray:
    """Flat indices. They depend on nothing else, so neither on ranks nor on threads.

    In the near field they are half of some frames, whose other half gives their position and flux. Scattered
    pixels would share their neighbours' noise behind a scintillator, and be predicted by any blur.
    """
    held, inner = np.zeros(shape, bool), tuple(slice(n // _RIM, n - n // _RIM) for n in shape)
    if far_field:
        held[inner] = np.random.default_rng(frame).random(held[inner].shape, np.float32) < _SHARE
    elif frame % _EVERY == 0:
        half = np.rot90(held[inner], frame // _EVERY)
        half[: len(half) // 2] = True
    return np.flatnonzero(held)


class _Remaining:
    """The frames, with NaN at the pixels that are held out."""

    def __init__(self, scan: Scan) -> None:
        self.shape, self._frames, self._far_field = scan.frames.shape, scan.frames, scan.far_field

    def __getitem__(self, frames: slice, /) -> np.ndarray:
        counts = counts_of(self._frames[frames])
        for k, frame in zip(range(self.shape[0])[frames], counts, strict=True):
            frame.flat[held_pixels(k, frame.shape, self._far_field)] = np.nan
        return counts


@dataclass(frozen=True, eq=False)
class Trial:
    """options: the chosen ones, and those that its run added.

    errors: the Poisson deviance of each block of held-out pixels.
    """

    options: dict[str, Any]
    result: Result
    errors: np.ndarray

    @property
    def error(self) -> float:
        return float(self.errors.sum())

    def gain_over(self, other: "Trial") -> float:
        """The share of the other's error that is gone, less three standard deviations of that."""
        drops = other.errors - self.errors
        return float((drops.sum() - 3 * drops.std() * len(drops) ** 0.5) / (other.error + 1e-30))


class HeldOut:
    """Every rank makes the same calls, and gets the same numbers.

    brightness: the counts in the pixel that the average count falls on.
    """

    def __init__(
        self, scan: Scan, settings: Settings, probe: np.ndarray | None, comm: Communicator, own: OwnParts
    ) -> None:
        self.scan, self.settings, self._comm, self._own = scan, settings, comm, own
        self._remaining = replace(scan, frames=_Remaining(scan))
        setup, self._measured = set_up(scan, settings, probe, comm, own), []
        store, self.circumstances = setup.store, setup.experiment.circumstances
        for k in range(store.own.start, store.own.stop):
            amplitudes = store[k : k + 1][0].ravel()
            held = held_pixels(k, store.shape[1:], scan.far_field)
            limits = store.parts[scan.table.scans[k] if scan.table else 0].ceiling
            ceiling = np.inf if limits is None else limits.ravel()[held]
            held = held[(amplitudes[held] >= 0) & (amplitudes[held] < ceiling)]
            self._measured.append((held, np.square(amplitudes[held], dtype=float)))
        sums = comm.sum(
            np.array([sum((n**p).sum() for _, n in self._measured) for p in range(3)], float)
        ).tolist()
        self._dark, self.brightness = _DARK * sums[1] / max(sums[0], 1) + 1e-30, sums[2] / (sums[1] + 1e-30)
        self.whole_counts = all(comm.gather(all(np.allclose(n, np.rint(n)) for _, n in self._measured)))

    def run(self, options: dict[str, Any], iterations: int | None, **start: Any) -> Run:
        settings = replace(self.settings, **options, iterations=iterations)
        return Run(self._remaining, settings, comm=self._comm, own=self._own, **start)

    def judged(self, options: dict[str, Any], run: Run) -> Trial:
        errors, to_host = np.zeros(_BLOCKS), run.setup.algebra.kernels.to_host
        for frames, counts in run.frames.intensities():
            counts = np.fft.fftshift(to_host(counts), (1, 2)) if self.scan.far_field else to_host(counts)
            for (held, measured), modelled in zip(self._measured[frames], counts, strict=True):
                ratio = (modelled.ravel()[held] + self._dark) / (measured + self._dark)
                deviance = (measured + self._dark) * (ratio - 1 - np.log(ratio))
                rows, columns = np.divmod(held, modelled.shape[1])
                blocks = held if self.scan.far_field else 37 * (rows // _TILE) + columns // _TILE
                errors += np.bincount(blocks % _BLOCKS, deviance, _BLOCKS)
        return Trial(options | run.added, run.result(quickly=True), self._comm.sum(errors))
