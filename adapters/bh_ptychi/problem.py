"""Our model of a Pty-Chi task, on the task's own operators."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from ptychi.api import enums
from ptychi.propagate import AngularSpectrumPropagator, FourierPropagator

from bh_ptychi.arrays import as_array, check_device
from bh_ptychi.operators import HostPropagator, HostShifter
from bh_ptychi.options import refuse_unhonoured
from bh_ptychi.unknowns import Blocks, tied
from bh_solvers import InputError
from bh_solvers.hosting import build_model, further_slice, slice_name


def check_task(host: Any) -> None:
    """Refuse what our model cannot do of the task that this reconstructor belongs to."""
    group, forward = host.parameter_group, host.forward_model
    weight_options = group.opr_mode_weights.options
    refuse_unhonoured(
        reconstructor_options=host.options,
        object_options=group.object.options,
        probe_options=group.probe.options,
        probe_position_options=group.probe_positions.options,
        opr_mode_weight_options=weight_options,
    )
    check_device(group.probe.data)
    if forward.resampling_enabled:
        raise InputError(
            "bh_ptychi needs one pixel for object and probe: leave probe_options.pixel_size_m and "
            "probe_options.pixel_size_aspect_ratio at None"
        )
    frame, probe = tuple(host.dataset.patterns.shape[-2:]), tuple(group.probe.lateral_shape)
    if np.greater(frame, probe).any() or np.less(group.object.lateral_shape, probe).any():
        raise InputError(
            f"probe_data has {probe} pixels: diffraction_data {frame} may not have more, "
            f"nor object_data {tuple(group.object.lateral_shape)} fewer"
        )
    if frame != probe and not isinstance(forward.free_space_propagator, FourierPropagator):
        raise InputError(
            f"Pty-Chi would compare near-field frames of {frame} with the corners of a probe of {probe}: "
            "pad diffraction_data to the probe's shape, and leave the padding out of valid_pixel_mask"
        )
    varies = weight_options.optimizable and weight_options.optimize_intensity_variation
    if varies and not group.probe.has_multiple_opr_modes:
        raise InputError(
            "opr_mode_weight_options.optimize_intensity_variation needs a second OPR mode in probe_data: "
            "with one, Pty-Chi's forward model leaves the weights out"
        )


class _Amplitudes:
    """√counts on the probe's grid and device, −1 where a pixel is masked or beyond the detector."""

    def __init__(self, host: Any) -> None:
        self._host, patterns, probe = host, host.dataset.patterns, host.parameter_group.probe
        self.shape, self._device = (len(patterns), *probe.lateral_shape), probe.data.device
        # Smaller far-field frames hold the lowest frequencies, in FFT order.
        self._rows, self._columns = (
            torch.as_tensor(np.rint(np.fft.fftfreq(n) * n).astype(int) % m, device=self._device)
            for n, m in zip(patterns.shape[-2:], self.shape[1:], strict=True)
        )

    def __getitem__(self, frames: slice, /) -> Any:
        counts = self._host.dataset.patterns[frames].to(self._device)
        good = self._host.get_constrained_pixel_mask(counts)
        amplitudes = counts.new_full((len(counts), *self.shape[1:]), -1)
        amplitudes[:, self._rows[:, None], self._columns] = torch.where(good, counts.clamp(min=0).sqrt(), -1)
        return as_array(amplitudes)


def amplitudes_of(host: Any) -> _Amplitudes:
    """Made from the host's frames when asked for. The model's memory plan keeps them if there is room."""
    amplitudes, size, lit = _Amplitudes(host), host.batch_size, False
    for first in range(0, amplitudes.shape[0], size):
        batch = slice(first, first + size)
        if (
            not host.dataset.patterns[batch].isfinite().all()
        ):  # The host's illumination map reads masked pixels too.
            raise InputError("diffraction_data holds NaN or infinity: set such pixels to 0, and mask them")
        lit = lit or bool(amplitudes[batch].max() > 0)
    if not lit:
        raise InputError("diffraction_data holds no counts within valid_pixel_mask")
    return amplitudes


@dataclass(frozen=True)
class Demands:
    """What the options ask of the model in one epoch."""

    fixed: frozenset[str]
    free_weights: tuple[bool, ...]
    poisson: bool
    low_memory: bool
    spacings_m: tuple[float, ...]

    @classmethod
    def of(cls, host: Any) -> "Demands":
        group, epoch = host.parameter_group, host.current_epoch
        weights, eigenmodes = group.opr_mode_weights, group.probe.n_opr_modes - 1
        slices = group.object.n_slices
        free_weights = (
            False,
            weights.intensity_variation_optimization_enabled(epoch),
            *[weights.eigenmode_weight_optimization_enabled(epoch)] * eigenmodes,
        )
        free = {
            **dict.fromkeys(map(slice_name, range(slices)), group.object.optimization_enabled(epoch)),
            "probe": group.probe.optimization_enabled(epoch),
            "eigenprobes": group.probe.optimization_enabled(epoch),
            "positions": group.probe_positions.optimization_enabled(epoch),
            "weights": any(free_weights),
        }
        return cls(
            fixed=frozenset(name for name, moves in free.items() if not moves),
            free_weights=free_weights,
            poisson=host.options.noise_model == enums.NoiseModels.POISSON,
            low_memory=host.options.forward_model_options.low_memory_mode,
            spacings_m=tuple(group.object.slice_spacings.data.tolist()) if slices > 1 else (),
        )


def model_of(host: Any, amplitudes: Any, propagator: HostPropagator, demands: Demands, point: Blocks) -> Any:
    model = build_model(
        amplitudes,
        point,
        propagator,
        HostShifter(host.forward_model.pad_for_shift),
        noise="poisson" if demands.poisson else "gaussian",
        fresnel=_fresnel(host.forward_model),
        fixed=demands.fixed,
        stages=_further_slices(host, demands.spacings_m),
        most_frames=host.batch_size,
        keep_waves=not demands.low_memory,
    )
    # The host fills in zeros beyond the object. A patch may start there, but not move further out.
    positions, last = point["positions"], np.subtract(point["object"].shape, point["probe"].shape[-2:])
    model.bounds["positions"] = np.minimum(positions, 0), np.maximum(positions, last)
    if "weights" in point:
        assert model.preconditioner
        model.preconditioner = tied(model.preconditioner, np.array(demands.free_weights))
    return model


def _further_slices(host: Any, spacings_m: tuple[float, ...]) -> list[Any]:
    forward, probe, found = host.forward_model, host.parameter_group.probe.data, []
    for index, spacing in enumerate(spacings_m):
        forward.propagate_to_next_slice(probe, index)  # It sets the host's one propagator to this gap.
        gap = HostPropagator(copy.copy(forward.in_object_propagator), probe)
        shifter, window = HostShifter(forward.pad_for_shift), tuple(probe.shape[-2:])
        found += further_slice(index + 1, shifter, window, _fresnel_over(forward, spacing), gap)
    return found


def _fresnel_over(forward: Any, distance_m: float) -> float:
    return forward.wavelength_m * distance_m / (forward.probe_pixel_size_m * forward.probe_pixel_height_m)


def _fresnel(forward: Any) -> float | None:
    """λ z / pixel², or None where the host propagates by a single FFT and the frames are far-field ones."""
    if not isinstance(forward.free_space_propagator, AngularSpectrumPropagator):
        return None
    return _fresnel_over(forward, forward.free_space_propagation_distance_m)
