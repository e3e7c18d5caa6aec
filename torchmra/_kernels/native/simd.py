"""The processor's instructions that Numba does not offer: on vectors, and on 64-bit words.

The kernels' inner loops are short and write to arrays that might overlap, which defeats automatic
vectorisation. LLVM maps these explicit vectors onto whatever registers the processor has.

The loads check nothing. The caller keeps the memory alive, and stays within it.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..._util.checks import Array
from .threads import kernel

LANES, SINGLES = 8, 16
Vector: TypeAlias = Any

# Adding this rounds a double to a whole number.
_ROUNDER = 1.5 * 2**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_LOG_SERIES = tuple(2 / n for n in range(17, 0, -2))

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic

_BYTE, _WORD, _TWO_WORDS = ir.IntType(8), ir.IntType(64), ir.IntType(128)
_DEFINED_AT_ZERO = ir.Constant(ir.IntType(1), 0)


# A vector of ``LANES`` doubles or ``SINGLES`` floats as a Numba type, with ``+ - * /``.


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


def _shuffle(builder: Any, left: Any, right: Any, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(chosen))(chosen))


@_intrinsic
def add_totals(typing: Any, array: Any, index: Any, real: Any, imaginary: Any) -> Any:
    """``add_totals(array, i, u, v)``: add ``total(u)`` and ``total(v)`` to the ``i``-th pair."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def halved(vector: Any) -> Any:
            half = vector.type.count // 2
            parts = (_shuffle(builder, vector, vector, range(i, i + half)) for i in (0, half))
            return builder.fadd(*parts)

        u, v = halved(arguments[2]), halved(arguments[3])
        pairs = (_shuffle(builder, u, v, lanes) for lanes in ((0, 4, 2, 6), (1, 5, 3, 7)))
        pair = halved(builder.fadd(*pairs))
        data = builder.bitcast(
            _data(context, builder, signature, arguments), pair.type.as_pointer()
        )
        address = builder.gep(data, [arguments[1]])
        builder.store(builder.fadd(builder.load(address, align=8), pair), address, align=8)

    return types.void(array, types.intp, _vector, _vector), build


@_intrinsic
def load_columns(typing: Any, array: Any, starts: Any, column: Any) -> Any:
    """``load_columns(array, starts, i)``: four vectors of doubles, a row to a lane.

    Lane ``j`` of vector ``n`` is the number at ``starts[j] + i + n`` in a contiguous real array.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = _data(context, builder, signature, arguments)
        firsts = context.make_array(starts)(context, builder, arguments[1]).data
        number = context.get_data_type(array.dtype)

        def two(lane: int, skip: int) -> Any:
            first = builder.load(builder.gep(firsts, [ir.IntType(32)(lane)]))
            place = builder.add(builder.add(first, arguments[2]), first.type(skip))
            pointer = ir.VectorType(number, 2).as_pointer()
            return builder.load(builder.bitcast(builder.gep(data, [place]), pointer), align=4)

        def joined(left: Any, right: Any) -> Any:
            return _shuffle(builder, left, right, range(2 * left.type.count))

        columns = []
        for skip in (0, 2):
            # Pairs are joined as they are loaded, which leaves one cheap shuffle for a vector.
            even, odd = (
                joined(*(joined(two(j, skip), two(j + 2, skip)) for j in (lane, lane + 4)))
                for lane in (0, 1)
            )
            if array.dtype != types.float64:
                even, odd = builder.fpext(even, _DOUBLES), builder.fpext(odd, _DOUBLES)
            for n in (0, 1):
                lanes = (j // 2 * 2 + n + j % 2 * LANES for j in range(LANES))
                columns.append(_shuffle(builder, even, odd, lanes))
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_vector, 4)(array, starts, types.intp), build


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


# Single instructions on 64-bit words that Numba does not offer.


@_intrinsic
def byte_at(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.load(builder.inttoptr(arguments[0], _BYTE.as_pointer())), _WORD)

    return types.int64(types.int64), build


@_intrinsic
def word_at(typing: Any, address: Any) -> Any:
    """Eight bytes, with the first as the lowest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = builder.load(builder.inttoptr(arguments[0], _WORD.as_pointer()), align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return types.uint64(types.int64), build


@_intrinsic
def leading_zeros(typing: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], _DEFINED_AT_ZERO)

    return types.int64(types.uint64), build


@_intrinsic
def high_word(typing: Any, left: Any, right: Any) -> Any:
    """The upper 64 bits of ``left * right``."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.mul(*(builder.zext(word, _TWO_WORDS) for word in arguments))
        return builder.trunc(builder.lshr(product, ir.Constant(_TWO_WORDS, 64)), _WORD)

    return types.uint64(types.uint64, types.uint64), build
