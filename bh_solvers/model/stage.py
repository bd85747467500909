"""What a stage of the model is. docs/architecture.md shows how to add one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from bh_solvers.model.blocks import Blocks
from bh_solvers.model.sweep import Chunk

if TYPE_CHECKING:
    from bh_solvers.acquisition.flat_frames import FlatFrames
    from bh_solvers.model.preconditioner import Lighting

ON_COUNTS = ("pixels", "spread", "gain")
"""The places where a stage gets and gives real intensities, with one mode."""
PLACES = ("probe", "beam", "sample", "exit", "propagation", *ON_COUNTS, "detector", "incoherent")
"""Where a stage can stand, in the order of the light's way."""


@dataclass(frozen=True)
class Unknown:
    """One block of the vector of unknowns.

    layout:
        "image": an array on the device, which all frames share.
        "detector": the same, with a frame's rows and columns as its last axes.
        "per_frame": (frames, n) float64 on the host. Each rank holds the rows of its own frames.
        "numbers": (n,) float64 on the host, which all frames share.
        "per_view": an array on the device, with an entry for each of this rank's views.
    stiffness: whether `adjoint` also adds ‖∂wave / ∂unknown‖², in n more columns of a table's gradient.
    former_name: the block's name in checkpoints of an earlier release.
    with_probe: whether a series fits this image once, with its probe. It does so with all shared numbers.
    """

    name: str
    layout: Literal["image", "detector", "per_frame", "numbers", "per_view"] = "image"
    stiffness: bool = False
    former_name: str | None = None
    with_probe: bool = False

    @property
    def is_table(self) -> bool:
        return self.layout in ("per_frame", "numbers")


class Footprint(NamedTuple):
    """For the memory plan.

    unknown_pixels: the complex pixels of the stage's unknowns.
    work_waves: the arrays of a frame's size at the sample that it needs for each frame in work.
    mode_factor: how many modes it makes of each that it is given.
    """

    unknown_pixels: int = 0
    work_waves: int = 0
    mode_factor: int = 1


class Stage:
    """One step of the light's way, as a function of the incoming wave and of the stage's own unknowns.

    A wave is (frames, modes, rows, columns), or has 1 for `frames` while all frames share it. The four
    methods on a chunk return their result, for which `chunk.output` has room, and leave their arguments as
    they are. Several threads call them at once. `at` is what `around` made of the point. `u` is a
    direction on the device; a table that it leaves out is None.

    place: one of PLACES.
    linear: the stage has no unknowns and is linear. It then needs only `forward` and `adjoint`, and that
        gets None for `wave`.
    curved: the stage has a `second_order_term`. Only the exact Hessian asks for it.
    only_scales: the stage multiplies each frame by a number.
    keeps_pattern: a near-field frame is still about the beam's pattern times the sample's, so that steps
        in the detector's plane hold. That goes without saying for a stage that only scales.
    beam_shifts: the name of its table that moves the beam in each frame, if it has one.
    """

    place = "exit"
    unknowns: tuple[Unknown, ...] = ()
    linear = False
    curved = False
    only_scales = False
    keeps_pattern = False
    beam_shifts: str | None = None

    def around(self, point: Blocks, kernels: Any) -> Any:
        """Whatever is worth computing once for each point."""
        return point

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        raise NotImplementedError

    def tangent(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks) -> Any:
        """The derivative of `forward` along d_wave and u."""
        if not self.linear:
            raise NotImplementedError
        return self.forward(chunk, at, d_wave)

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        """The adjoint of `tangent`: add the unknowns' parts to `chunk.gradient`, and return the wave's."""
        raise NotImplementedError

    def second_order_term(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        """The derivative of `adjoint` along d_wave and u at fixed g, added and returned in the same way."""
        raise NotImplementedError

    def gradient_buffer(self, chunk: Chunk) -> Any:
        """If the stage hands an unknown on as it is: its gradient, for the next adjoint to add to."""
        return None

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        """The stage's blocks on the host, for all frames. `point` has object, probe and positions, and any
        of the stage's own that an earlier result gave."""
        return {unknown.name: point[unknown.name] for unknown in self.unknowns}

    def for_flats(self, flats: "FlatFrames") -> Blocks:
        """The rows of its per-frame tables for these flats. Without them, flats do not pass the stage."""
        return {}

    def exposures(self, point: Blocks) -> np.ndarray | None:
        """Its factor on each frame's counts, if those differ so much that the preconditioner must know."""
        return None

    def scalings(self, lighting: "Lighting") -> Mapping[str, Any]:
        """For each unknown about 1 / ‖∂wave / ∂unknown‖² over all frames, as a factor or as a function."""
        return {}

    def published_scalings(self, lighting: "Lighting", mean_intensity: float) -> Mapping[str, Any]:
        """The same for the method as published."""
        return self.scalings(lighting)

    def valleys(self, lighting: "Lighting") -> list[Blocks]:
        """Directions in which several blocks make up for each other, so that their own scalings creep."""
        return []

    def couple(self, lighting: "Lighting", scale: Callable[[Blocks], Blocks]) -> Callable[[Blocks], Blocks]:
        """The preconditioner with more terms, for a whole family of such directions."""
        return scale

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        """The result's datasets, from a point on the host. `used` is False for a frame of no weight."""
        return {unknown.name: point[unknown.name].copy() for unknown in self.unknowns}

    def from_results(self, datasets: Mapping[str, np.ndarray]) -> Blocks:
        """The inverse of `results`, as far as these datasets go."""
        return {unknown.name: datasets[unknown.name] for unknown in self.unknowns if unknown.name in datasets}

    def findings(self, datasets: Mapping[str, np.ndarray]) -> list[str]:
        """What the results say, in sentences for the notes and the summary."""
        return []

    def found_settings(self, datasets: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Settings that were left open, with what the stage has fitted for them, for the result."""
        return {}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=0 if self.linear else 4)


def unknowns_of(stages: Any) -> dict[str, Unknown]:
    """By name. Stages that read the same block each declare it."""
    return {unknown.name: unknown for stage in stages for unknown in stage.unknowns}
