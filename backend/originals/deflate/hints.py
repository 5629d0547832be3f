"""The hints: numbers under an adaptive binary range coder, in which numbers that are all 0 take no bytes.

An analysis only lists its numbers, so that it can revise them or try another model. `HintWriter` codes them later.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import inline, kernel, signed
from .bits import floor_log2
from .records import Record, record_type

# The contexts. There are two of CHOICE: after a predicted literal, and after a predicted match.
MODEL, SIZE, BLIND, GAP, CHOICE = range(5)
RANK, LENGTH, DISTANCE, STYLE, KIND, HEADER_SIZE, HEADER_BIT, FINAL, PADDING, CONTINUED = range(6, 16)
_CONTEXTS = 16
_CONTEXT_BITS = 4

_MAX_BITS = 24  # of a number
_ONE = 1 << 16
_LEAST_PROBABILITY = _ONE // 32  # of a 0 bit. So each 1 bit takes some input, which bounds the work for short hints.
_FIRST_PROBABILITIES = np.full((_CONTEXTS, 2 * _MAX_BITS + 1), _ONE // 2)
_FIRST_PROBABILITIES[[MODEL, BLIND, STYLE, KIND, FINAL, PADDING, CONTINUED], 0] = _ONE * 15 // 16
_FIRST_PROBABILITIES[[MODEL, SIZE, GAP, LENGTH, DISTANCE, HEADER_SIZE], 1:_MAX_BITS] = _ONE // 8
_ROOM = 256  # bytes, for one number

CODER = record_type(
    "is_reading"
    " listed"  # the numbers in an analysis's list
    " misses"  # how many of its tokens, headers and kinds of block were predicted wrongly
    " max_misses"  # after which it gives up
    " low range"  # a reader's `low` is its code's offset in the range
    " shifted"  # the bytes that have left the range
    " needed",  # `shifted` at the last 1 bit
    probabilities=(np.int64, _FIRST_PROBABILITIES.shape),
    counts=(np.int64, _FIRST_PROBABILITIES.shape),
)


class Hints(NamedTuple):
    """What `exchange` works on."""

    coder: Record
    coded: np.ndarray  # uint8: a reader's input
    numbers: np.ndarray  # int32: an analysis's list, as number << 4 | context


def start_coder(coder: Record, coded: bytes | None = None) -> None:
    """Make a coder ready to read `coded`, or to write."""
    coder["is_reading"] = coded is not None
    coder["low"] = int.from_bytes((coded or b"")[:4].ljust(4, b"\0"), "big")
    coder["range"] = 1 << 32
    coder["shifted"] = 0
    coder["needed"] = 0
    coder["probabilities"] = _FIRST_PROBABILITIES
    coder["counts"] = 4


@inline
def _carry(coded: np.ndarray, index: int) -> None:
    while coded[index] == 255:
        coded[index] = 0
        index -= 1
    coded[index] += 1


@kernel
def _code_bit(coder: Record, coded: np.ndarray, context: int, slot: int, bit: int) -> int:
    """Write `bit`, or read one. A slot of −1 has even odds."""
    probability = coder.probabilities[context, slot] if slot >= 0 else _ONE // 2
    split = (coder.range >> 16) * probability
    if coder.is_reading:
        bit = signed(coder.low >= split)
        if bit and coder.shifted > len(coded):
            raise ValueError("the hints of a Deflate stream are cut short")
    if bit:
        coder.needed = coder.shifted
        coder.low += -split if coder.is_reading else split
        coder.range -= split
        if coder.low >> 32:
            coder.low &= 0xFFFFFFFF
            _carry(coded, coder.shifted - 1)
    else:
        coder.range = split
    while coder.range < 1 << 24:
        if coder.is_reading:
            coder.low = coder.low << 8 | (coded[coder.shifted + 4] if coder.shifted + 4 < len(coded) else 0)
        else:
            coded[coder.shifted] = coder.low >> 24
            coder.low = coder.low << 8 & 0xFFFFFFFF
        coder.range <<= 8
        coder.shifted += 1
    if slot >= 0:
        count = coder.counts[context, slot]
        probability += -(probability // count) if bit else (_ONE - probability) // count
        coder.probabilities[context, slot] = max(probability, _LEAST_PROBABILITY)
        coder.counts[context, slot] = min(count + 1, 64)
    return bit


@kernel
def _code_number(coder: Record, coded: np.ndarray, context: int, number: int) -> int:
    """Write or read a number's width in unary, and then its bits below the leading one."""
    given_width = floor_log2(2 * number + 1)
    width = 0
    while width < _MAX_BITS and _code_bit(coder, coded, context, signed(width), signed(width < given_width)):
        width += 1
    value = min(width, 1)
    for place in range(width - 2, -1, -1):
        slot = _MAX_BITS + width if value == 1 else -1
        value = 2 * value + _code_bit(coder, coded, context, slot, number >> place & 1)
    return value


@inline
def revise(numbers: np.ndarray, index: int, number: int) -> None:
    """Change a number in an analysis's list."""
    numbers[index] = number << _CONTEXT_BITS | numbers[index] & (_CONTEXTS - 1)


@kernel
def _exchange(hints: Hints, context: int, number: int) -> int:
    coder, coded, numbers = hints
    if coder.is_reading:
        return _code_number(coder, coded, context, signed(0))
    numbers[coder.listed] = number << _CONTEXT_BITS | context
    coder.listed += 1
    return number


@inline
def exchange(hints: Hints, context: int, number: int) -> int:
    """An analysis lists `number` and gets it back. A reader gets the next number of the hints."""
    return _exchange(hints, signed(context), signed(number))


@kernel
def _code_listed(coder: Record, coded: np.ndarray, numbers: np.ndarray, index: int) -> int:
    while index < len(numbers) and coder.shifted + _ROOM <= len(coded):
        _code_number(coder, coded, numbers[index] & (_CONTEXTS - 1), numbers[index] >> _CONTEXT_BITS)
        index += 1
    return index


class HintWriter:
    """Codes the lists of one stream's analysis."""

    def __init__(self, coder: Record) -> None:
        start_coder(coder)
        self._coder = coder
        self._coded = np.empty(4 * _ROOM, np.uint8)

    def add(self, numbers: np.ndarray) -> None:
        """Code an analysis's list."""
        index = 0
        while (index := _code_listed(self._coder, self._coded, numbers, index)) < len(numbers):
            self._coded = np.concatenate([self._coded, self._coded])

    def finish(self) -> bytes:
        """The shortest bytes that, followed by zeros, lie in the last range."""
        coder = self._coder
        size = int(coder["shifted"]) + 4
        low = int.from_bytes(self._coded[: size - 4].tobytes(), "big") << 32 | int(coder["low"])
        rounded = low + -low % (1 << 32)
        if rounded - low >= int(coder["range"]):
            rounded = low + -low % (1 << 24)
        return rounded.to_bytes(size, "big").rstrip(b"\0").ljust(int(coder["needed"]), b"\0")
