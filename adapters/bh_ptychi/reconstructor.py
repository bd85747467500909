"""The reconstructor: Pty-Chi's loop, constraints and loss table around one step of our solver per epoch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from ptychi import forward_models, maps
from ptychi.api import enums
from ptychi.reconstructors.base import AnalyticalIterativePtychographyReconstructor

from bh_ptychi.operators import HostPropagator
from bh_ptychi.options import Method
from bh_ptychi.problem import Demands, amplitudes_of, check_task, model_of
from bh_ptychi.unknowns import Gauge, Values, object_factor
from bh_solvers import InputError
from bh_solvers.optimize import State, steps


@dataclass(frozen=True, eq=False)
class Descent:
    """Where the solver stands, and the host's `values` that say the same."""

    model: Any
    demands: Demands
    state: State
    gauge: Gauge
    values: Values


class Reconstructor(AnalyticalIterativePtychographyReconstructor):
    descent: Descent | None = None
    _constrained: Values
    _threshold: float | None

    def build_forward_model(self) -> None:
        # As in the host's own BH reconstructor, the object takes the sub-pixel shift, not the probe.
        self.forward_model = forward_models.PlanarPtychographyForwardModel(
            parameter_group=self.parameter_group,
            detector_size=tuple(self.dataset.patterns.shape[-2:]),
            wavelength_m=self.dataset.wavelength_m,
            free_space_propagation_distance_m=self.dataset.free_space_propagation_distance_m,
            pad_for_shift=self.options.forward_model_options.pad_for_shift or 0,
            apply_subpixel_shifts_on_probe=False,
        )

    def check_inputs(self) -> None:
        check_task(self)

    def build(self) -> None:
        super().build()
        self._read_frames()
        self.propagator = HostPropagator(
            self.forward_model.free_space_propagator, self.parameter_group.probe.data
        )

    def build_dataloader(self) -> None:
        """One batch of all frames, without their pixels: the model goes through those in chunks."""
        self.dataloader = [(torch.arange(len(self.dataset)), torch.empty(0))]
        self.dataset.move_attributes_to_device()

    def run(self, n_epochs: int | None = None, *args: Any, **kwargs: Any) -> None:
        check_task(self)  # Options can be set between two calls.
        if self._threshold != self.options.exclude_measured_pixels_below:
            self._read_frames()
        super().run(n_epochs, *args, **kwargs)

    def run_pre_run_hooks(self) -> None:
        super().run_pre_run_hooks()
        probe = self.parameter_group.probe
        if self.options.rescale_probe_intensity_in_first_epoch and probe.optimizable:
            sums = [[float(y[good].sum()) for y in pair] for *pair, good in self._compared()]
            predicted, measured = np.sum(sums, axis=0)
            if 0 < predicted < np.inf and measured > 0:
                probe.set_data(probe.data * float(measured / predicted) ** 0.5)

    def run_minibatch(self, input_data: Any, y_true: torch.Tensor, *args: Any, **kwargs: Any) -> None:
        descent = self._resumed()
        self._report_loss(descent.state)
        state = descent.state
        if state.here.gradient():  # The plans may leave nothing to refine in an epoch.
            state = next(steps(descent.model, state, self.options.get_reconstructor_type()))
        values = descent.gauge.values(state.here.point, descent.values, descent.demands.fixed)
        values.store(self.parameter_group)
        self.descent, self._constrained = replace(descent, state=state, values=values), values
        self.parameter_group.opr_mode_weights.apply_primary_mode_weight_floor()

    def run_post_epoch_hooks(self) -> None:
        super().run_post_epoch_hooks()
        self._constrained = Values.of(self.parameter_group)

    def _read_frames(self) -> None:
        self.descent, self._threshold = None, self.options.exclude_measured_pixels_below
        self.amplitudes = amplitudes_of(self)

    def _resumed(self) -> Descent:
        """The last epoch's descent if the host still holds its point, else a new one from the host's."""
        old, values, demands = self.descent, Values.of(self.parameter_group), Demands.of(self)
        scale, direction = None, None
        if old is not None and old.demands == demands:
            gauge = old.gauge if values.equals(old.values) else old.gauge.following(old.values, values)
            if gauge is not None:
                return replace(old, gauge=gauge, values=values)
            # The host straightens eigenprobes after every epoch: restarts would leave gradient descent.
            straightened = len(values.probe) > 1 and values.equals(self._constrained)
            if straightened and (factor := object_factor(old.values, values)) is not None:
                scale, direction = old.gauge.scale * factor, old.state.direction
        iteration = 0 if old is None else old.state.iteration
        self.descent = old = None  # Its waves make room for the new ones.
        origin = self.parameter_group.object.pos_origin_coords
        if not all(bool(v.isfinite().all()) for v in values):
            raise InputError("the object, probe, positions or OPR weights hold NaN or infinity")
        if not (values.probe[0].any() and values.object.flatten(1).any(1).all()):
            raise InputError("a slice of object_data, or probe_data, is zero everywhere")
        gauge = Gauge.of(values, origin, self.propagator.gain, scale)
        point = gauge.point(values)
        model = model_of(self, self.amplitudes, self.propagator, demands, point)
        return Descent(model, demands, State(model.expand(point), iteration, direction), gauge, values)

    def _report_loss(self, state: Any) -> None:
        """The loss before the step, as the host's reconstructors give it. Masked pixels add nothing."""
        if self.options.displayed_loss_function in (None, enums.LossFunctions.MSE_SQRT):
            total = state.here.squared_residual
        else:
            loss = self.displayed_loss_function
            total = sum(
                float(loss(y[good], n[good])) * int(good.sum())
                for y, n, good in self._compared()
                if good.any()
            )
        self.loss_tracker.update_batch_loss_with_value(np.float64(total / self.dataset.patterns.numel()))

    def _compared(self) -> Iterator[tuple[torch.Tensor, torch.Tensor, torch.Tensor]]:
        """The host's predicted and measured frames and their good pixels, a batch at a time."""
        for indices in torch.arange(len(self.dataset), device="cpu").split(self.batch_size):
            predicted = self.forward_model.forward(indices)
            measured = self.dataset.patterns[indices].to(predicted.device)
            yield predicted, measured, self.get_constrained_pixel_mask(measured)


def register() -> None:
    """Pty-Chi has no registry, so its look-up is wrapped. It answers as before for its own reconstructors."""
    look_up = maps.get_reconstructor_by_enum
    maps.get_reconstructor_by_enum = lambda key: Reconstructor if isinstance(key, Method) else look_up(key)
