"""Single instructions on 64-bit words that Numba does not offer.

The loads check nothing. The caller keeps the memory alive, and stays within it.
"""

import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_BYTE, _WORD, _TWO_WORDS = ir.IntType(8), ir.IntType(64), ir.IntType(128)
_DEFINED_AT_ZERO = ir.Constant(ir.IntType(1), 0)
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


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
