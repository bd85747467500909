"""The part of a moving beam's pattern that stays, such as that of dust on a window.

The drift stage moves all of the probe. To first order in the shift, this one moves that part back.
"""

from typing import Any

import numpy as np

from bh_solvers.acquisition.flat_frames import FlatFrames
from bh_solvers.kernels.device import is_on_gpu
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.effects import Effect
from bh_solvers.model.preconditioner import Lighting
from bh_solvers.model.stage import Footprint, Stage, Unknown
from bh_solvers.model.stages.drift import WINDOWS
from bh_solvers.model.sweep import Chunk

_NAME, _SHIFTS = "dust_slopes", WINDOWS.name


def stages_for(experiment: Any) -> list[Stage]:
    return [Dust(max(experiment.own.planes, 1))] * experiment.settings.fit_dust


EFFECTS = [
    Effect(
        name="dust",
        fault="a part of the beam's pattern stays while the rest moves",
        described="a beam pattern of which a part moves and a part stays",
        options={"fit_dust": True},
        cost=1.45,
        excludes={"far field": "--fit-dust is for the near field"},
        changes_probe=True,
        only_after="drift",
    )
]


class Dust(Stage):
    """dust_slopes: (planes × 2, h, w) complex, what each probe's first mode gains per pixel of shift."""

    place, curved, keeps_pattern = "beam", True, True
    unknowns = (Unknown(_NAME, with_probe=True), WINDOWS)

    def __init__(self, planes: int) -> None:
        self._planes = planes

    def around(self, point: Blocks, kernels: Any) -> Blocks:
        return {_NAME: point[_NAME], _SHIFTS: kernels.xp.asarray(point[_SHIFTS])}

    def forward(self, chunk: Chunk, at: Blocks, wave: Any) -> Any:
        return self._added(chunk, _copied(chunk, wave), at[_SHIFTS], at[_NAME])

    def tangent(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks) -> Any:
        out = self._added(chunk, _copied(chunk, d_wave), at[_SHIFTS], u[_NAME])
        return out if u[_SHIFTS] is None else self._added(chunk, out, u[_SHIFTS], at[_NAME])

    def adjoint(self, chunk: Chunk, at: Blocks, wave: Any, g: Any) -> Any:
        self._pull(chunk, at[_SHIFTS], at[_NAME], g)
        return g

    def second_order_term(self, chunk: Chunk, at: Blocks, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        self._pull(chunk, 0 * at[_SHIFTS] if u[_SHIFTS] is None else u[_SHIFTS], u[_NAME], g)
        return chunk.zeros(wave)

    def _pairs(self, chunk: Chunk, shifts: Any, slopes: Any) -> list[tuple[int, int, Any, Any]]:
        """For each frame of the chunk and each axis: its shift, and the slope as real numbers."""
        real, first = slopes.real.dtype, chunk.frames.start
        shifts, slopes = shifts[chunk.frames].astype(real), slopes.view(real)
        return [
            (k, axis, shifts[k, axis], slopes[2 * ((first + k) % self._planes) + axis])
            for k in range(len(shifts))
            for axis in (0, 1)
        ]

    def _added(self, chunk: Chunk, waves: Any, shifts: Any, slopes: Any) -> Any:
        for k, _, shift, slope in self._pairs(chunk, shifts, slopes):
            _add_scaled(chunk, waves[k, 0].view(slope.dtype), shift, slope)
        return waves

    def _pull(self, chunk: Chunk, shifts: Any, slopes: Any, g: Any) -> None:
        for k, _, shift, gradient in self._pairs(chunk, shifts, chunk.gradient(_NAME)):
            _add_scaled(chunk, gradient, shift, g[k, 0].view(gradient.dtype))
        if (sums := chunk.gradient(_SHIFTS)) is not None:
            for k, axis, _, slope in self._pairs(chunk, shifts, slopes):
                sums[k, axis] += chunk.kernels.dot(slope, g[k, 0].view(slope.dtype))

    def start(self, point: Blocks, mean_counts: np.ndarray) -> Blocks:
        none = np.zeros((2 * self._planes, *point["probe"].shape[1:]), np.complex64)
        return {_NAME: point.get(_NAME, none)}

    def for_flats(self, flats: FlatFrames) -> Blocks:
        return {_SHIFTS: -flats.shifts}

    def scalings(self, lighting: Lighting) -> dict[str, Any]:
        moves = [lighting.over_frames(np.square(each)) / self._planes for each in lighting.point[_SHIFTS].T]
        # A frame's worth of one pixel keeps the steps short while the beam has hardly moved.
        scale = np.tile(1 / (np.array(moves, np.float32) + 1), self._planes)[:, None, None]
        return {_NAME: lighting.algebra.kernels.xp.asarray(scale)}

    def results(self, point: Blocks, used: np.ndarray) -> dict[str, np.ndarray]:
        return {_NAME: point[_NAME].copy()}

    def from_results(self, datasets: Any) -> Blocks:
        return {_NAME: datasets[_NAME]} if _NAME in datasets else {}

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(2 * self._planes * window[0] * window[1], 3)


def _copied(chunk: Chunk, wave: Any) -> Any:
    out = chunk.output(wave.shape[1:], wave.dtype)
    out[...] = wave
    return out


def _add_scaled(chunk: Chunk, total: Any, factor: Any, image: Any) -> None:
    if is_on_gpu(total):  # The factor stays there.
        total += factor * image
    else:
        chunk.kernels.combine(1.0, total, float(factor), image, total)
