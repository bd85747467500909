"""The object's step after a batch of frames, in one pass. `plain` documents it."""

from typing import Any

import numpy as np

from bh_solvers.kernels.cpu.simd import (
    LANES,
    block,
    inner,
    kernel,
    lanes,
    load,
    load_complex,
    pointer,
    store_complex,
    total,
)


@kernel
def _descend(obj: Any, g: Any, light: Any, floor: Any, length: Any) -> float:
    (h, w), passed = obj.shape, 0.0
    for y in range(h):
        row, slope, lit = pointer(obj, 2 * y * w), pointer(g, 2 * y * w), pointer(light, y * w)
        part = lanes(0.0)
        for first in range(0, w, LANES):
            x, fresh = block(first, w)
            z, here = load_complex(row, 2 * x), load(lit, x)
            part += fresh * here * inner(z, z)
            store_complex(row, 2 * x, z - (fresh * length / (here + floor)) * load_complex(slope, 2 * x))
        passed += total(part)
    return passed


def descend(obj: Any, g: Any, light: Any, floor: float, length: float) -> float:
    assert all(a.shape == obj.shape and a.flags.c_contiguous for a in (obj, g, light))
    assert obj.dtype == g.dtype == np.complex64 and light.dtype == np.float32 and obj.shape[1] >= LANES
    return _descend(obj, g, light, np.float32(floor), np.float32(length))
