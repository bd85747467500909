"""The near field in Tike."""

import copy
import math
from typing import Any

import cupy
import numpy as np
from tike.operators import FresnelSpectProp
from tike.ptycho import Reconstruction

from bh_solvers import InputError
from bh_solvers.operators import fast_length


class _Fresnel(FresnelSpectProp):
    """Tike's propagation with the transfer function exp(−iπ fresnel f²), computed once for each card.

    Tike 0.26 recomputes it in every call, and on its main branch the frequencies are half a sample off.
    """

    def __init__(self, fresnel: float) -> None:
        super().__init__()
        self.fresnel = fresnel
        self._transfers: dict[Any, Any] = {}

    def _create_fresnel_spectrum_propagator(self, shape: tuple[int, int], *unused: Any) -> Any:
        key = (shape, cupy.cuda.runtime.getDevice())
        if key not in self._transfers:
            down, across = (np.exp(-1j * np.pi * self.fresnel * np.fft.fftfreq(n) ** 2) for n in shape)
            self._transfers[key] = cupy.asarray(np.outer(down, across).astype(np.complex64))
        return self._transfers[key]


def fresnel_of(op: Any) -> float | None:
    """λ z / pixel² of a Tike operator, or None in the far field."""
    propagation = op.propagation
    if isinstance(propagation, _Fresnel):
        return propagation.fresnel
    if not isinstance(propagation, FresnelSpectProp):
        return None
    # In Tike 0.26 `pixel_size` is the field of view.
    view = propagation.probe_FOV[0] if hasattr(propagation, "probe_FOV") else propagation.pixel_size
    return float(propagation.wavelength * propagation.distance * (op.detector_shape / view) ** 2) or None


def near_field(
    data: np.ndarray,
    parameters: Any,
    *,
    pixel_size_m: float,
    wavelength_m: float,
    distance_m: float,
    num_gpu: int | tuple[int, ...] = 1,
    use_mpi: bool = False,
) -> Any:
    """A `tike.ptycho.Reconstruction` of near-field frames, for a `with` block.

    data: (K, rows, columns) as the detector saw them, not FFT-shifted. They need not be square.
    parameters: the detector is the central crop of its probe, which should be larger by the light's spread.
    pixel_size_m, distance_m: those of the equivalent parallel beam.

    Tike's propagation is periodic. The frames get a rim of unmeasured pixels so that no light wraps round.
    """
    lengths = {"pixel_size_m": pixel_size_m, "wavelength_m": wavelength_m, "distance_m": distance_m}
    for name, length in lengths.items():
        if not 0 < (abs(length) if name == "distance_m" else length) < math.inf:
            raise InputError(f"{name} must be a length in metres, not {length!r}")
    if not hasattr(FresnelSpectProp, "_create_fresnel_spectrum_propagator"):
        raise InputError("bh_tike does not know this Tike's FresnelSpectProp: install tike==0.26.0")
    if data.ndim != 3:
        raise InputError(f"data must have the shape (frames, rows, columns), not {data.shape}")
    shape, probe = data.shape[1:], parameters.probe.shape[-1]
    if any((probe - n) % 2 for n in shape):
        raise InputError(
            f"frames of {shape} pixels have no common centre with a probe of {probe}: "
            "each side must differ from the probe's by an even number"
        )
    fresnel = wavelength_m * distance_m / pixel_size_m**2
    if abs(fresnel) > 16 * max(probe, *shape):
        raise InputError(
            f"the light spreads over {abs(fresnel):.3g} pixels, far beyond frames of {shape}: "
            "check that pixel_size_m, wavelength_m and distance_m are in metres"
        )
    side = fast_length(max(probe, *shape, math.ceil((probe + max(shape) + abs(fresnel)) / 2)))
    firsts = [(side - probe) // 2 + (probe - n) // 2 for n in shape]
    rims = [(first, side - first - n) for first, n in zip(firsts, shape, strict=True)]

    mask = np.asarray(parameters.exitwave_options.measured_pixels, bool)
    if mask.shape == (probe, probe) and mask.all():  # Tike's default
        mask = np.ones(shape, bool)
    elif mask.shape == (side, side):  # from an earlier result
        mask = mask[firsts[0] :, firsts[1] :][: shape[0], : shape[1]]
    elif mask.shape != shape:
        raise InputError(f"exitwave_options.measured_pixels has the shape {mask.shape} but a frame {shape}")
    parameters = copy.copy(parameters)
    parameters.exitwave_options = copy.copy(parameters.exitwave_options)
    parameters.exitwave_options.measured_pixels = np.pad(mask, rims)
    reconstruction = Reconstruction(np.pad(data, [(0, 0), *rims]), parameters, num_gpu, use_mpi)
    reconstruction.operator.propagation = _Fresnel(fresnel)
    return reconstruction
