"""Starts for the optional unknowns: more modes, each frame's weights, eigenprobes and the background."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy import fft

from bh_solvers.model.blocks import Blocks
from bh_solvers.settings import Settings

_MODE_POWER, _TILTED_POWER = 0.03, 0.1  # as shares of the first mode's
_SIGNIFICANT = 3.5  # standard deviations
_EIGENPROBE_SIZE = 0.03  # as a share of the probe's norm
_BACKGROUND = 0.01  # as a share of a pixel's counts plus the median pixel's


def completed(point: Blocks, settings: Settings, mean_counts: np.ndarray, tilts: Iterable = ()) -> Blocks:
    """The point with just the unknowns that the settings ask for. Those that it lacks start small.

    tilts: (row, column) in cycles per pixel, for the first of the new modes.
    """
    probe, frames = point["probe"][: settings.probe_modes], len(point["positions"])
    if len(probe) < settings.probe_modes:
        more = _MODE_POWER**0.5 * _variations(probe[0], settings.probe_modes - 1)[len(probe) - 1 :]
        rows, columns = np.ix_(*map(np.arange, probe.shape[1:]))
        for mode, (down, across) in zip(more, tilts, strict=False):
            mode[...] = _TILTED_POWER**0.5 * probe[0] * np.exp(2j * np.pi * (down * rows + across * columns))
        modes = np.concatenate([probe, more])
        probe = modes * float(np.linalg.norm(probe) / np.linalg.norm(modes))
    found = {"object": point["object"], "probe": probe, "positions": point["positions"]}
    if settings.fit_flux or settings.varying_probe:
        found["weights"] = np.zeros((frames, 1 + settings.varying_probe))
        known = point.get("weights", np.ones((frames, 1)))[:, : 1 + settings.varying_probe]
        found["weights"][:, : known.shape[1]] = known
    if settings.varying_probe:
        found["eigenprobes"] = _EIGENPROBE_SIZE * _variations(probe[0], settings.varying_probe)
        known = point.get("eigenprobes", found["eigenprobes"][:0])[: settings.varying_probe]
        found["eigenprobes"][: len(known)] = known
    if settings.fit_background:
        floor = float(np.median(mean_counts)) + 0.01 * float(mean_counts.mean())
        found["stray"] = point.get("stray", np.sqrt(_BACKGROUND * (mean_counts + floor)))
    return found


def source_tilts(frames: Iterable[tuple[np.ndarray, np.ndarray]], fresnel: float) -> np.ndarray:
    """The beam's tilts that clearly gain as modes, the best first, from (modelled, measured) amplitudes.

    In the near field, each point of an extended source casts the same image, moved by fresnel × tilt. A mode
    that starts with another tilt winds up its phase in patches, and the vortices between them do not heal.
    The gain is the residual's correlation with the moved image, less what does not move with the sample.
    """
    count, cross, sums = 0, 0, np.zeros(())
    for modelled, measured in frames:
        residual = (measured - modelled) * (measured >= 0) / (modelled + 0.1 * modelled.mean())
        spectra = fft.rfft2(np.stack([residual, modelled**2]).astype(float))
        count, cross, sums = count + 1, cross + spectra[0] * spectra[1].conj(), sums + spectra
    gain = fft.irfft2(cross - sums[0] * sums[1].conj() / count, modelled.shape)
    moves = np.stack(np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in gain.shape), indexing="ij"), -1)
    distance = np.hypot(moves[..., 0], moves[..., 1])
    near = distance <= min(abs(fresnel) / 4, min(gain.shape) / 8)
    high = gain > np.median(gain[near]) + _SIGNIFICANT * gain[near].std()
    for step in product((-1, 0, 1), repeat=2):
        high &= gain >= np.roll(gain, step, (0, 1))
    peaks = np.argwhere(near & high & (distance > 0))
    peaks = peaks[np.argsort(-gain[tuple(peaks.T)])]
    found = moves[tuple(peaks.T)]
    for axis in (0, 1):  # The top of the parabola through three pixels.
        before, at, after = (np.roll(gain, step, axis)[tuple(peaks.T)] for step in (1, 0, -1))
        found[:, axis] += (after - before) / np.maximum(2 * (2 * at - before - after), 1e-30)
    return found / fresnel


def _variations(mode: np.ndarray, count: int) -> np.ndarray:
    """Images of the norm of `mode` and orthogonal to it: the first terms of how it moves and tilts."""
    power = np.abs(mode) ** 2 / np.vdot(mode, mode).real
    axes = [np.arange(n).reshape(shape) for n, shape in zip(mode.shape, ((-1, 1), (1, -1)), strict=True)]
    y, x = (a - (a * power).sum() for a in axes)
    found = [mode.astype(complex)]
    for degree in range(1, count + 1):
        for down in range(degree + 1):
            if len(found) <= count:
                image = mode * y**down * x ** (degree - down)
                image -= sum(np.vdot(f, image) / np.vdot(f, f) * f for f in found)
                found.append(image * np.linalg.norm(mode) / max(np.linalg.norm(image), 1e-30))
    return np.array(found[1:], np.complex64).reshape(count, *mode.shape)
