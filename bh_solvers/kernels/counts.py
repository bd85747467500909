"""Pointwise work on what the detector counts, in plain array operations or by their twins in `cpu.counts`.

Counts are real and (frames, 1, rows, columns), on any one device. Each function fills `out` and returns it.
"""

from typing import Any

import numpy as np

from bh_solvers.kernels import SMALLEST_SIDE
from bh_solvers.kernels.cpu import counts as fast
from bh_solvers.kernels.cpu.scratch import scratch
from bh_solvers.kernels.device import namespace
from bh_solvers.kernels.plain import TINY

BLOCK = fast.BLOCK
"""The pixels along a side of a block. The last blocks may be smaller."""


def overlap(u: Any, v: Any, factor: float, out: Any) -> Any:
    """factor · Re Σ conj(u) v, over the modes of two waves."""
    if _are_fast(np.complex64, u.shape, u, v) and _are_fast(np.float32, _one_mode(u), out):
        fast.overlap(u, v, factor, out)
    else:
        out[...] = factor * (u.real * v.real + u.imag * v.imag).sum(1, keepdims=True)
    return out


def overlap_adjoint(waves: Any, g: Any, out: Any) -> Any:
    """2 g · waves."""
    if _are_fast(np.complex64, waves.shape, waves, out) and _are_fast(np.float32, _one_mode(waves), g):
        fast.overlap_adjoint(waves, g, out)
    else:
        namespace(out).multiply(waves, 2 * g, out=out)
    return out


def root(counts: Any, d_counts: Any, out: Any) -> Any:
    """√counts as a complex wave, or with d_counts its tangent."""
    given = counts if d_counts is None else d_counts
    if _are_fast(np.float32, counts.shape, counts, given) and _are_fast(np.complex64, counts.shape, out):
        fast.root(counts, given, int(d_counts is not None), out.view(np.float32))
    else:
        out[...] = _root(counts) if d_counts is None else d_counts * root_slope(counts)
    return out


def root_adjoint(counts: Any, g: Any, out: Any) -> Any:
    if _are_fast(np.float32, counts.shape, counts, out) and _are_fast(np.complex64, counts.shape, g):
        fast.root(counts, g.view(np.float32), -1, out)
    else:
        out[...] = g.real * root_slope(counts)
    return out


def root_slope(counts: Any) -> Any:
    return (counts > 0) / (2 * _root(counts))


def _root(counts: Any) -> Any:
    """A step that is too long may make a gain, and so the counts, negative."""
    xp = namespace(counts)
    return xp.sqrt(xp.maximum(counts, counts.dtype.type(TINY)))


def product_tangent(counts: Any, gains: Any, d_counts: Any, d_gains: Any, out: Any) -> Any:
    """Of counts · gains, where `gains` is one image."""
    stacks = _are_fast(np.float32, counts.shape, counts, d_counts, out)
    if stacks and _are_fast(np.float32, counts.shape[2:], gains, d_gains):
        fast.product_tangent(counts, gains, d_counts, d_gains, out)
    else:
        out[...] = d_counts * gains + counts * d_gains
    return out


def product_adjoint(counts: Any, gains: Any, g: Any, g_gains: Any, out: Any) -> Any:
    """It adds to `g_gains`."""
    stacks = _are_fast(np.float32, counts.shape, counts, g, out)
    if stacks and _are_fast(np.float32, counts.shape[2:], gains, g_gains):
        fast.product_adjoint(counts, gains, g, g_gains, out)
    else:
        g_gains += (counts * g).sum((0, 1))
        out[...] = g * gains
    return out


def block_sums(counts: Any) -> Any:
    """A new array, with the sum of each block."""
    xp, shape = namespace(counts), _blocks_shape(counts)
    if _are_fast(np.float32, _one_mode(counts), counts):
        fast.block_sums(counts, out := np.empty(shape, np.float32), _line(counts))
        return out
    whole = xp.pad(counts, [(0, 0), (0, 0), *((0, -n % BLOCK) for n in counts.shape[2:])])
    return whole.reshape(*shape[:3], BLOCK, shape[3], BLOCK).sum((3, 5))


def with_blocks(blocks: Any, a: float, u: Any, b: float, v: Any, out: Any) -> Any:
    """a u + b v + the adjoint of `block_sums` of `blocks`."""
    if _are_fast(np.float32, _one_mode(out), u, v, out) and _are(np.float32, _blocks_shape(out), blocks):
        fast.with_blocks(blocks, a, u, b, v, out, _line(out))
    else:
        out[...] = blocks.repeat(BLOCK, 2).repeat(BLOCK, 3)[..., : out.shape[2], : out.shape[3]] + a * u
        if b:
            out += b * v
    return out


def _one_mode(stack: Any) -> tuple[int, ...]:
    return len(stack), 1, *stack.shape[2:]


def _blocks_shape(counts: Any) -> tuple[int, ...]:
    frames, modes, rows, columns = counts.shape
    return frames, modes, -(-rows // BLOCK), -(-columns // BLOCK)


def _line(counts: Any) -> np.ndarray:
    return scratch("line of blocks", (counts.shape[3] + 2 * SMALLEST_SIDE,), np.float32)


def _are(dtype: Any, shape: tuple[int, ...], *arrays: Any) -> bool:
    """Whether they are on the host, and a kernel that takes them for such arrays will stay inside them."""
    for array in arrays:
        if not isinstance(array, np.ndarray) or array.dtype.type is not dtype:
            return False
        if array.shape != shape or not array.flags.c_contiguous:
            return False
    return True


def _are_fast(dtype: Any, shape: tuple[int, ...], *arrays: Any) -> bool:
    return shape[-1] >= SMALLEST_SIDE and _are(dtype, shape, *arrays)
