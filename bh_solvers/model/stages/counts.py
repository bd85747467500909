"""From waves to intensities and back, around the stages that act on what the detector counts."""

from typing import Any

import numpy as np

from bh_solvers.kernels.counts import overlap, overlap_adjoint, root, root_adjoint, root_slope
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.stage import ON_COUNTS, Footprint, Stage
from bh_solvers.model.sweep import Chunk


class Intensity(Stage):
    """Σ |wave|² over the modes."""

    place, curved, keeps_pattern = ON_COUNTS[0], True, True

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return overlap(wave, wave, 1.0, _counts_for(chunk, wave))

    def tangent(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return overlap(wave, d_wave, 2.0, _counts_for(chunk, wave))

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return overlap_adjoint(wave, g, chunk.output(wave.shape[1:], wave.dtype))

    def second_order_term(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        return self.adjoint(chunk, at, d_wave, g)

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=2)


class Amplitude(Stage):
    """√counts, as a wave of one real mode."""

    place, curved, keeps_pattern = ON_COUNTS[-1], True, True

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return root(wave, None, _wave_for(chunk, wave))

    def tangent(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return root(wave, d_wave, _wave_for(chunk, wave))

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return root_adjoint(wave, g, _counts_for(chunk, wave))

    def second_order_term(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        slope = root_slope(wave)
        return -2 * (g.real * slope) * (d_wave * slope) * slope

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=3)


def _counts_for(chunk: Chunk, wave: Any) -> Any:
    return chunk.output((1, *wave.shape[2:]), wave.real.dtype)


def _wave_for(chunk: Chunk, counts: Any) -> Any:
    return chunk.output(counts.shape[1:], np.promote_types(counts.dtype, np.complex64))
