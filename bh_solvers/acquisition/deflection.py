"""How the positions of a far-field scan must be turned for the beam's deflection to be a gradient.

A pattern's centre of mass moves by the gradient of the sample's phase, averaged under the probe. Along the
right axes that field has no curl. Negating both axes keeps it so: that is the twin, which no fit can tell.
"""

import math
from typing import NamedTuple

import numpy as np

from bh_solvers.acquisition.preprocess import Amplitudes
from bh_solvers.acquisition.scan import Scan

_MOST_FRAMES, _MOST_PIXELS = 200, 1 << 24
_NEIGHBOURS = 24  # for a quadratic around each frame; fewer let detail finer than the steps look like curl
_LEAST_FRAMES = 30
MIRROR = np.diag([1.0, -1.0])


class Orientation(NamedTuple):
    """matrix: acts on a (row, column) position. curl: the share of curl in curl² + divergence² after it."""

    matrix: np.ndarray
    curl: float


def turn_matrix(degrees: float) -> np.ndarray:
    """Turns a (row, column) position from rows towards columns."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def mean_frequency(power: np.ndarray) -> np.ndarray:
    """Of a spectrum in FFT order, in cycles per pixel. A background adds nothing to a circular mean."""
    turns = [np.exp(2j * np.pi * np.fft.fftfreq(n)) for n in power.shape]
    return np.angle([turns[0] @ power.sum(1), turns[1] @ power.sum(0)]) / (2 * np.pi)


def central_frames(positions: np.ndarray, used: np.ndarray, count: int) -> np.ndarray:
    """The numbers of so many of the used frames, from the middle of the scan outwards."""

    def outwards(middle: np.ndarray) -> np.ndarray:
        return used[np.argsort(np.hypot(*(positions[used] - middle).T).round(3), kind="stable")]

    return outwards(positions[outwards(np.median(positions[used], 0))[0]])[:count]


def orientations(scan: Scan) -> list[Orientation]:
    """The scan's own, the best turn, and the best turn after a mirror. Empty if the frames cannot tell."""
    slopes = _slopes(*_deflections(scan))
    if not slopes.any():
        return []
    found: list[Orientation] = []
    for mirror in (np.eye(2), MIRROR):
        (yy, yx), (xy, xx) = (mirror @ slopes).transpose(1, 2, 0)
        curl, divergence = yx - xy, yy + xx
        # After a turn by θ the curl is curl · cos θ − divergence · sin θ.
        pairs = np.stack([curl, -divergence])
        moments = pairs @ pairs.T / max(np.vdot(pairs, pairs), 1e-300)
        shares, vectors = np.linalg.eigh(moments)
        degrees = (math.degrees(math.atan2(vectors[1, 0], vectors[0, 0])) + 90) % 180 - 90
        if not found:
            found.append(Orientation(mirror, float(moments[0, 0])))
        found.append(Orientation(turn_matrix(degrees) @ mirror, float(shares[0])))
    return found


def _deflections(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """The central frames' positions, and their centres of mass in cycles per pixel."""
    count, rows, columns = scan.frames.shape
    most = int(np.clip(_MOST_PIXELS // (rows * columns), 2 * _LEAST_FRAMES, _MOST_FRAMES))
    chosen = np.sort(central_frames(scan.positions, np.arange(count), most * (count >= _LEAST_FRAMES)))
    source, sums = Amplitudes(scan, remove_zingers=False), np.zeros((len(chosen), 3))
    down, across = (
        np.stack([np.ones(n), np.arange(n) / n - 0.5]).astype(np.float32) for n in (rows, columns)
    )
    for k, row in zip(chosen, sums, strict=True):
        amplitude = source[k : k + 1][0]
        np.maximum(amplitude, 0, out=amplitude)
        moments = (down @ np.square(amplitude, out=amplitude)) @ across.T.astype(float)
        row[:] = moments[1, 0], moments[0, 1], moments[0, 0]
    lit = np.isfinite(sums[:, 2]) & (sums[:, 2] > 0)
    return scan.positions[chosen[lit]], sums[lit, :2] / sums[lit, 2:]


def _slopes(positions: np.ndarray, field: np.ndarray) -> np.ndarray:
    """(frames, 2, 2), ∂ field[j] / ∂ position[i] at each frame that has neighbours all around."""
    if len(positions) < _LEAST_FRAMES:
        return np.zeros((0, 2, 2))
    steps = positions - positions[:, None]
    distances = np.hypot(steps[..., 0], steps[..., 1])
    near = np.argsort(distances.round(3), axis=1, kind="stable")[:, :_NEIGHBOURS]
    reach = np.median(np.take_along_axis(distances, near[:, -1:], 1)) + 1e-9
    y, x = np.take_along_axis(steps, near[..., None], 1).transpose(2, 0, 1) / reach
    terms = np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], 1)
    weighted = terms * np.exp(-2 * (y * y + x * x))[:, None]
    normal = weighted @ terms.transpose(0, 2, 1)
    # Frames along one line, or at the rim, do not tell both slopes.
    inner = (np.hypot(y.mean(1), x.mean(1)) < 0.2) & (np.linalg.eigvalsh(normal)[:, 0] > 1e-3)
    if inner.sum() < _LEAST_FRAMES // 4:
        return np.zeros((0, 2, 2))
    slopes = np.linalg.solve(normal[inner], weighted[inner] @ field[near[inner]])[:, 1:3]
    slopes -= np.median(slopes, 0)  # A beam that drifts as the scan goes on.
    sizes = np.linalg.norm(slopes, axis=(1, 2), keepdims=True)
    return slopes / np.maximum(sizes, 2 * np.median(sizes) + 1e-30)  # No one frame may outweigh the rest.
