"""The modules of `cupy` and `cupyx`."""

import sys
from functools import partial
from types import ModuleType

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.stats

from tests.cupy_standin import arrays, cards
from tests.cupy_standin.arrays import ndarray, on_card
from tests.cupy_standin.raw import RawModule

# NumPy's array functions that CuPy 13.6 lacks.
_LACKING = """acos acosh apply_over_axes asin asinh astype atan atan2 atanh block concat cumulative_prod
cumulative_sum geomspace matrix_transpose matvec nanpercentile nanquantile permute_dims pow put_along_axis
spacing trapezoid unique_all unique_counts unique_inverse unique_values unstack vecdot vecmat"""


def _module(name, source=None, adapt=on_card, **members):
    """A module of these members, which takes any other from `source`."""
    module = ModuleType(name)

    def borrow(key):
        if key.startswith("_") or key in _LACKING.split() or source is None:
            raise AttributeError(f"module {name!r} has no attribute {key!r}")
        value = getattr(source, key)
        vars(module)[key] = adapt(value) if callable(value) and not isinstance(value, type) else value
        return vars(module)[key]

    vars(module).update(members, __getattr__=borrow, __path__=[])
    return module


def _transform(function):
    """An FFT that spoils its input whenever it may."""

    def call(data, *args, overwrite_x=False, **kwargs):
        result = function(data, *args, **kwargs)
        if overwrite_x and (result.shape, result.dtype) == (data.shape, data.dtype):
            data[...] = result
            return data
        return result

    return on_card(call)


def _percentile(data, q, **options):
    """With `keepdims`, CuPy gives a list of one percentile no axis of its own. Tike relies on that."""
    single = options.get("keepdims") and np.size(q) == 1
    return np.percentile(data, np.ravel(q)[0] if single else q, **options)


def _array_module(*candidates):
    return sys.modules["cupy"] if any(isinstance(x, ndarray) for x in candidates) else np


def build(count):
    """For `sys.modules`, with this many cards."""
    idle = cards.Synchronous
    modules = [
        _module(
            "cupy",
            np,
            ndarray=ndarray,
            array=partial(arrays.asarray, copy=True),
            asarray=arrays.asarray,
            asnumpy=arrays.asnumpy,
            empty=on_card(arrays.poisoned(np.empty)),
            empty_like=arrays.like(arrays.poisoned(np.empty)),
            zeros_like=arrays.like(np.zeros),
            percentile=on_card(_percentile),
            RawModule=RawModule,
            fuse=lambda: lambda function: function,
            get_array_module=_array_module,
            get_default_memory_pool=cards.MemoryPool,
            get_default_pinned_memory_pool=cards.MemoryPool,
        ),
        _module("cupy.fft", scipy.fft),
        _module("cupy.linalg", np.linalg),
        _module("cupy.random", np.random),
        _module("cupy.cuda", Device=cards.Device, Stream=idle, Event=idle, get_current_stream=idle),
        _module("cupy.cuda.cufft", Plan1d=idle, PlanNd=idle),
        _module("cupy.cuda.memory", OutOfMemoryError=cards.OutOfMemoryError),
        _module(
            "cupy.cuda.runtime",
            getDevice=cards.current,
            getDeviceCount=lambda: count,
            memGetInfo=cards.memory_info,
        ),
        _module("cupyx", empty_pinned=np.empty),
        _module("cupyx.scipy"),
        _module("cupyx.scipy.fft", scipy.fft, _transform, get_fft_plan=idle),
        _module("cupyx.scipy.ndimage", scipy.ndimage),
        _module("cupyx.scipy.stats", scipy.stats),
    ]
    named = {module.__name__: module for module in modules}
    for name, module in named.items():
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(named[parent], child, module)
    return named
