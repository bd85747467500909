"""Resolution by the Fourier ring correlation of two halves or repeats of a scan. See docs/resolution.md."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.scan import Scan
from bh_solvers.analysis.matching import match, phase_plane
from bh_solvers.analysis.overlap import Picture, placement, window_of
from bh_solvers.analysis.phase import ObjectView, Solution, lit_part, view_of
from bh_solvers.errors import InputError

FEWEST_FRAMES = 8
_MOST_RINGS = 100
_FADE = 0.08
"""The width of the window's edge, relative to the lit area's."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RingCorrelation:
    """frequencies: (R,), the rings' radii in cycles per pixel, up to 0.5.

    correlation, threshold: (R,), the FRC and its half-bit threshold.
    cutoff: the frequency at which the first falls below the second; 0.5 if it never does, and None if the
        images do not agree at all.
    images, window: the two objects as compared, and the weight of each pixel. view: of the first.
    of_repeats: whether they are from two whole scans, and not from two halves of one.
    """

    frequencies: np.ndarray
    correlation: np.ndarray
    threshold: np.ndarray
    cutoff: float | None
    images: tuple[np.ndarray, np.ndarray]
    window: np.ndarray
    view: ObjectView | None = None
    pixel_size_m: float | None = None
    warnings: tuple[str, ...] = ()
    of_repeats: bool = False

    @property
    def half_period(self) -> float | None:
        """The resolution in pixels: the width of the finest line that is resolved."""
        return 0.5 / self.cutoff if self.cutoff else None

    @property
    def half_period_m(self) -> float | None:
        return self.half_period and self.pixel_size_m and self.half_period * self.pixel_size_m

    def __repr__(self) -> str:
        found = (
            "no resolution" if self.half_period is None else f"a half period of {self.half_period:.2f} pixels"
        )
        return f"<RingCorrelation: {found}, {self.correlation.mean():.3f} over {len(self.correlation)} rings>"


def split(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frames of two equal halves, interleaved like a chessboard so that each covers the field."""
    count = len(positions)
    if count < FEWEST_FRAMES:
        raise InputError(f"ring correlation needs at least {FEWEST_FRAMES} frames to halve, not {count}")
    softening = 1e-9 * np.ptp(positions, axis=0).max() ** 2 + 1e-30
    # Each frame joins the half that is scarcer around it.
    sides, crowding = np.zeros(count), np.zeros(count)
    for k in range(count):
        side = -1 if crowding[k] > 0 else 1
        sides[k] = side if 2 * np.count_nonzero(sides == side) < count else -side
        crowding += sides[k] / (np.sum((positions - positions[k]) ** 2, axis=1) + softening) ** 2
    return np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)


def offset_between(first: Solution, second: Solution, scans: tuple[Scan, Scan]) -> np.ndarray:
    """What to add to a (row, column) on the first object to find it on the second, going by the stage."""
    origins = [
        (result.positions - scan.positions).mean(0) + np.array(result.probe.shape[-2:]) // 2
        for result, scan in zip((first, second), scans, strict=True)
    ]
    return origins[1] - origins[0]


def compare(first: Solution, second: Solution, scans: tuple[Scan, Scan]) -> RingCorrelation:
    """Correlate the two halves' objects over the area that the first one lights."""
    view = view_of(first)
    lit = view.lit.repeat(view.binning, 0).repeat(view.binning, 1)
    corner = offset_between(first, second, scans) + [axis.start for axis in view.window]
    found = ring_correlation(first.object[view.window], second.object, corner, lit)
    return replace(found, view=view, pixel_size_m=first.pixel_size_m)


def compare_repeats(first: Solution, second: Solution, scans: tuple[Scan, Scan]) -> RingCorrelation | None:
    """Over the area that both light, wherever the stage has put the second. None if there is no such area."""
    view = view_of(first)
    own = Picture(first.object[view.window], view.lit.repeat(view.binning, 0).repeat(view.binning, 1))
    lit = lit_part(second, view.binning).repeat(view.binning, 0).repeat(view.binning, 1)
    other = Picture(second.object, window_of(lit, np.zeros(2, int), second.object.shape))
    corner = offset_between(first, second, scans) + [axis.start for axis in view.window]
    if place := placement(own, other, corner, min(own.lit.shape) / 2):
        corner = place.corner
    both = own.lit & window_of(other.lit, np.rint(corner).astype(int), own.lit.shape)
    if not both.any():
        return None
    found = ring_correlation(own.image, second.object, corner, both)
    return replace(found, view=view, pixel_size_m=first.pixel_size_m, of_repeats=True)


def ring_correlation(
    first: np.ndarray, second: np.ndarray, corner: np.ndarray, lit: np.ndarray
) -> RingCorrelation:
    """Correlate two complex images of one sample, whatever shift, phase ramp and factor lie between them.

    corner: about where on `second` the first pixel of `first` lies.
    lit: of the shape of `first`, True where it is to be compared.
    """
    window = _window(lit)
    first = first * np.exp(-1j * phase_plane(first, window))
    images = first, match(second, corner, first, window)
    one, other = (fft.fft2(window * (image - np.average(image, weights=window))) for image in images)

    count = min(min(lit.shape) // 2, _MOST_RINGS)
    radius = np.hypot(*np.ix_(*(fft.fftfreq(n) for n in lit.shape)))
    rings = np.rint(2 * count * radius).astype(int).ravel()

    def ring_sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values.ravel(), count + 1)[1 : count + 1]

    power = np.sqrt(ring_sums(np.abs(one) ** 2) * ring_sums(np.abs(other) ** 2))
    correlation = ring_sums((one * other.conj()).real) / np.maximum(power, 1e-300)
    # A window ties neighbouring frequencies together, which leaves fewer independent ones.
    independent = ring_sums(np.ones(lit.shape)) * np.mean(window**2) ** 2 / np.mean(window**4)
    threshold = half_bit_threshold(np.maximum(independent, 1))
    frequencies = np.arange(1, count + 1) / (2 * count)
    return RingCorrelation(
        frequencies=frequencies,
        correlation=correlation,
        threshold=threshold,
        cutoff=cutoff_of(frequencies, correlation - threshold),
        images=images,
        window=window,
    )


def half_bit_threshold(samples: np.ndarray) -> np.ndarray:
    """The FRC at which a ring of so many samples holds half a bit each (van Heel and Schatz, 2005)."""
    ratio = (np.sqrt(2) - 1) / 2  # signal to noise in each half
    spread = 2 * np.sqrt(ratio / samples)
    return (ratio + spread + 1 / np.sqrt(samples)) / (ratio + spread + 1)


def _window(lit: np.ndarray) -> np.ndarray:
    """1 well inside the lit area, falling smoothly to 0 at its edge."""
    if min(lit.shape) < 8 or not lit.any():
        raise InputError("the lit part of the object is too small for ring correlation")
    depth = ndimage.distance_transform_edt(np.pad(lit, 1))[1:-1, 1:-1]
    return np.sin(0.5 * np.pi * np.minimum(depth / (2 * _FADE * depth.max() + 2), 1)) ** 2


def cutoff_of(frequencies: np.ndarray, lead: np.ndarray) -> float | None:
    """Where `lead` turns negative for three rings on end, beyond its peak.

    Shorter dips are noise. The slowest rings may lie below: near-field frames hardly see slow phase.
    """
    above = lead > 0
    start = int(lead[: len(lead) // 2].argmax())
    end = next((i for i in range(start, len(lead)) if not above[i : i + 3].any()), len(lead))
    if above[:end].sum() <= max(end / 2, 1):
        return None
    if end == len(lead):
        return float(frequencies[-1])
    return float(np.interp(0, lead[[end, end - 1]], frequencies[[end, end - 1]]))
