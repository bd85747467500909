"""From the sample to the detector, in the near and in the far field."""

import math
from itertools import product
from typing import Any

import numpy as np

from bh_solvers.kernels import kernels_for

# What a factor costs per point, relative to a factor of two in a radix-4 stage.
_COSTS = {2: 1.0, 3: 2.2, 5: 2.8}


def fast_length(least: int) -> int:
    """The length from `least` on that the FFT takes the least time over."""
    counts = product(range(2, least.bit_length() + 3), range(5), range(4))
    lengths = {2**a * 3**b * 5**c: 4 + a * _COSTS[2] + b * _COSTS[3] + c * _COSTS[5] for a, b, c in counts}
    return min((n for n in lengths if n >= least), key=lambda n: n * lengths[n])


class FresnelPropagator:
    """Convolution with exp(−iπ fresnel f²), f in cycles per pixel, then the central crop to the detector.

    fresnel is λ z / pixel². The FFTs are just long enough that no light wraps round onto the detector,
    unless `lengths` sets them: each 4 times a product of 2, 3 and 5 in complex64, anything in complex128.
    """

    def __init__(
        self,
        probe_shape: tuple[int, int],
        detector_shape: tuple[int, int],
        fresnel: float,
        *,
        lengths: tuple[int, int] | None = None,
    ) -> None:
        self.probe_shape = probe_shape
        self._shapes = (tuple(probe_shape), tuple(detector_shape))
        self._transfers = []
        for axis, (probe, detector) in enumerate(zip(probe_shape, detector_shape, strict=True)):
            if probe < detector or (probe - detector) % 2:
                raise ValueError(
                    f"a detector of {detector_shape} is no central crop of a probe of {probe_shape}"
                )
            least = max(probe, math.ceil((probe + detector + abs(fresnel)) / 2))
            f = np.fft.fftfreq(lengths[axis] if lengths else fast_length(least))
            # The linear phase moves the detector's first pixel to the start of the line.
            self._transfers.append(np.exp(-1j * np.pi * f * (fresnel * f - (probe - detector))))
        self._filters: dict[tuple[Any, bool], list[Any]] = {}

    def forward(self, waves: Any, out: Any) -> None:
        self._convolve(waves, out, adjoint=False)

    def adjoint(self, waves: Any, out: Any) -> None:
        self._convolve(waves, out, adjoint=True)

    def _convolve(self, waves: Any, out: Any, adjoint: bool) -> None:
        wanted = self._shapes[::-1] if adjoint else self._shapes
        if (waves.shape[-2:], out.shape[-2:]) != wanted:
            raise ValueError(f"this propagates {wanted[0]} to {wanted[1]}, not {waves.shape} to {out.shape}")
        kernels = kernels_for(out, waves)
        if (kernels, adjoint) not in self._filters:
            transfers = [t.conj() if adjoint else t for t in self._transfers]
            self._filters[kernels, adjoint] = [kernels.LineFilter(t) for t in transfers]
        kernels.convolve(waves, *self._filters[kernels, adjoint], out)


class FraunhoferPropagator:
    """The orthonormal Fourier transform, with the zero frequency in the corner as the FFT leaves it."""

    def forward(self, waves: Any, out: Any) -> None:
        kernels_for(waves).fourier(waves, False, out)

    def adjoint(self, waves: Any, out: Any) -> None:
        kernels_for(waves).fourier(waves, True, out)
