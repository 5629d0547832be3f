"""Unaligned words and bit fields in byte arrays, least significant bit first. An array needs 8 spare bytes."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...jit import inline, intrinsic, unsigned


def _word_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = arguments[1]
    if context.enable_boundscheck:
        for offset in (0, 7):
            cgutils.do_boundscheck(context, builder, builder.add(index, index.type(offset)), array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), ir.IntType(64).as_pointer())


@intrinsic
def load_word(typing: Any, data: Any, index: Any) -> Any:
    """The eight bytes from `index` on, as an int64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_word_pointer(context, builder, signature, arguments), align=1)

    return types.int64(data, types.int64), generate


@intrinsic
def store_word(typing: Any, data: Any, index: Any, word: Any) -> Any:
    """Set the eight bytes from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _word_pointer(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.none(data, types.int64, types.int64), generate


@intrinsic
def trailing_zeros(typing: Any, value: Any) -> Any:
    """The number of zero bits below the lowest one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.int64), generate


@intrinsic
def floor_log2(typing: Any, value: Any) -> Any:
    """The index of the highest one bit of a positive number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(63), builder.ctlz(arguments[0], cgutils.false_bit))

    return types.int64(types.int64), generate


@inline
def peek_bits(data: np.ndarray, bit: int, count: int) -> int:
    """The value of up to 56 bits from position `bit` on."""
    return (load_word(data, bit >> 3) >> (bit & 7)) & ((1 << count) - 1)


@inline
def put_bits(data: np.ndarray, bit: int, value: int, count: int) -> int:
    """Write up to 56 bits at position `bit`, with zeros after them. Returns the next position."""
    kept = data[unsigned(bit >> 3)] & ((1 << (bit & 7)) - 1)
    store_word(data, bit >> 3, kept | (value << (bit & 7)))
    return bit + count
