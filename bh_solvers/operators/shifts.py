"""Sub-pixel shifts of the object, with their derivatives by the position."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from bh_solvers.kernels import kernels_for
from bh_solvers.kernels.plain import TAPS


def _tap_series() -> list[np.ndarray]:
    """The taps as Chebyshev series in the fraction of a pixel, so that their derivatives are exact."""
    nodes = chebyshev.chebpts2(16)
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - (nodes[:, None] + 1) / 2
    taps = np.sinc(distance) * (1 - (2 * distance / TAPS) ** 2) ** 3
    series = np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), taps / taps.sum(1, keepdims=True))
    return [chebyshev.chebder(series, order, scl=2) for order in range(3)]


_SERIES = _tap_series()


def sinc_taps(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first object pixel under each filter, (K, 2), and the weights, (K, axis, derivative, tap)."""
    whole = np.floor(positions)
    basis = chebyshev.chebvander(2 * (positions - whole) - 1, len(_SERIES[0]) - 1)
    weights = np.stack([np.einsum("kan,nt->kat", basis[..., : len(s)], s) for s in _SERIES], 2)
    return whole.astype(np.int64) - (TAPS // 2 - 1), weights


class SincShifter:
    """A separable eight-tap sinc under the window (1 − u²)³, twice differentiable across whole pixels.

    It is within 1% of the exact shift up to half the Nyquist frequency, and needs 4 pixels around a patch.
    """

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        corners, weights = sinc_taps(positions)
        kernels_for(obj, out).patches(obj, corners, weights[:, 0, order[0]], weights[:, 1, order[1]], out)

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        corners, weights = sinc_taps(positions)
        down, across = weights[:, 0, order[0]], weights[:, 1, order[1]]
        kernels_for(obj, patches).patches_adjoint(patches, corners, down, across, obj)


_MARGIN = 8


class FourierShifter:
    """The paper's shift, a phase ramp on the spectrum of each patch with the 8 pixels around it."""

    def forward(self, obj: Any, positions: np.ndarray, out: Any, order: tuple[int, int] = (0, 0)) -> None:
        for k, (window, ramps) in enumerate(_windows(obj, positions, out.shape[-2:], order)):
            out[k] = _filtered(obj[window], ramps)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def adjoint(self, patches: Any, positions: np.ndarray, obj: Any, order: tuple[int, int] = (0, 0)) -> None:
        for k, (window, ramps) in enumerate(_windows(obj, positions, patches.shape[-2:], order)):
            obj[window] += _filtered(kernels_for(obj).xp.pad(patches[k], _MARGIN), [r.conj() for r in ramps])


def _windows(
    obj: Any, positions: np.ndarray, shape: Any, order: tuple[int, int]
) -> Iterator[tuple[Any, list[Any]]]:
    sizes = [n + 2 * _MARGIN for n in shape]
    slopes = [2j * np.pi * np.fft.fftfreq(n) for n in sizes]
    for position in positions:
        first = np.floor(position).astype(int) - _MARGIN
        if first.min() < 0 or (first + sizes > obj.shape).any():
            raise IndexError(f"the patch at {position} and its margin leave the object of {obj.shape}")
        ramps = [slopes[i] ** order[i] * np.exp(slopes[i] * (position[i] % 1)) for i in (0, 1)]
        yield np.s_[first[0] : first[0] + sizes[0], first[1] : first[1] + sizes[1]], ramps


def _filtered(image: Any, ramps: list[np.ndarray]) -> Any:
    kernels = kernels_for(image)
    spectrum = kernels.empty(image.shape, image.dtype)
    kernels.fourier(image, False, spectrum)
    spectrum *= kernels.xp.asarray(ramps[0][:, None].astype(image.dtype))
    spectrum *= kernels.xp.asarray(ramps[1].astype(image.dtype))
    kernels.fourier(spectrum, True, spectrum)
    return spectrum
