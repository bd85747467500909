"""The first probe, from the beam on the detector."""

import numpy as np
from scipy import fft

from bh_solvers.operators import FresnelPropagator
from bh_solvers.parallel.communicator import Alone
from bh_solvers.ptycho.layout import object_grid
from bh_solvers.ptycho.setup import Setup
from bh_solvers.ptycho.start.trials import inner_setup, on_detector, solved
from bh_solvers.scan.binning import BinnedFrames
from bh_solvers.scan.preprocess import filled
from bh_solvers.scan.scan import Scan

# As shares of the window, with the sign of the defocus.
_PROBE_WIDTHS = (0.0, 0.06, -0.06, 0.12, -0.12, 0.25, -0.25, 0.5, -0.5)
_TRIAL_ITERATIONS, _TRIAL_FRAMES = 10, 48


def roughness_over(image: np.ndarray, other: np.ndarray) -> float:
    """The rms noise per pixel that an image has and a like one lacks, relative to its typical value."""
    image, other = (filled(a).astype(float) for a in (image, other))
    second = np.diff(np.diff(image * other.sum() / (image.sum() or 1) - other, axis=0), axis=1)
    return float(np.vdot(second, second) / (4 * np.vdot(other, other))) ** 0.5


def back_propagated(beam: np.ndarray, shape: tuple[int, int], fresnel: float) -> np.ndarray:
    """The probe with this intensity and a flat phase on the detector, mirrored beyond its edges."""
    wide = np.pad(
        np.sqrt(beam), [(m - n, m - n) for m, n in zip(shape, beam.shape, strict=True)], "symmetric"
    )
    probe = np.empty((1, *shape), np.complex64)
    FresnelPropagator(wide.shape, shape, -fresnel).forward(wide[None].astype(np.complex64), probe)
    return probe


def defocused(beam: np.ndarray, width: float) -> np.ndarray:
    """The probe with this far field whose defocus spreads it over about `width` of its window."""
    counts = fft.ifftshift(beam)
    squared = fft.fftfreq(beam.shape[0])[:, None] ** 2 + fft.fftfreq(beam.shape[1]) ** 2
    order = np.argsort(squared, None)
    # The radius that holds half the light is hardly moved by what the sample scatters.
    half = squared.flat[order[np.searchsorted(np.cumsum(counts.flat[order], dtype=float), counts.sum() / 2)]]
    diameter = max(2 * (2 * half) ** 0.5, 2 / min(beam.shape))
    spectrum = np.sqrt(counts) * np.exp(-1j * np.pi * width * min(beam.shape) / diameter * squared)
    return fft.fftshift(fft.ifft2(spectrum, norm="ortho")).astype(np.complex64)[None]


def on_grid(probe: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A given probe as (modes, h, w), mirrored outwards if it has only the detector's size."""
    modes = probe.reshape(-1, *probe.shape[-2:]).astype(np.complex64)
    rims = [((m - n) // 2,) * 2 for m, n in zip(shape, modes.shape[1:], strict=True)]
    return np.pad(modes, [(0, 0), *rims], "symmetric")


def exposure_for(setup: Setup, probe: np.ndarray) -> float:
    """The factor on the probe's amplitude that gives the frames' mean counts."""
    good = ~np.isnan(setup.store.mean)
    lit = np.abs(on_detector(setup, probe)[:, good]).astype(float) ** 2
    return float(setup.store.mean[good].sum(dtype=np.float64) / lit.sum()) ** 0.5


def best_defocus(setup: Setup, beam: np.ndarray) -> np.ndarray:
    """The far field does not show how wide the probe is, so try each width briefly on the central frames."""
    store, positions = setup.store, setup.scan.positions
    used = np.flatnonzero(store.counts)
    central = used[np.argmin(np.hypot(*(positions[used] - np.median(positions[used], 0)).T))]
    count = min(_TRIAL_FRAMES, max(9, (1 << 23) // beam.size))
    chosen = used[
        np.argsort(np.hypot(*(positions[used] - positions[central]).T).round(3), kind="stable")[:count]
    ]
    frames = BinnedFrames(store, 1, chosen)
    part = Scan(frames, positions[chosen], far_field=True)
    trial = inner_setup(setup, part, None, Alone(), refine_positions=False, refine_probe=True)
    shape, offset = object_grid(positions[chosen], beam.shape)
    point = {"object": np.ones(shape, np.complex64), "positions": positions[chosen] + offset}
    ends = [solved(trial, point | {"probe": defocused(beam, w)}, _TRIAL_ITERATIONS) for w in _PROBE_WIDTHS]
    return setup.comm.gather(min(ends, key=lambda end: end[1])[0]["probe"])[0]
