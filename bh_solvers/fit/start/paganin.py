"""The first object in the near field, by Paganin's filter."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from bh_solvers.acquisition.store import Store
from bh_solvers.fit.setup import Setup
from bh_solvers.fit.start.trials import sampled_misfit
from bh_solvers.model.blocks import Blocks
from bh_solvers.parallel.communicator import Communicator

_DELTA_BETAS = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)


def best_paganin(setup: Setup, point: Blocks, beam: np.ndarray) -> np.ndarray:
    """Raise δ/β while the fit gains. Too small a ratio does little harm, too large a one much."""
    corners = point["positions"] + np.subtract(point["probe"].shape[1:], beam.shape) // 2
    contrast = stitched(setup.store, beam, corners, point["object"].shape, setup.comm)
    retrieve = paganin(contrast, setup.scan.fresnel, fringes=not setup.settings.paper)
    if setup.settings.delta_beta:
        return retrieve(setup.settings.delta_beta)
    best, lowest = point["object"], sampled_misfit(setup, point)
    for delta_beta in _DELTA_BETAS:
        obj = retrieve(delta_beta)
        misfit = sampled_misfit(setup, point | {"object": obj})
        if not misfit < lowest:
            break
        best, lowest = obj, misfit
    return best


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
