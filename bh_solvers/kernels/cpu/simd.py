"""Explicit SIMD for Numba: eight float32 or complex64 lanes with ordinary arithmetic.

Numba's automatic vectoriser gives up on complex numbers, strided stencils and transposes. These types map
to LLVM vectors, which LLVM splits or joins for whatever processor it compiles for.

Memory is addressed through `pointer(array, offset)`. Offsets count float32 values, so a complex value is two.
Nothing checks bounds: the Python wrapper of each kernel does.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bh_solvers.kernels.callees import callee
from bh_solvers.kernels.compiling import compiler

LANES = 8

kernel = compiler(fastmath={"contract"})
subroutine = callee(fastmath={"contract"})
inlined = callee(forceinline=True, fastmath={"contract"})

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR, _WIDE = ir.VectorType(_FLOAT, LANES), ir.VectorType(_FLOAT, 2 * LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSE = ("contract",)


class _Lanes(types.Type):
    """Eight real values, or eight complex ones held as real and imaginary vectors."""


_REAL, _COMPLEX = _Lanes("real_lanes"), _Lanes("complex_lanes")
_POINTER = types.CPointer(types.float32)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, _PAIR if numba_type == _COMPLEX else _VECTOR)


def _shuffle(builder: Any, a: Any, b: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, LANES), None), scalar, _INT(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _parts(context: Any, builder: Any, value: Any, numba_type: Any) -> list[Any]:
    if numba_type == _COMPLEX:
        return [builder.extract_value(value, i) for i in (0, 1)]
    if numba_type == _REAL:
        return [value]
    return [_broadcast(builder, context.cast(builder, value, numba_type, types.float32))]


def _whole(builder: Any, parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def _arithmetic(
    operation: Any, instruction: str, context: Any, builder: Any, signature: Any, args: Any
) -> Any:
    a, b = (_parts(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
    apply = partial(getattr(builder, instruction), flags=_FUSE)
    if len(a) == len(b) == 2 and operation is operator.mul:
        real = builder.fsub(apply(a[0], b[0]), apply(a[1], b[1]), flags=_FUSE)
        return _whole(builder, [real, builder.fadd(apply(a[0], b[1]), apply(a[1], b[0]), flags=_FUSE)])
    if len(a) != len(b) and operation is not operator.mul or len(b) == 2 and operation is operator.truediv:
        raise NotImplementedError(f"{operation.__name__}{signature}")
    return _whole(builder, [apply(a[i % len(a)], b[i % len(b)]) for i in range(max(len(a), len(b)))])


def _result_type(a: Any, b: Any) -> _Lanes | None:
    return _COMPLEX if _COMPLEX in (a, b) else _REAL if _REAL in (a, b) else None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, "i" + _name)):
        type_callable(_operator)(lambda context: _result_type)
        for _operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(_operator, *_operands)(partial(_arithmetic, getattr(operator, _name), _instruction))


def _lanewise(result: Any, body: Callable[..., Any], *operands: Any) -> Any:
    """An intrinsic whose body maps the operands' vectors, real part first, to a list of vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [
            p for pair in zip(args, signature.args, strict=True) for p in _parts(context, builder, *pair)
        ]
        return _whole(builder, body(builder, *parts))

    return result(*operands), generate


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    function_type = ir.FunctionType(result, [a.type for a in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@intrinsic
def lanes(typing: Any, x: Any) -> Any:
    """A number in every lane."""
    return _lanewise(_REAL, lambda b, x: [x], x)


@intrinsic
def make_complex(typing: Any, re: Any, im: Any) -> Any:
    return _lanewise(_COMPLEX, lambda b, re, im: [re, im], re, im)


@intrinsic
def real(typing: Any, z: Any) -> Any:
    return _lanewise(_REAL, lambda b, re, im: [re], z)


@intrinsic
def imag(typing: Any, z: Any) -> Any:
    return _lanewise(_REAL, lambda b, re, im: [im], z)


@intrinsic
def conj(typing: Any, z: Any) -> Any:
    return _lanewise(_COMPLEX, lambda b, re, im: [re, b.fneg(im)], z)


@intrinsic
def times_i(typing: Any, z: Any) -> Any:
    return _lanewise(_COMPLEX, lambda b, re, im: [b.fneg(im), re], z)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _lanewise(_REAL, lambda b, x: [_call(b, "llvm.sqrt.v8f32", _VECTOR, x)], x)


@intrinsic
def log(typing: Any, x: Any) -> Any:
    return _lanewise(_REAL, lambda b, x: [_call(b, "llvm.log.v8f32", _VECTOR, x)], x)


@intrinsic
def where_less(typing: Any, x: Any, limit: Any, yes: Any, no: Any) -> Any:
    """`yes` where x < limit, else `no`."""
    return _lanewise(
        _REAL, lambda b, x, t, y, n: [b.select(b.fcmp_ordered("<", x, t), y, n)], x, limit, yes, no
    )


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, in float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = builder.fpext(args[0], ir.VectorType(ir.DoubleType(), LANES))
        for half in (4, 2, 1):
            low, high = (_shuffle(builder, wide, wide, range(i, i + half)) for i in (0, half))
            wide = builder.fadd(low, high)
        return builder.extract_element(wide, _INT(0))

    return types.float64(x), generate


@intrinsic
def pointer(typing: Any, memory: Any, offset: Any) -> Any:
    """`offset` float32 values on from a pointer, or from the start of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(memory)(context, builder, args[0]).data if memory != _POINTER else args[0]
        return builder.gep(builder.bitcast(start, _FLOAT.as_pointer()), [args[1]], inbounds=True)

    return _POINTER(memory, types.intp), generate


def _address(builder: Any, start: Any, offset: Any, extra: int = 0) -> Any:
    element = builder.gep(builder.gep(start, [offset], inbounds=True), [_INT(extra)], inbounds=True)
    return builder.bitcast(element, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, start: Any, offset: Any) -> Any:
    return _REAL(_POINTER, types.intp), lambda c, b, s, args: b.load(_address(b, *args), align=4)


@intrinsic
def store(typing: Any, start: Any, offset: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, part in enumerate(_parts(context, builder, args[2], x)):
            builder.store(part, _address(builder, args[0], args[1], i * LANES), align=4)

    return types.none(_POINTER, types.intp, x), generate


@intrinsic
def split(typing: Any, low: Any, high: Any) -> Any:
    """Complex lanes from sixteen values in NumPy's order, real and imaginary in turn."""
    return _lanewise(
        _COMPLEX, lambda b, x, y: [_shuffle(b, x, y, range(i, 16, 2)) for i in (0, 1)], low, high
    )


@intrinsic
def interleave(typing: Any, z: Any) -> Any:
    """The inverse of `split`, as a pair for `store`."""
    order = [lane + part for lane in range(LANES) for part in (0, LANES)]
    return _lanewise(
        _COMPLEX, lambda b, x, y: [_shuffle(b, x, y, order[i : i + LANES]) for i in (0, LANES)], z
    )


@intrinsic
def lane_numbers(typing: Any) -> Any:
    return _REAL(), lambda c, b, s, args: ir.Constant(_VECTOR, [float(i) for i in range(LANES)])


@intrinsic
def transpose(typing: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Copy a block of 8 × 8 values, transposed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(start: Any, stride: Any, i: int) -> Any:
            return _address(builder, start, builder.mul(stride, stride.type(i)))

        rows = [builder.load(row(args[0], args[1], i), align=4) for i in range(LANES)]
        # Three rounds, each of which swaps one bit of the row's number with that bit of the lane's.
        for bit in (1, 2, 4):
            low = [LANES + j - bit if j & bit else j for j in range(LANES)]
            for i in (i for i in range(LANES) if not i & bit):
                a, b = rows[i], rows[i + bit]
                rows[i] = _shuffle(builder, a, b, low)
                rows[i + bit] = _shuffle(builder, a, b, [j + bit for j in low])
        for i, values in enumerate(rows):
            builder.store(values, row(args[2], args[3], i), align=4)

    return types.none(_POINTER, types.intp, _POINTER, types.intp), generate


def _tapped(builder: Any, start: Any, step: Any, taps: Any) -> Any:
    """For each lane of `taps`: the address of sixteen values so many steps on, and its value in sixteen."""
    for i in range(LANES):
        address = builder.gep(start, [builder.mul(step, step.type(i))], inbounds=True)
        yield builder.bitcast(address, _WIDE.as_pointer()), _shuffle(builder, taps, taps, [i] * 2 * LANES)


@intrinsic
def filtered(typing: Any, start: Any, step: Any, taps: Any) -> Any:
    """Σ taps[i] · load_split(start, i · step), in one register where the processor has such wide ones."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = (
            builder.fmul(builder.load(at, align=4), tap, flags=_FUSE) for at, tap in _tapped(builder, *args)
        )
        wide = reduce(partial(builder.fadd, flags=_FUSE), terms)
        return _whole(builder, [_shuffle(builder, wide, wide, range(i, i + LANES)) for i in (0, LANES)])

    return _COMPLEX(_POINTER, types.intp, _REAL), generate


@intrinsic
def spread(typing: Any, start: Any, step: Any, taps: Any, z: Any) -> Any:
    """Add the adjoint of `filtered` of z."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        re, im = _parts(context, builder, args[3], _COMPLEX)
        wide = _shuffle(builder, re, im, range(2 * LANES))
        for at, tap in _tapped(builder, *args[:3]):
            term = builder.fmul(wide, tap, flags=_FUSE)
            builder.store(builder.fadd(builder.load(at, align=4), term, flags=_FUSE), at, align=4)

    return types.none(_POINTER, types.intp, _REAL, _COMPLEX), generate


@inlined
def load_split(start: Any, offset: int) -> Any:
    """What `store` wrote of complex lanes: eight real parts, then eight imaginary ones."""
    return make_complex(load(start, offset), load(start, offset + LANES))


@inlined
def load_complex(start: Any, offset: int) -> Any:
    return split(load(start, offset), load(start, offset + LANES))


@inlined
def store_complex(start: Any, offset: int, z: Any) -> None:
    store(start, offset, interleave(z))


@inlined
def inner(a: Any, b: Any) -> Any:
    """Re(conj(a) b)."""
    return real(a) * real(b) + imag(a) * imag(b)


@inlined
def block(first: int, count: int) -> tuple[int, Any]:
    """Where to take eight of `count` >= 8 items from `first` on, and 1 in the lanes not taken before.

    The last block steps back to stay inside, so sums must be weighted, and nothing may be updated in place.
    """
    start = min(first, count - LANES)
    return start, where_less(lane_numbers(), first - start, 0.0, 1.0)
