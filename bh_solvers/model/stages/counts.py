"""From waves to intensities and back, around the stages that act on what the detector counts."""

from typing import Any

from bh_solvers.kernels.device import namespace
from bh_solvers.kernels.plain import TINY
from bh_solvers.model.blocks import Blocks
from bh_solvers.model.stage import ON_COUNTS, Footprint, Stage
from bh_solvers.model.sweep import Chunk


class Intensity(Stage):
    """Σ |wave|² over the modes."""

    place, curved, keeps_pattern = ON_COUNTS[0], True, True

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return _inner(wave, wave)

    def tangent(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks) -> Any:
        change = _inner(wave, d_wave)
        change *= 2
        return change

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return chunk.kernels.xp.multiply(wave, 2 * g, out=chunk.output(wave.shape[1:], wave.dtype))

    def second_order_term(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        return self.adjoint(chunk, at, d_wave, g)

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=2)


class Amplitude(Stage):
    """√counts, as a wave of one real mode."""

    place, curved, keeps_pattern = ON_COUNTS[-1], True, True

    def forward(self, chunk: Chunk, at: Any, wave: Any) -> Any:
        return _as_wave(chunk, _root(wave))

    def tangent(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks) -> Any:
        return _as_wave(chunk, d_wave * _slope(wave))

    def adjoint(self, chunk: Chunk, at: Any, wave: Any, g: Any) -> Any:
        return g.real * _slope(wave)

    def second_order_term(self, chunk: Chunk, at: Any, wave: Any, d_wave: Any, u: Blocks, g: Any) -> Any:
        slope = _slope(wave)
        return -2 * (g.real * slope) * (d_wave * slope) * slope

    def footprint(self, object_shape: tuple[int, int], window: tuple[int, int]) -> Footprint:
        return Footprint(work_waves=3)


def _inner(u: Any, v: Any) -> Any:
    products = u[:, :1].view(u.real.dtype) * v[:, :1].view(u.real.dtype)
    total = products[..., ::2] + products[..., 1::2]
    return total if u.shape[1] == 1 else total + _inner(u[:, 1:], v[:, 1:])


def _root(counts: Any) -> Any:
    """A step that is too long may make a gain, and so the counts, negative."""
    xp = namespace(counts)
    floored = xp.maximum(counts, counts.dtype.type(TINY))
    return xp.sqrt(floored, out=floored)


def _slope(counts: Any) -> Any:
    return (counts > 0) / (2 * _root(counts))


def _as_wave(chunk: Chunk, images: Any) -> Any:
    out = chunk.output(images.shape[1:], f"c{2 * images.dtype.itemsize}")
    out[...] = images
    return out
