"""A run's record, and the one way in which every program's result is judged. Peers import this too.

A curve is a dict of equally long lists: iteration, seconds, misfit and, for a simulated scan, error.
A program that could not run has {"skipped": reason} instead.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

Curve = dict[str, Any]


class Limits(NamedTuple):
    """A run ends at the first of these that it reaches."""

    iterations: float = math.inf
    seconds: float = math.inf
    misfit: float = 0.0
    error: float = 0.0


class Recorder:
    """Judging takes time, though none that is counted, so late iterations are judged a few percent apart."""

    def __init__(self, limits: Limits) -> None:
        self.limits, self.curve = limits, {}

    def due(self, iteration: int, seconds: float) -> bool:
        return iteration >= 1.02 * self.curve.get("iteration", [0])[-1] or self._spent(iteration, seconds)

    def add(self, iteration: int, seconds: float, misfit: float, error: float | None = None) -> bool:
        """Whether the run is to end here."""
        point = {"iteration": iteration, "seconds": seconds, "misfit": misfit, "error": error}
        for name, value in point.items():
            if value is not None:
                self.curve.setdefault(name, []).append(value)
        goes_on = misfit > self.limits.misfit and (error is None or error > self.limits.error)  # NaN ends it.
        return self._spent(iteration, seconds) or not goes_on

    def _spent(self, iteration: int, seconds: float) -> bool:
        return iteration >= self.limits.iterations or seconds >= self.limits.seconds


class Reached(NamedTuple):
    iteration: int
    seconds: float


def reached(curve: Curve, measure: str, target: float) -> Reached | None:
    """When the curve's misfit or error was first at the target or below."""
    for iteration, seconds, value in zip(curve["iteration"], curve["seconds"], curve[measure], strict=True):
        if value <= target:
            return Reached(iteration, seconds)
    return None


def without_warm_up(curve: Curve) -> Curve:
    """For a program that sets up and compiles in its first two epochs: they take the median epoch's time."""
    spans = np.diff(curve["seconds"])
    if len(spans) > 2:
        spans[:2] = np.minimum(spans[:2], np.median(spans[2:] / np.diff(curve["iteration"])[2:]))
    return curve | {"seconds": [0.0, *np.cumsum(spans).tolist()]}


def misfit(predicted: np.ndarray, measured: np.ndarray, good: np.ndarray) -> float:
    """Σ w (√predicted − √I)² / Σ w I, as in a result file."""
    predicted, measured = (np.maximum(frames[:, good], 0) for frames in (predicted, measured))
    residual = np.square(np.sqrt(predicted) - np.sqrt(measured))
    return float(residual.sum(dtype=np.float64) / measured.sum(dtype=np.float64))


def on_truth(obj: np.ndarray, positions: np.ndarray, probe_side: int, scene: dict[str, Any]) -> np.ndarray:
    """The object on the pixels of the scene's true one, moved by the mean offset of the probes' centres."""
    shape = scene["true_object"].shape
    offset = (positions - scene["true_positions"]).mean(0) + (probe_side - len(scene["true_probe"])) / 2
    whole = np.rint(offset).astype(int)
    rows, columns = (
        np.clip(np.arange(n) + w, 0, m - 1) for n, w, m in zip(shape, whole, obj.shape, strict=True)
    )
    down, across = (
        np.exp(2j * np.pi * part * fft.fftfreq(n)) for part, n in zip(offset - whole, shape, strict=True)
    )
    return fft.ifft2(fft.fft2(obj[np.ix_(rows, columns)]) * np.outer(down, across).astype(np.complex64))
