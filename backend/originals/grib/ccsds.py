"""The adaptive Rice coder of CCSDS 121.0-B for unsigned integers. It breaks ties between options as libaec does."""

from __future__ import annotations

import struct
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ...jit import borrowed, inline, kernel, signed

SIGNED, THREE_BYTES, HIGHEST_FIRST, PREPROCESSED = 1, 2, 4, 8  # flags. The middle two concern only libaec's buffers.
SEGMENT = 64  # blocks, which no run of zero blocks crosses
_TO_THE_END = 4  # the code of a run of zero blocks that fills its segment


class Parameters(NamedTuple):
    """Octets 20 to 25 of section 5.

    Attributes:
        block: In integers.
        interval: In blocks, from one reference sample to the next.
    """

    bits: int
    value_type: int
    flags: int
    block: int
    interval: int


def parameters_of(head: bytes) -> Parameters:
    """Raises ValueError."""
    own = Parameters(*struct.unpack_from(">4BH", head, 19))
    require(own.bits <= 32 and own.block in (8, 16, 32, 64) and 0 < own.interval <= 4096, "its CCSDS is out of range")
    require(own.flags < 16 and not own.flags & SIGNED, "its CCSDS options are unknown")
    return own


def _mapped_differences(samples: np.ndarray, bits: int) -> np.ndarray:
    """From the sample before, folded so that they need no more bits."""
    before = np.roll(samples, 1)
    sizes = np.abs(samples - before)
    room = np.minimum(before, (1 << bits) - 1 - before)
    return np.where(sizes <= room, 2 * sizes - (samples < before), room + sizes)


def encode(integers: np.ndarray, own: Parameters) -> bytes:
    """Of at least one integer. Raises ValueError."""
    require(integers.min() >= 0 and integers.max() < 1 << own.bits, "an integer is out of range")
    samples = np.pad(integers.astype(np.int64), (0, -len(integers) % own.block), "edge")
    has_references = bool(own.flags & PREPROCESSED)
    values = samples
    if has_references:
        values = _mapped_differences(samples, own.bits)
        values[:: own.block * own.interval] = 0
    data = np.zeros(len(samples) * (own.bits + 8) // 8 + 32, np.uint8)
    end = _encode(samples, values.reshape(-1, own.block), own.bits, own.interval, has_references, data)
    return data[: -(-end // 8)].tobytes()


@inline
def _put(data: np.ndarray, end: int, value: int, width: int) -> int:
    """The lowest bits of `value`, at bit `end` of zeros."""
    word = (value & (1 << width) - 1) << 40 - width - end % 8
    for place in range(5):
        data[end // 8 + place] |= word >> 32 - 8 * place & 0xFF
    return end + width


@inline
def _put_unary(data: np.ndarray, end: int, count: int) -> int:
    end += count
    data[end // 8] |= 0x80 >> end % 8
    return end + 1


@inline
def _split_length(block: np.ndarray, count: int, low_bits: int) -> int:
    length = count * (low_bits + 1)
    for value in block:
        length += value >> low_bits
    return length


@inline
def _best_split(block: np.ndarray, count: int, low_bits: int, most: int) -> tuple[int, int]:
    """The best number of low bits that is nearest to the last block's, and the length with it."""
    length = _split_length(block, count, low_bits)
    for step in (1, -1):
        while 0 <= low_bits + step <= most:
            other = _split_length(block, count, low_bits + step)
            if other >= length:
                break
            length = other
            low_bits += step
    return low_bits, length


@inline
def _pair_code(block: np.ndarray, place: int) -> int:
    """Of the second extension. A large one is not exact, and never chosen."""
    total = min(block[place] + block[place + 1], 1 << 20)
    return total * (total + 1) // 2 + block[place + 1]


@kernel
def _encode(
    samples: np.ndarray, blocks: np.ndarray, bits: int, interval: int, has_references: bool, data: np.ndarray
) -> int:
    """Gives the number of bits."""
    blocks, data = borrowed((blocks, data))
    size = blocks.shape[1]
    id_bits = 3 if bits <= 8 else 4 if bits <= 16 else 5
    end = signed(0)
    low_bits = signed(0)
    number = 0
    while number < len(blocks):
        block = blocks[number]
        first = signed(has_references and number % interval == 0)  # 1 if the block starts with a reference sample
        reference = samples[number * size]
        room = min(SEGMENT - number % interval % SEGMENT, interval - number % interval, len(blocks) - number)
        zeros = 0
        while zeros < room and not blocks[number + zeros].any():
            zeros += 1
        number += max(zeros, 1)
        if zeros:
            end = _put(data, end + id_bits + 1, reference, first * bits)
            end = _put_unary(data, end, zeros - 1 if zeros <= 4 else _TO_THE_END if zeros == room else zeros)
            continue
        plain_length = (size - first) * bits
        low_bits, split_length = _best_split(block, size - first, low_bits, (1 << id_bits) - 3)
        pair_length = 1
        for place in range(0, size, 2):
            pair_length += _pair_code(block, place) + 1
        if pair_length < plain_length and pair_length <= split_length:
            end = _put(data, _put(data, end, 1, id_bits + 1), reference, first * bits)
            for place in range(0, size, 2):
                end = _put_unary(data, end, _pair_code(block, place))
            continue
        is_split = split_length < plain_length
        end = _put(data, _put(data, end, low_bits + 1 if is_split else -1, id_bits), reference, first * bits)
        for place in range(first, size if is_split else 0):
            end = _put_unary(data, end, block[place] >> low_bits)
        for place in range(first, size):
            end = _put(data, end, block[place], low_bits if is_split else bits)
    return end
