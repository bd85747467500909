"""First guesses at the unknowns, on the host."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from bh_solvers.errors import InputError
from bh_solvers.model.blocks import Blocks
from bh_solvers.operators import FresnelPropagator
from bh_solvers.parallel.communicator import Communicator
from bh_solvers.ptycho.result import Result
from bh_solvers.scan.scan import Scan
from bh_solvers.scan.store import Store


def filled(image: np.ndarray) -> np.ndarray:
    """The image with each NaN replaced by the mean of the smallest block around it that has good pixels."""
    bad = np.isnan(image)
    if not bad.any():
        return image
    blocks = np.pad(image, [(0, n % 2) for n in image.shape], constant_values=np.nan)
    quarters = np.stack([blocks[i::2, j::2] for i in (0, 1) for j in (0, 1)])
    good = (~np.isnan(quarters)).sum(0)
    coarse = filled(
        np.where(good > 0, np.nansum(quarters, 0) / np.maximum(good, 1), np.nan).astype(image.dtype)
    )
    return np.where(bad, coarse.repeat(2, 0).repeat(2, 1)[: image.shape[0], : image.shape[1]], image)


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


def stitched(
    store: Store, beam: np.ndarray, corners: np.ndarray, shape: tuple[int, int], comm: Communicator
) -> np.ndarray:
    """The frames over the beam, laid on the object at the detector's `corners`, with a mean of one."""
    sums, (h, w) = np.zeros((2, *shape), np.float32), beam.shape
    for k, (y, x) in enumerate(np.rint(corners[store.own]).astype(int)):
        amplitude = store.amplitudes[k : k + 1][0]
        sums[0, y : y + h, x : x + w] += np.square(np.maximum(amplitude, 0))
        sums[1, y : y + h, x : x + w] += beam * (amplitude >= 0)
    counts, light = comm.sum(sums)
    counts *= light.sum(dtype=np.float64) / counts.sum(dtype=np.float64)
    prior = np.float32(0.2 * np.vdot(beam, beam) / beam.sum())  # Barely lit pixels stay at one.
    return (counts + prior) / (light + prior)


def paganin(contrast: np.ndarray, fresnel: float, fringes: bool) -> Callable[[float], np.ndarray]:
    """From δ/β to the transmission of a single material that shows this contrast.

    Paganin's filter is 1 / (1 + χ δ/β). With `fringes` it goes on beyond the first Fresnel zone as the
    regularised inverse of cos χ + sin χ δ/β, without which the misfit would favour too large a δ/β.
    """
    shape = [fft.next_fast_len(n, True) for n in contrast.shape]
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    chi = (np.pi * fresnel * squared).astype(np.float32)
    spectrum = fft.rfft2(contrast - 1, shape)
    absorption, refraction, damping = np.float32(1), chi, np.float32(0)
    if fringes:
        absorption, refraction, damping = (
            np.cos(chi),
            np.sin(chi),
            0.3 * (1 - np.exp(-np.square(chi * chi / 4))),
        )
        spectrum *= np.exp(-np.square(chi / 15))

    def transmission(delta_beta: float) -> np.ndarray:
        transfer = absorption + delta_beta * refraction
        # Upstream of a focus, absorption and refraction cancel at one frequency.
        gain = transfer / (transfer**2 + delta_beta**2 * damping + 0.25 * (fresnel < 0))
        contact = 1 + fft.irfft2(spectrum * gain, shape)[: contrast.shape[0], : contrast.shape[1]]
        amplitude = np.sqrt(np.maximum(contact, 1e-3))
        phase, obj = np.float32(delta_beta) * np.log(amplitude), np.empty(contrast.shape, np.complex64)
        obj.real, obj.imag = amplitude * np.cos(phase), amplitude * np.sin(phase)
        return obj

    return transmission


def continues(result: Result, scan: Scan) -> bool:
    """Whether the result has this scan's positions, so that its object can go on. Its probe must fit."""
    sizes = (result.pixel_size_m, scan.pixel_size_m)
    if result.detector_shape != tuple(scan.frames.shape[1:]) or result.far_field != scan.far_field:
        raise InputError("the result to start from has frames of another shape, or of the other field")
    if sizes[0] and sizes[1] and abs(sizes[0] / sizes[1] - 1) > 1e-3:
        raise InputError(
            f"the result to start from has pixels of {sizes[0]:.4g} m, but this scan of {sizes[1]:.4g} m"
        )
    return (
        len(result.positions) == len(scan.positions)
        and np.ptp(result.nominal_positions - scan.positions, axis=0).max() < 0.5
    )


def point_of(result: Result) -> Blocks:
    point = {
        "object": result.object.astype(np.complex64),
        "probe": result.probe,
        "positions": result.positions,
    }
    if result.flux is not None:
        more = [] if result.eigenprobe_weights is None else [result.eigenprobe_weights]
        point["weights"] = np.column_stack([np.sqrt(result.flux), *more])
    if result.eigenprobes is not None:
        point["eigenprobes"] = result.eigenprobes
    if result.background is not None:
        point["stray"] = np.sqrt(result.background, dtype=np.float32)
    return point
