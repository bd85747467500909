"""A start from the frames alone: rescale them, register the planes, and apply Paganin's filter to all."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from bh_solvers.acquisition.preprocess import filled
from bh_solvers.fit.beamline import Beamline
from bh_solvers.model.objects.views import squared_frequencies
from bh_solvers.model.resampler import Resampler

_DARKEST = 0.05  # of the mean flat. Dimmer pixels show no contrast.
_OUTSIDE = 1e-3  # a plane's weight where it does not see the object, so that the widest one is continued


def contrasts(beamline: Beamline, counts: np.ndarray) -> np.ndarray:
    """(planes, rows, columns), an angle's frames over their flats."""
    found = []
    for frame, flat in zip(counts, beamline.flats, strict=True):
        prior = _DARKEST * np.nanmean(flat)
        ratio = (frame + prior) / (flat + prior)
        found.append(filled(ratio) if np.isfinite(ratio).any() else np.ones_like(ratio))
    return np.stack(found)


def rescaled(image: np.ndarray, pitch: float, middle: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A frame on a grid of voxels, on which its middle lies at `middle`. Beyond it, its edge repeats."""
    first = (np.array(image.shape) - 1) / 2 + ((np.array(shape) - 1) / 2 - middle) / pitch
    position = [*(first - (np.array(shape) - 1) / 2), 1 / pitch]
    out = np.empty((1, *shape), np.complex64)
    Resampler().forward(image.astype(np.complex64), np.array([position]), out)
    return out[0].real


def seen_by(beamline: Beamline, middles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(planes, rows, columns), from 1 where a plane's frame shows the object to 0 beyond it."""
    found = []
    for pitch, middle in zip(beamline.pitches, middles, strict=True):
        down, across = (
            np.clip((pitch * n / 2 - abs(np.arange(size) - at)) / (0.05 * n), 0, 1).astype(np.float32)
            for n, size, at in zip(beamline.detector, shape, middle, strict=True)
        )
        found.append(np.outer(down, across))
    return np.stack(found)


def paganin(
    beamline: Beamline, counts: np.ndarray, middles: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """The logarithm of the transmission of one material. middles: (planes, 2), of the frames on that grid."""
    seen, images = seen_by(beamline, middles, shape), []
    for image, pitch, middle in zip(contrasts(beamline, counts), beamline.pitches, middles, strict=True):
        images.append(rescaled(image, pitch, middle, shape))
    # Each plane is continued by the next, which sees more, and takes its level, since the flux varies.
    for plane in reversed(range(len(images))):
        if plane + 1 < len(images):
            wider, common = images[plane + 1], seen[plane] * seen[plane + 1] + _OUTSIDE
            level = np.average(wider, weights=common) / max(np.average(images[plane], weights=common), 1e-6)
        else:
            rim = seen[plane] * (1 - seen[plane]) + 1e-9
            wider, level = np.average(images[plane], weights=rim), 1.0
        images[plane] = seen[plane] * images[plane] * level + (1 - seen[plane]) * wider
    squared, ratio = squared_frequencies(shape), beamline.delta_beta
    filters = [1 + np.float32(np.pi * fresnel * ratio) * squared for fresnel in beamline.voxel_fresnels]
    spectrum = sum(g * fft.dctn(image) for g, image in zip(filters, images, strict=True))
    contact = fft.idctn(spectrum / sum(g * g for g in filters))
    contact /= max(np.percentile(contact, 95), 1e-6)
    return (np.log(np.maximum(contact, 1e-3)) * (0.5 + 0.5j * ratio)).astype(np.complex64)


def plane_offsets(beamline: Beamline, views: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """(planes, 2), what to add to the windows of each plane, from some angles' (counts, windows).

    Each plane is matched to the one before it. Their fringes differ, so each frequency is weighted by the
    contrast in both. The mean over the angles is taken of the correlations, which holds at low counts too.
    """
    shape, offsets = beamline.detector, np.zeros((len(beamline.pitches), 2))
    taper = np.outer(*(np.hanning(n + 2)[1:-1] ** 0.5 for n in shape)).astype(np.float32)
    squared = fft.fftfreq(shape[0])[:, None] ** 2 + fft.rfftfreq(shape[1]) ** 2
    cross = np.zeros((len(offsets) - 1, *squared.shape), complex)
    for counts, windows in views:
        images = np.log(contrasts(beamline, counts))  # It tames the spikes over the beam's dark stripes.
        for plane, total in enumerate(cross):
            # On the nearer plane's own grid, with the farther one brought to the same place.
            pitch, move = beamline.pitches[plane], windows[plane + 1] - windows[plane]
            middle = (np.array(shape) - 1) / 2 + move / pitch
            pair = (
                images[plane],
                rescaled(images[plane + 1], beamline.pitches[plane + 1] / pitch, middle, shape),
            )
            near, far = (fft.rfft2((x - np.average(x, weights=taper)) * taper) for x in pair)
            total += near * far.conj()
    for plane, total in enumerate(cross):
        pitch = beamline.pitches[plane]
        near, far = np.pi * beamline.voxel_fresnels[plane : plane + 2, None, None] / pitch**2 * squared
        # The weight ends after a few fringes, beyond which the sample's jitter and the beam's grain prevail.
        # Only phases count: a strong outline, whose fringes move with the distance, would bias the match.
        total *= np.sin(near) * np.sin(far) * np.exp(-near / 6) / (abs(total) + 1e-9)
        offsets[plane + 1] = offsets[plane] + pitch * _peak(fft.irfft2(total, shape))
    return offsets


def _peak(correlation: np.ndarray) -> np.ndarray:
    """Its (row, column) from the origin, to a tenth of a pixel."""
    shape = np.array(correlation.shape)
    top = (np.unravel_index(correlation.argmax(), correlation.shape) + shape // 2) % shape - shape // 2
    near = correlation.take(top[0] + np.arange(-4, 5), 0, mode="wrap").take(
        top[1] + np.arange(-4, 5), 1, mode="wrap"
    )
    fine = np.mgrid[-10:11, -10:11].reshape(2, -1) / 10
    return top + fine[:, ndimage.map_coordinates(near, fine + 4, mode="nearest").argmax()]
