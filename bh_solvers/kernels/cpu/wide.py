"""Sixteen real lanes, for kernels without complex arithmetic. `simd` has the pointers and the decorators.

They fill a register where the processor has such wide ones. LLVM splits them for any other.
"""

import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDE = 16

_INT, _VECTOR = ir.IntType(32), ir.VectorType(ir.FloatType(), WIDE)
_POINTER = types.CPointer(types.float32)


class _Wide(types.Type):
    """Sixteen float32 values."""


_WIDE = _Wide("wide_lanes")


@register_model(_Wide)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Wide) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _picked(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(order)), list(order)))


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _WIDE:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    return _picked(builder, builder.insert_element(_VECTOR(None), scalar, _INT(0)), [0] * WIDE)


def _arithmetic(instruction: str, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    operands = (_vector(context, builder, *pair) for pair in zip(args, signature.args, strict=True))
    return getattr(builder, instruction)(*operands, flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (getattr(operator, _name), getattr(operator, "i" + _name)):
        type_callable(_operator)(lambda context: lambda a, b: _WIDE if _WIDE in (a, b) else None)
        for _operands in ((_Wide, _Wide), (_Wide, types.Number), (types.Number, _Wide)):
            lower_builtin(_operator, *_operands)(partial(_arithmetic, _instruction))


def _address(builder: Any, start: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(start, [offset], inbounds=True), _VECTOR.as_pointer())


@intrinsic
def lanes(typing: Any, x: Any) -> Any:
    """A number in every lane."""
    return _WIDE(types.float32), lambda c, b, s, args: _vector(c, b, args[0], types.float32)


@intrinsic
def load(typing: Any, start: Any, offset: Any) -> Any:
    return _WIDE(_POINTER, types.intp), lambda c, b, s, args: b.load(_address(b, *args), align=4)


@intrinsic
def store(typing: Any, start: Any, offset: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(builder, *args[:2]), align=4)

    return types.none(_POINTER, types.intp, _WIDE), generate


def _first_lanes(builder: Any, count: Any) -> Any:
    counts = ir.VectorType(_INT, WIDE)
    limit = _picked(
        builder, builder.insert_element(counts(None), builder.trunc(count, _INT), _INT(0)), [0] * WIDE
    )
    return builder.icmp_signed("<", counts(list(range(WIDE))), limit)


@intrinsic
def after(typing: Any, count: Any) -> Any:
    """Zero in the first `count` lanes and one in the others: the weights of a block that has stepped back."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_taken = _first_lanes(builder, args[0])
        return builder.select(is_taken, _VECTOR([0.0] * WIDE), _VECTOR([1.0] * WIDE))

    return _WIDE(types.intp), generate


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    function_type = ir.FunctionType(result, [a.type for a in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@intrinsic
def absolute(typing: Any, x: Any) -> Any:
    return _WIDE(_WIDE), lambda c, b, s, args: _call(b, "llvm.fabs.v16f32", _VECTOR, *args)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _WIDE(_WIDE), lambda c, b, s, args: _call(b, "llvm.sqrt.v16f32", _VECTOR, *args)


@intrinsic
def load_some(typing: Any, start: Any, offset: Any, count: Any, others: Any) -> Any:
    """It reads at most `count` values. The remaining lanes hold `others`. It is slower than `load`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask, rest = _first_lanes(builder, args[2]), _vector(context, builder, args[3], others)
        at = _address(builder, *args[:2])
        return _call(builder, "llvm.masked.load.v16f32.p0v16f32", _VECTOR, at, _INT(4), mask, rest)

    return _WIDE(_POINTER, types.intp, types.intp, others), generate


@intrinsic
def store_some(typing: Any, start: Any, offset: Any, count: Any, x: Any) -> Any:
    """It writes at most `count` values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at, mask = _address(builder, *args[:2]), _first_lanes(builder, args[2])
        _call(builder, "llvm.masked.store.v16f32.p0v16f32", ir.VoidType(), args[3], at, _INT(4), mask)

    return types.none(_POINTER, types.intp, types.intp, _WIDE), generate


@intrinsic
def delayed(typing: Any, earlier: Any, x: Any) -> Any:
    """The last lane of `earlier`, and then all but the last of x."""
    order = ir.Constant(ir.VectorType(_INT, WIDE), list(range(WIDE - 1, 2 * WIDE - 1)))
    return _WIDE(_WIDE, _WIDE), lambda c, b, s, args: b.shuffle_vector(*args, order)


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, in float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = builder.fpext(args[0], ir.VectorType(ir.DoubleType(), WIDE))
        for half in (8, 4, 2, 1):
            sums = builder.fadd(*(_picked(builder, sums, range(i, i + half)) for i in (0, half)))
        return builder.extract_element(sums, _INT(0))

    return types.float64(_WIDE), generate
