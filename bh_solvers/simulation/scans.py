"""Simulated scans with their truth.

The optics here are plain NumPy and share no code with the model, so that each can test the other.
"""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.scan import LARGEST_FRAME, Scan
from bh_solvers.errors import InputError
from bh_solvers.simulation import phantoms

WAVELENGTH_M = 5e-11
PIXEL_SIZE_M = 25e-9
FRESNEL_PER_PIXEL = 0.35
"""λ z / pixel² over the frame's width: about that of the paper's experiment."""
RIM = 12
"""Object pixels beyond the outermost probe window."""
_DETECTOR_PIXEL_M = 75e-6
_FLATS = 3  # before the scan, and again after it
_MOST_PHOTONS = 1e12
_LARGEST_SHARE = 10
"""Of the probe or the flux that may change. Far more would overflow the counts."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth:
    """What a simulated scan was made from, in the terms of a `Result`.

    object: (H, W) transmission.
    probe: (modes, h, w) in √counts; the detector is the central crop of its grid.
    positions: (K, 2), (row, column) on `object` of the probe grid's first pixel.
    region: the well lit part of `object`, on which errors are measured.
    flux, background, eigenprobes, eigenprobe_weights: as in `Result`; None without the effect.
    beam_shifts: (K, 2) pixels by which the probe has moved in each frame.
    blur_width: σ of the detector's point spread in pixels. It spreads each photon, and so the noise too.
    """

    object: np.ndarray
    probe: np.ndarray
    positions: np.ndarray
    detector_shape: tuple[int, int]
    region: tuple[slice, slice]
    flux: np.ndarray | None = None
    background: np.ndarray | None = None
    eigenprobes: np.ndarray | None = None
    eigenprobe_weights: np.ndarray | None = None
    beam_shifts: np.ndarray | None = None
    blur_width: float | None = None


def simulate(
    size: int | tuple[int, int] = 256,
    seed: int = 0,
    *,
    frames: int | None = None,
    position_error: float = 0.0,
    photons: float | None = 1e5,
    flat: bool = True,
    far_field: bool = False,
    fresnel: float | None = None,
    modes: int = 1,
    probe_variation: float = 0.0,
    flux_drift: float = 0.0,
    background: float = 0.0,
    beam_drift: float = 0.0,
    blur: float = 0.0,
) -> tuple[Scan, Truth]:
    """A scan of a Siemens star. Effects do not change the sample, beam or positions that a seed gives.

    size: a frame's side, or (rows, columns).
    frames: by default 16, or 100 in the far field.
    position_error: the scan's positions are off by up to so many pixels on each axis.
    photons: mean counts per pixel without the sample, with Poisson noise; None gives exact frames of mean 1.
    flat: whether a near-field scan comes with an image of the beam alone.
    fresnel: λ z / pixel² in the near field, negative upstream of a focus; by default 0.35 of the frame.
    modes: incoherent modes of the beam.
    probe_variation: rms change of the probe from frame to frame, relative to it, along one eigenprobe.
    flux_drift: rms relative change of the flux.
    background: mean of an incoherent image on the detector, relative to `photons`.
    beam_drift: pixels that the beam moves from the first frame to the last, on a curve.
    blur: σ of a scintillator's point spread in pixels. This or a drift gives flats before and after.
    """
    shape = (size, size) if isinstance(size, Integral | int) else (size[0], size[1])
    frames = (100 if far_field else 16) if frames is None else frames
    check_at_least(16, size=min(shape))
    check_at_least(1, frames=frames, modes=modes)
    check_at_least(0, seed=seed)
    check_between(0, LARGEST_FRAME, position_error=position_error)
    check_between(0, _LARGEST_SHARE, probe_variation=probe_variation, flux_drift=flux_drift)
    check_between(0, _LARGEST_SHARE**2, background=background)
    check_between(0, min(shape) / 16, beam_drift=beam_drift, blur=blur)
    if fresnel is not None and not 0 < abs(fresnel) < np.inf:
        raise InputError(f"fresnel must be a finite number other than 0, not {fresnel}")
    sample_rng, beam_rng, stage_rng, effect_rng, noise_rng = np.random.default_rng(seed).spawn(5)

    side = min(shape)
    if far_field:
        fresnel, spot = None, 0.24 * side
        reach = 0.22 * spot * np.sqrt(frames)
        beam, tilt = phantoms.focused_beam(beam_rng, shape, spot), 0.4 / spot
        radius, lit = reach + 0.3 * spot, (max(0.7 * reach, 4),) * 2
    else:
        fresnel = FRESNEL_PER_PIXEL * side if fresnel is None else fresnel
        reach = 0.08 * side * max(frames / 16, 1) ** 0.25
        beam, tilt = wide_beam(beam_rng, shape), min(2.5 / abs(fresnel), 0.12)
        radius, lit = 0.42 * side, (0.375 * shape[0], 0.375 * shape[1])
    probe = scaled(phantoms.incoherent_modes(beam, modes, tilt), shape, fresnel, photons)

    path = phantoms.spiral(frames, reach)
    border = int(np.ceil(np.abs(path).max())) + RIM
    object_shape = (beam.shape[0] + 2 * border, beam.shape[1] + 2 * border)
    truth = Truth(
        object=phantoms.siemens_star(sample_rng, object_shape, radius),
        probe=probe,
        positions=path + border,
        detector_shape=shape,
        region=central(object_shape, lit),
        beam_shifts=_drifting(effect_rng, frames, beam_drift) if beam_drift else None,
        blur_width=blur or None,
        **_effects(
            effect_rng, probe, shape, frames, probe_variation, flux_drift, background * (photons or 1.0)
        ),
    )
    errors = stage_rng.uniform(-position_error, position_error, path.shape)
    scan = measure(truth, noise_rng, fresnel, errors, noisy=photons is not None, flat=flat and not far_field)
    return scan, truth


def measure(
    truth: Truth,
    rng: np.random.Generator,
    fresnel: float | None,
    errors: np.ndarray,
    *,
    noisy: bool,
    flat: bool,
) -> Scan:
    """What a detector and a stage with these errors would record. `fresnel` is None in the far field."""
    shape = truth.detector_shape

    def expose(waves: np.ndarray) -> np.ndarray:
        counts = intensity(waves, shape, fresnel) + (0 if truth.background is None else truth.background)
        counts = (rng.poisson(counts) if noisy else counts).astype(np.float32)
        return ndimage.gaussian_filter(counts, truth.blur_width) if truth.blur_width else counts

    def beam_at(frame: int) -> np.ndarray:
        if truth.beam_shifts is None:
            return truth.probe
        return fft.ifft2(ndimage.fourier_shift(fft.fft2(truth.probe), (0, *truth.beam_shifts[frame])))

    def flats() -> np.ndarray:
        if truth.beam_shifts is None and not truth.blur_width:
            return expose(truth.probe)
        return np.stack([expose(beam_at(frame)) for frame in [0] * _FLATS + [-1] * _FLATS])

    spectrum = fft.fft2(truth.object)
    height, width = truth.probe.shape[1:]
    frames = np.empty((len(truth.positions), *shape), np.float32)
    for k, (row, column) in enumerate(truth.positions):
        probe = beam_at(k) * (1.0 if truth.flux is None else np.sqrt(truth.flux[k]))
        if truth.eigenprobes is not None and truth.eigenprobe_weights is not None:
            probe[0] += np.tensordot(truth.eigenprobe_weights[k], truth.eigenprobes, 1)
        down, right = (
            np.exp(2j * np.pi * x * fft.fftfreq(n))
            for x, n in zip((row, column), spectrum.shape, strict=True)
        )
        frames[k] = expose(probe * fft.ifft2(spectrum * np.outer(down, right))[:height, :width])
    spread = shape[1] * _DETECTOR_PIXEL_M / PIXEL_SIZE_M if fresnel is None else fresnel
    return Scan(
        frames,
        truth.positions + errors,
        pixel_size_m=PIXEL_SIZE_M,
        wavelength_m=WAVELENGTH_M,
        distance_m=spread * PIXEL_SIZE_M**2 / WAVELENGTH_M,
        far_field=fresnel is None,
        flat=flats() if flat else None,
    )


def wide_beam(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """A near-field beam that overfills a detector of `shape`."""
    margin = max(min(shape) // 16, 3)
    return phantoms.mirror_beam(rng, (shape[0] + 2 * margin, shape[1] + 2 * margin), margin)


def scaled(
    probe: np.ndarray, shape: tuple[int, int], fresnel: float | None, photons: float | None
) -> np.ndarray:
    """The probe that puts `photons`, or else 1, on the mean pixel of the detector."""
    if photons is not None and not 0 < photons <= _MOST_PHOTONS:
        raise InputError(f"photons must be above 0 and at most {_MOST_PHOTONS:g}, not {photons}")
    return probe * np.sqrt((photons or 1.0) / intensity(probe, shape, fresnel).mean())


def central(shape: tuple[int, int], half: tuple[float, float]) -> tuple[slice, slice]:
    """The window that reaches `half` pixels from the middle of `shape` on each axis."""
    rows, columns = (slice(n // 2 - int(h), n // 2 + int(h)) for n, h in zip(shape, half, strict=True))
    return rows, columns


def check_at_least(least: int, **values: float) -> None:
    """Refuse an argument that is too small or not finite."""
    for name, value in values.items():
        if not least <= value < np.inf:
            raise InputError(f"{name} must be at least {least}, not {value}")


def check_between(least: float, most: float, **values: float) -> None:
    for name, value in values.items():
        if not least <= value <= most:
            raise InputError(f"{name} must be at least {least} and at most {most}, not {value}")


def intensity(waves: np.ndarray, shape: tuple[int, int], fresnel: float | None) -> np.ndarray:
    """The incoherent sum on the detector of (modes, h, w) waves that leave the sample."""
    if fresnel is None:
        waves = fft.fftshift(fft.fft2(waves, norm="ortho"), axes=(1, 2))
    else:
        for axis, kept in zip((2, 1), shape[::-1], strict=True):
            waves = np.moveaxis(waves, axis, -1)
            n = waves.shape[-1]
            padded = max(2 * n, fft.next_fast_len(n + int(abs(fresnel))))
            waves = fft.ifft(
                fft.fft(waves, padded) * np.exp(-1j * np.pi * fresnel * fft.fftfreq(padded) ** 2)
            )
            waves = np.moveaxis(waves[..., (n - kept) // 2 :][..., :kept], -1, axis)
    return (np.abs(waves) ** 2).sum(0)


def _drifting(rng: np.random.Generator, frames: int, pixels: float) -> np.ndarray:
    """(frames, 2) with a mean of zero, on an arc whose ends are so far apart."""
    time = np.linspace(0, 1, frames)
    path = pixels * (time + 1j * time * (1 - time)) * np.exp(2j * np.pi * rng.uniform())
    path -= path.mean()
    return np.column_stack([path.imag, path.real])


def _effects(
    rng: np.random.Generator,
    probe: np.ndarray,
    shape: tuple[int, int],
    frames: int,
    variation: float,
    drift: float,
    background: float,
) -> dict[str, np.ndarray]:
    """The optional fields of a `Truth`."""

    def wander(rng: np.random.Generator) -> np.ndarray:
        walk = np.cumsum(rng.standard_normal(frames)) / np.sqrt(frames) + 0.3 * rng.standard_normal(frames)
        return (walk - walk.mean()) / (walk.std() or 1.0)

    variation_rng, drift_rng, background_rng = rng.spawn(3)
    found = {}
    if variation:
        first, length = probe[0], max(min(shape) / 30, 1.5)
        real, imaginary = (phantoms.roughness(variation_rng, first.shape, length) for _ in range(2))
        change = first * (real + 1j * imaginary)
        change -= first * np.vdot(first, change) / np.vdot(first, first)
        found["eigenprobes"] = change[None] * np.linalg.norm(first) / np.linalg.norm(change)
        found["eigenprobe_weights"] = variation * wander(variation_rng)[:, None]
    if drift:
        flux = np.exp(drift * wander(drift_rng))
        found["flux"] = flux / flux.mean()
    if background:
        glow = np.exp(0.6 * phantoms.roughness(background_rng, shape, min(shape) / 12))
        found["background"] = background * glow / glow.mean()
    return found
