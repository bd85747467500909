"""The device array. It wraps a NumPy array without being one, and refuses what CuPy refuses."""

import sys
from functools import partial

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tests.cupy_standin import cards

_METHODS = """all any argmax argmin argsort astype clip conj conjugate copy cumsum dot fill flatten max
mean min nonzero prod ravel repeat reshape round squeeze std sum swapaxes take transpose var view"""
_VIEWS = ("reshape", "squeeze", "swapaxes", "transpose", "view")
_NOT_IN_CUPY = ("where", "initial", "like")


def wrap(data, card=None):
    array = object.__new__(ndarray)
    array.host, array.card = data, cards.current() if card is None else card
    return array


def _owner(data):
    while isinstance(data.base, np.ndarray):
        data = data.base
    return data


def lift(result, sources=()):
    """NumPy's result as device arrays. A scalar becomes a 0-d array. A view stays on its source's card."""
    if isinstance(result, tuple | list):
        return (list if isinstance(result, list) else tuple)(lift(item, sources) for item in result)
    if not isinstance(result, np.ndarray | np.generic):
        return result
    data = np.asarray(result)
    for source in sources:
        if _owner(source.host) is _owner(data):
            return source if source.host is data else wrap(data, source.card)
    cards.charge(_owner(data), cards.current())
    return wrap(data)


def lower(value, sources, host_arrays=False):
    """The argument for NumPy. Its device arrays are appended to `sources`."""
    if isinstance(value, ndarray):
        sources.append(value)
        return value.host
    if type(value) in (tuple, list):
        return type(value)(lower(item, sources, host_arrays) for item in value)
    if isinstance(value, np.ndarray) and value.ndim and not host_arrays:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return value


def require_current(arrays):
    for array in arrays:
        if array.card != cards.current():
            raise ValueError(f"an array on card {array.card} is used while card {cards.current()} is current")


def _with_strong_types(ufunc, *args, **kwargs):
    """In CuPy a 0-d array's type counts like any array's. NumPy 1 takes it for a scalar."""
    out = kwargs.pop("out", None)
    out = out[0] if isinstance(out, tuple) else out
    if out is not None:
        kwargs["out"] = np.atleast_1d(out)
    result = ufunc(*(np.atleast_1d(x) if isinstance(x, np.ndarray) else x for x in args), **kwargs)
    if out is not None:
        return out
    return result if any(map(np.ndim, args)) else result.reshape(())


def on_card(function, any_card=False):
    """A NumPy function as CuPy's."""

    def call(*args, **kwargs):
        if refused := [name for name in _NOT_IN_CUPY if name in kwargs]:
            raise TypeError(f"CuPy takes no argument {refused[0]!r}")
        if isinstance(kwargs.get("axis"), list):
            kwargs["axis"] = tuple(kwargs["axis"])
        sources = []
        args, kwargs = lower(args, sources), {name: lower(x, sources) for name, x in kwargs.items()}
        require_current(() if any_card else sources)
        run = partial(_with_strong_types, function) if isinstance(function, np.ufunc) else function
        with np.errstate(all="ignore"):
            return lift(run(*args, **kwargs), sources)

    return call


def _attribute(name):
    return property(lambda self: getattr(self.host, name))


def _view(name):
    def assign(self, value):
        getattr(self, name)[...] = value

    return property(on_card(lambda data: getattr(data, name), any_card=True), assign)


def _downloaded(convert):
    return lambda self, *args: convert(self.get(), *args)


class ndarray(NDArrayOperatorsMixin):
    __hash__ = None
    shape, dtype, ndim, size = map(_attribute, ("shape", "dtype", "ndim", "size"))
    nbytes, itemsize, strides, flags = map(_attribute, ("nbytes", "itemsize", "strides", "flags"))
    real, imag, T = map(_view, ("real", "imag", "T"))
    __float__, __int__, __complex__, __bool__ = map(_downloaded, (float, int, complex, bool))
    __format__, __repr__ = map(_downloaded, (format, repr))
    item, tolist = map(_downloaded, (np.ndarray.item, np.ndarray.tolist))

    @property
    def device(self):
        return cards.Device(self.card)

    def get(self):
        cards.traffic.update(downloads=1, bytes_down=self.nbytes)
        return self.host.copy()

    def set(self, host):
        if (host.shape, host.dtype) != (self.shape, self.dtype):
            raise TypeError("set() needs an array of the same shape and type")
        cards.traffic.update(bytes_up=self.nbytes)
        self.host[...] = host

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __deepcopy__(self, memo):
        with self.device:
            return self.copy()

    def __getitem__(self, index):
        index = lower(index, [], host_arrays=True)
        found = self.host[index]
        if isinstance(found, np.generic):  # CuPy gives a 0-d view.
            found = self.host[(*index, ...) if isinstance(index, tuple) else (index, ...)]
        return lift(found, [self])

    def __setitem__(self, index, value):
        sources = [self]
        index, value = lower(index, sources, host_arrays=True), lower(value, sources)
        require_current(sources)
        self.host[index] = value

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        if method != "__call__":
            return NotImplemented
        return getattr(sys.modules["cupy"], ufunc.__name__)(*args, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        module = sys.modules.get(function.__module__.replace("numpy", "cupy", 1))
        if not hasattr(module, function.__name__) or np.ndarray in types:
            return NotImplemented
        return getattr(module, function.__name__)(*args, **kwargs)


def _method(name):
    return on_card(lambda data, *args, **kwargs: getattr(data, name)(*args, **kwargs), name in _VIEWS)


for _name in _METHODS.split():
    setattr(ndarray, _name, _method(_name))


def asarray(source, dtype=None, order="K", copy=False):
    """Uploads, or copies from another card. Otherwise it copies only when it must."""
    if isinstance(source, ndarray):
        stays = source.card == cards.current() and not copy
        return lift((np.asarray if stays else np.array)(source.host, dtype, order=order), [source])
    sources = []
    uploaded = np.array(lower(source, sources, host_arrays=True), dtype, order=order)
    if uploaded.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {uploaded.dtype}")
    cards.traffic.update(bytes_up=0 if sources else uploaded.nbytes)
    return lift(uploaded)


def asnumpy(array):
    return array.get() if isinstance(array, ndarray) else np.asarray(array)


def poisoned(allocate):
    """`empty` that holds NaN, so that reading what was never written shows."""

    def call(*args, **kwargs):
        data = allocate(*args, **kwargs)
        data.fill(np.nan if data.dtype.kind in "fc" else 1)
        return data

    return call


def like(allocate):
    """`empty_like` or `zeros_like`. The model may be on any card or on the host."""

    def call(model, dtype=None, shape=None):
        return lift(allocate(model.shape if shape is None else shape, dtype or model.dtype))

    return call
