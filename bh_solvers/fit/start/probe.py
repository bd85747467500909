"""The first probe, from the beam on the detector."""

import numpy as np

from bh_solvers.acquisition.tapering import taper
from bh_solvers.fit.setup import Setup
from bh_solvers.operators import FresnelPropagator

_FADING = 0.35  # of the rim; more would take light that reaches the detector


def faded(probe: np.ndarray, detector: tuple[int, ...]) -> np.ndarray:
    """Without a sharp end at its window's edge, whose fringes would pin the probe's slow phase."""
    rim = np.subtract(probe.shape[1:], detector).min() / 2
    return probe * taper(probe.shape[1:], _FADING * rim).astype(np.float32) if rim else probe


def back_propagated(beam: np.ndarray, shape: tuple[int, int], fresnel: float) -> np.ndarray:
    """The probe with this intensity and a flat phase on the detector, mirrored beyond its edges."""
    wide = np.pad(
        np.sqrt(beam), [(m - n, m - n) for m, n in zip(shape, beam.shape, strict=True)], "symmetric"
    )
    probe = np.empty((1, *shape), np.complex64)
    FresnelPropagator(wide.shape, shape, -fresnel).forward(wide[None].astype(np.complex64), probe)
    return probe


def on_grid(probe: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A given probe as (modes, h, w), mirrored outwards if it has only the detector's size."""
    modes = probe.reshape(-1, *probe.shape[-2:]).astype(np.complex64)
    rims = [((m - n) // 2,) * 2 for m, n in zip(shape, modes.shape[1:], strict=True)]
    return np.pad(modes, [(0, 0), *rims], "symmetric")


def exposure_for(setup: Setup, probe: np.ndarray) -> float:
    """The factor on the probe's amplitude that gives the frames' mean counts."""
    good = ~np.isnan(setup.store.mean)
    lit = np.abs(setup.on_detector(probe)[:, good]).astype(float) ** 2
    return float(setup.store.mean[good].sum(dtype=np.float64) / lit.sum()) ** 0.5
