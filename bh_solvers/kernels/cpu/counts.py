"""The pointwise work of `kernels.counts`, each in one pass. That module checks the arguments."""

from typing import Any

from bh_solvers.kernels.cpu.simd import (
    LANES,
    block,
    inner,
    kernel,
    lanes,
    load,
    load_complex,
    make_complex,
    pointer,
    real,
    sqrt,
    store,
    store_complex,
    where_less,
)
from bh_solvers.kernels.plain import TINY

BLOCK = 4


@kernel
def overlap(u: Any, v: Any, factor: float, out: Any) -> None:
    count, modes, h, w = u.shape
    for k in range(count):
        for first in range(0, h * w, LANES):
            i, found = min(first, h * w - LANES), lanes(0.0)
            for m in range(modes):
                at = 2 * ((k * modes + m) * h * w + i)
                found += inner(load_complex(pointer(u, 0), at), load_complex(pointer(v, 0), at))
            store(pointer(out, k * h * w), i, factor * found)


@kernel
def overlap_adjoint(waves: Any, g: Any, out: Any) -> None:
    count, modes, h, w = waves.shape
    for each in range(count * modes):
        source, target = pointer(waves, 2 * each * h * w), pointer(out, 2 * each * h * w)
        pull = pointer(g, each // modes * h * w)
        for first in range(0, h * w, LANES):
            i = min(first, h * w - LANES)
            store_complex(target, 2 * i, 2.0 * load(pull, i) * load_complex(source, 2 * i))


@kernel
def root(counts: Any, change: Any, order: int, out: Any) -> None:
    """order: 0 for the root, 1 for its tangent, −1 for the adjoint. Complex arrays come as real ones."""
    for first in range(0, counts.size, LANES):
        i = min(first, counts.size - LANES)
        value = load(pointer(counts, 0), i)
        found = sqrt(where_less(value, TINY, TINY, value))
        if order:
            given = (
                load(pointer(change, 0), i) if order > 0 else real(load_complex(pointer(change, 0), 2 * i))
            )
            found = given * where_less(0.0, value, 0.5, 0.0) / found
        if order < 0:
            store(pointer(out, 0), i, found)
        else:
            store_complex(pointer(out, 0), 2 * i, make_complex(found, 0.0))


@kernel
def product_tangent(counts: Any, gains: Any, d_counts: Any, d_gains: Any, out: Any) -> None:
    for start in range(0, counts.size, gains.size):
        for first in range(0, gains.size, LANES):
            i = min(first, gains.size - LANES)
            change = load(pointer(d_counts, start), i) * load(pointer(gains, 0), i)
            store(
                pointer(out, start),
                i,
                change + load(pointer(counts, start), i) * load(pointer(d_gains, 0), i),
            )


@kernel
def product_adjoint(counts: Any, gains: Any, g: Any, g_gains: Any, out: Any) -> None:
    for start in range(0, counts.size, gains.size):
        for first in range(0, gains.size, LANES):
            i, fresh = block(first, gains.size)
            pull, sums = load(pointer(g, start), i), pointer(g_gains, i)
            store(sums, 0, load(sums, 0) + fresh * pull * load(pointer(counts, start), i))
            store(pointer(out, start), i, pull * load(pointer(gains, 0), i))


@kernel
def block_sums(counts: Any, out: Any, work: Any) -> None:
    (count, _, h, w), (_, _, rows, columns), line = counts.shape, out.shape, pointer(work, 0)
    store(line, w, lanes(0.0))
    for each in range(count * rows):
        top, target = BLOCK * (each % rows), pointer(out, each * columns)
        source = pointer(counts, (each // rows * h + top) * w)
        for first in range(0, w, LANES):
            x, found = min(first, w - LANES), lanes(0.0)
            for y in range(BLOCK):
                if top + y < h:
                    found += load(source, y * w + x)
            store(line, x, found)
        for j in range(columns):
            own = pointer(line, BLOCK * j)
            target[j] = (own[0] + own[1]) + (own[2] + own[3])


@kernel
def with_blocks(blocks: Any, a: float, u: Any, b: float, v: Any, out: Any, work: Any) -> None:
    (count, _, h, w), (_, _, rows, columns), line = out.shape, blocks.shape, pointer(work, 0)
    for each in range(count * rows):
        top, source = BLOCK * (each % rows), pointer(blocks, each * columns)
        for j in range(columns):
            store(line, BLOCK * j, lanes(source[j]))  # The next block's overwrites half of it.
        for y in range(top, min(top + BLOCK, h)):
            start = (each // rows * h + y) * w
            for first in range(0, w, LANES):
                x = min(first, w - LANES)
                found = load(line, x) + a * load(pointer(u, start), x)
                store(pointer(out, start), x, found + b * load(pointer(v, start), x) if b else found)
