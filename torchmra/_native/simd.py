"""A vector of ``LANES`` doubles or ``SINGLES`` floats as a Numba type, with ``+ - * /``.

The kernels' inner loops are short and write to arrays that might overlap, which defeats automatic
vectorisation. LLVM maps these explicit vectors onto whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .._checks import Array
from .threads import kernel

LANES, SINGLES = 8, 16
Vector: TypeAlias = Any

# Adding this rounds a double to a whole number.
_ROUNDER = 1.5 * 2**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_LOG_SERIES = tuple(2 / n for n in range(17, 0, -2))

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, number: Any, native: Any) -> None:
        super().__init__(name)
        self.number, self.native = number, native


_vector = _VectorType("torchmra.vector", types.float64, _DOUBLES)
_singles = _VectorType("torchmra.singles", types.float32, ir.VectorType(ir.FloatType(), SINGLES))
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.native))


def _vector_of(array: Any) -> _VectorType:
    return _singles if array.dtype == types.float32 else _vector


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0]).data


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, kind = _data(context, builder, signature, arguments), _vector_of(signature.args[0])
    return builder.gep(builder.bitcast(data, kind.native.as_pointer()), [arguments[1]])


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``load(array, i)``: the ``i``-th vector of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _vector_of(array)(array, types.intp), build


@_intrinsic
def load_from(typing: Any, array: Any, first: Any) -> Any:
    """``load_from(array, i)``: the vector that starts at the array's ``i``-th number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.gep(_data(context, builder, signature, arguments), [arguments[1]])
        pointer = signature.return_type.native.as_pointer()
        return builder.load(builder.bitcast(address, pointer), align=4)

    return _vector_of(array)(array, types.intp), build


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """``store(array, i, vector)``: the reverse of :func:`load`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _vector_of(array)), build


def _in_every_lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    native, index = signature.return_type.native, ir.IntType(32)
    single = builder.insert_element(native(None), arguments[-1], index(0))
    return builder.shuffle_vector(single, single, ir.VectorType(index, native.count)(None))


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    """``splat(x)``: the vector of doubles with ``x`` in every lane."""
    return _vector(types.float64), _in_every_lane


@_intrinsic
def splat_single(typing: Any, value: Any) -> Any:
    """``splat_single(x)``: the vector of floats with ``x`` in every lane."""
    return _singles(types.float32), _in_every_lane


@_intrinsic
def splat_like(typing: Any, array: Any, value: Any) -> Any:
    """``splat_like(array, x)``: whichever of the two suits that array."""
    return _vector_of(array)(array, array.dtype), _in_every_lane


def _reduce(builder: Any, kind: _VectorType, name: str, arguments: list[Any]) -> Any:
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(kind.native.element, [argument.type for argument in arguments]),
        f"llvm.vector.reduce.{name}.v{kind.native.count}f{kind.number.bitwidth}",
    )
    flags = ("reassoc",) if name == "fadd" else ("nnan",)
    return builder.call(function, arguments, fastmath=flags)


@_intrinsic
def total(typing: Any, vector: Any) -> Any:
    """``total(vector)``: the sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _reduce(builder, vector, "fadd", [vector.native.element(-0.0), arguments[0]])

    return vector.number(vector), build


@_intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """``largest(vector)``: the greatest of the lanes, none of which may be NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _reduce(builder, vector, "fmax", [arguments[0]])

    return vector.number(vector), build


@_intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """``maximum(u, v)``, lane by lane; a lane where ``u`` is NaN stays NaN."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_unordered(">", *arguments), *arguments)

    return left(left, left), build


@_intrinsic
def _power_of_two(typing: Any, rounded: Any) -> Any:
    """``2 ** n`` from ``n + _ROUNDER``, whose lowest bits are ``n``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), LANES)
        exponent = builder.add(builder.bitcast(arguments[0], integers), integers([1023] * LANES))
        return builder.bitcast(builder.shl(exponent, integers([52] * LANES)), _DOUBLES)

    return _vector(_vector), build


@_intrinsic
def _exponent(typing: Any, positive: Any) -> Any:
    """``floor(log2(x))``, from the bits of ``x``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), LANES)
        biased = builder.lshr(builder.bitcast(arguments[0], integers), integers([52] * LANES))
        narrow = builder.trunc(biased, ir.VectorType(ir.IntType(32), LANES))
        return builder.fsub(builder.sitofp(narrow, _DOUBLES), _DOUBLES([1023.0] * LANES))

    return _vector(_vector), build


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    apply = _intrinsic(lambda typing, left, right: (left(left, left), build))
    overload(operation)(
        lambda left, right: (
            (lambda left, right: apply(left, right))
            if left == right and isinstance(left, _VectorType)
            else None
        )
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@kernel
def vectors(count: int) -> Array:
    """Zeroed room for ``count`` vectors, aligned so that none straddles two cache lines."""
    room = np.zeros((count + 1) * LANES)
    skip = -(np.intp(room.ctypes.data) // 8) % LANES
    return room[skip : skip + count * LANES]


@kernel
def exp(x: Vector) -> Vector:
    """``e ** x`` to about 1e-14, for ``|x| < 700``."""
    rounded = x * splat(1 / math.log(2)) + splat(_ROUNDER)
    rest, series = x - (rounded - splat(_ROUNDER)) * splat(math.log(2)), splat(0.0)
    for coefficient in _EXP_SERIES:
        series = series * rest + splat(coefficient)
    return series * _power_of_two(rounded)


@kernel
def log(x: Vector) -> Vector:
    """The natural logarithm to about 1e-15, for ``1e-300 < x < 1e300``."""
    exponent = _exponent(x * splat(math.sqrt(2)))
    rest = x * _power_of_two(splat(_ROUNDER) - exponent)
    ratio = (rest - splat(1.0)) / (rest + splat(1.0))
    square, series = ratio * ratio, splat(0.0)
    for coefficient in _LOG_SERIES:
        series = series * square + splat(coefficient)
    return series * ratio + exponent * splat(math.log(2))


@kernel
def load_complex(array: Array, index: int) -> tuple[Vector, Vector]:
    """Complex vectors are stored as their real part followed by their imaginary part."""
    return load(array, 2 * index), load(array, 2 * index + 1)


@kernel
def add_product(array: Array, index: int, ar: Vector, ai: Vector, br: Vector, bi: Vector) -> None:
    """Add ``a * b`` to a stored complex vector."""
    store(array, 2 * index, load(array, 2 * index) + ar * br - ai * bi)
    store(array, 2 * index + 1, load(array, 2 * index + 1) + ar * bi + ai * br)


@kernel
def add_conjugate_product(
    array: Array, index: int, ar: Vector, ai: Vector, br: Vector, bi: Vector
) -> None:
    """Add ``conj(a) * b`` to a stored complex vector."""
    store(array, 2 * index, load(array, 2 * index) + ar * br + ai * bi)
    store(array, 2 * index + 1, load(array, 2 * index + 1) + ar * bi - ai * br)
