"""The coding passes of a code-block (T.800, annex D), as symbols for the MQ encoder.

A stripe's column is one word, with row r at bit 3 * (r + 1), from the row above the stripe to the row below it. Three
neighbouring words, shifted by 0, 1 and 2, so have the nine bits around each sample side by side.
"""

from __future__ import annotations

import numpy as np

from ...jit import borrowed, inline, kernel, signed, unsigned
from .geometry import HH, HL
from .mq import RUN, UNIFORM, leading_zeros

BLOCK_SAMPLES = 4096
PLANE_LIMIT = 31
SYMBOL_ROOM = BLOCK_SAMPLES * (PLANE_LIMIT + 1) * 3 // 2
WORD_ROOM = 3 * 1026  # the most columns of stripes, with a border
# The rows of the table of words.
SIGNIFICANT, NEGATIVE, BITS, VISITED, EARLIER, REFINED = range(6)
FULL_STRIPE = 0o11110
FIRST_SIGN, FIRST_REFINEMENT = 9, 14  # contexts


def _zero_context(orientation: int, across: int, down: int, diagonal: int) -> int:
    """Table D.1, from the numbers of significant neighbours."""
    if orientation == HH:
        straight = across + down
        return (min(straight, 2), 3 + min(straight, 2), 6 + min(straight, 1), 8, 8)[diagonal]
    if orientation == HL:
        across, down = down, across
    if across == 2:
        return 8
    if across == 1:
        return 7 if down else 5 + min(diagonal, 1)
    return 2 + down if down else min(diagonal, 2)


def _zero_symbol(orientation: int, around: int) -> int:
    """The middle one of the nine bits is the decision."""
    across, down, diagonal = ((around & mask).bit_count() for mask in (0o050, 0o202, 0o505))
    return 2 * _zero_context(orientation, across, down, diagonal) + (around >> 4 & 1)


def _sign_symbol(key: int) -> int:
    """Tables D.2 and D.3. `key` has two bits for each neighbour, significant and negative, and then the own sign."""
    above, left, right, below = ((0, 0, 1, -1)[key >> shift & 3] for shift in (0, 2, 4, 6))
    value = 3 * max(-1, min(left + right, 1)) + max(-1, min(above + below, 1))
    return 2 * (FIRST_SIGN + abs(value)) + (key >> 8 ^ (value < 0))


ZERO_SYMBOLS = np.array([_zero_symbol(own, around) for own in range(4) for around in range(512)], np.uint8)
SIGN_SYMBOLS = np.array([_sign_symbol(key) for key in range(512)], np.uint8)


@inline
def _at(words: np.ndarray, kind: int, place: int) -> int:
    return signed(words[unsigned(kind * WORD_ROOM + place)])


@inline
def _put(words: np.ndarray, kind: int, place: int, value: int) -> None:
    words[unsigned(kind * WORD_ROOM + place)] = value


@inline
def _around(words: np.ndarray, kind: int, place: int) -> int:
    return _at(words, kind, place - 1) | _at(words, kind, place) << 1 | _at(words, kind, place + 1) << 2


@inline
def _mark(words: np.ndarray, kind: int, place: int, stride: int, rows: int) -> None:
    """Sets bits of a column, and their copies in the stripes above and below."""
    _put(words, kind, place, _at(words, kind, place) | rows)
    _put(words, kind, place - stride, _at(words, kind, place - stride) | (rows & 8) << 12)
    _put(words, kind, place + stride, _at(words, kind, place + stride) | rows >> 12)


@inline
def _with_neighbours(around: int) -> int:
    """The rows that have a significant neighbour, among other bits."""
    sides = around | around >> 2
    anywhere = sides | around >> 1
    return sides | anywhere << 3 | anywhere >> 3


@inline
def _code_column(symbols: np.ndarray, count: int, table: int, around: int, signs: int, coded: int, new: int) -> int:
    """Decisions for the rows `coded`, and signs for the rows `new`. What is not wanted is overwritten."""
    for shift in range(0, 12, 3):
        near = (around >> shift & 0o777) | (new << 1 >> shift & 0o022)
        symbols[unsigned(count)] = ZERO_SYMBOLS[unsigned(table + near)]
        count += coded >> (shift + 3) & 1
        key = (near & 0o252) | (signs >> (shift + 1) & 0o125) | (signs >> shift & 0o020) << 4
        symbols[unsigned(count)] = SIGN_SYMBOLS[unsigned(key)]
        count += new >> (shift + 3) & 1
    return count


@inline
def _rows_of(stripe: int, height: int) -> int:
    return FULL_STRIPE & ((8 << 3 * min(height - 4 * stripe, 4)) - 1)


@kernel
def _propagate(words: np.ndarray, height: int, width: int, table: int, symbols: np.ndarray, count: int) -> int:
    stride = width + 2
    for stripe in range((height + 3) >> 2):
        rows = _rows_of(stripe, height)
        first = (stripe + 1) * stride + 1
        for place in range(first, first + width):
            around = _around(words, SIGNIFICANT, place)
            insignificant = rows & ~(around >> 1)
            coded = _with_neighbours(around) & insignificant
            if coded:
                bits = _at(words, BITS, place)
                for _ in range(3):
                    coded |= (coded & bits) << 3 & insignificant
                new = coded & bits
                count = _code_column(symbols, count, table, around, _around(words, NEGATIVE, place), coded, new)
                _mark(words, SIGNIFICANT, place, stride, new)
            _put(words, VISITED, place, coded)
    return count


@kernel
def _refine(words: np.ndarray, height: int, width: int, symbols: np.ndarray, count: int) -> int:
    for stripe in range((height + 3) >> 2):
        first = (stripe + 1) * (width + 2) + 1
        for place in range(first, first + width):
            coded = _at(words, EARLIER, place)
            if coded:
                refined = _at(words, REFINED, place)
                crowded = _with_neighbours(_around(words, SIGNIFICANT, place)) & coded & ~refined
                offsets = _at(words, BITS, place) | crowded << 1 | refined << 2
                for shift in range(3, 15, 3):
                    symbols[unsigned(count)] = 2 * FIRST_REFINEMENT + (offsets >> shift & 7)
                    count += coded >> shift & 1
                _put(words, REFINED, place, coded)
    return count


@kernel
def _clean_up(words: np.ndarray, height: int, width: int, table: int, symbols: np.ndarray, count: int) -> int:
    stride = width + 2
    for stripe in range((height + 3) >> 2):
        rows = _rows_of(stripe, height)
        first = (stripe + 1) * stride + 1
        for place in range(first, first + width):
            coded = rows & ~(_at(words, SIGNIFICANT, place) | _at(words, VISITED, place))
            if not coded:
                continue
            around = _around(words, SIGNIFICANT, place)
            new = coded & _at(words, BITS, place)
            if coded == FULL_STRIPE and not around:
                symbols[unsigned(count)] = 2 * RUN + (new != 0)
                count += 1
                if not new:
                    continue
                highest = new & -new
                symbols[unsigned(count)] = 2 * UNIFORM + (highest & 0o11000 != 0)
                symbols[unsigned(count + 1)] = 2 * UNIFORM + (highest & 0o10100 != 0)
                count += 2
                coded &= -(highest << 1)
            count = _code_column(symbols, count, table, around, _around(words, NEGATIVE, place), coded, new)
            _mark(words, SIGNIFICANT, place, stride, new)
    return count


@kernel
def _load(block: np.ndarray, words: np.ndarray, magnitudes: np.ndarray) -> None:
    """`magnitudes` gets a row for each row of a stripe, in the places of the words."""
    height, width = block.shape
    stride = width + 2
    size = (((height + 3) >> 2) + 2) * stride
    for kind in range(REFINED + 1):
        for place in range(size):
            _put(words, kind, place, 0)
    for stripe in range((height + 3) >> 2):
        for column in range(width):
            place = (stripe + 1) * stride + 1 + column
            negative = 0
            for row in range(4):
                value = signed(block[unsigned(4 * stripe + row), unsigned(column)]) if 4 * stripe + row < height else 0
                _put(magnitudes, row, place, abs(value))
                negative |= (value >> 63 & 8) << 3 * row
            _mark(words, NEGATIVE, place, stride, negative)


@kernel
def _begin_plane(words: np.ndarray, magnitudes: np.ndarray, height: int, width: int, plane: int) -> None:
    """The border columns get bits too, which nothing reads."""
    stride = width + 2
    for place in range(stride, (((height + 3) >> 2) + 1) * stride):
        bits = 0
        for row in range(4):
            bits |= (_at(magnitudes, row, place) >> (plane & 31) & 1) << 3 * (row + 1)
        _put(words, BITS, place, bits)
        _put(words, EARLIER, place, _at(words, SIGNIFICANT, place) & FULL_STRIPE)


@kernel
def count_planes(block: np.ndarray) -> int:
    """The bits of its largest magnitude."""
    union = 0
    for row in range(block.shape[0]):
        for column in range(block.shape[1]):
            union |= abs(signed(block[row, column]))
    return 64 - leading_zeros(union) if union else 0


@kernel
def model(
    block: np.ndarray, planes: int, orientation: int, scratch: np.ndarray, symbols: np.ndarray, ends: np.ndarray
) -> None:
    """Fills `symbols`, and `ends` with their number after each pass, from index 1. `scratch` has 10 * WORD_ROOM."""
    block, scratch, symbols = borrowed((block, scratch, symbols))
    words = scratch[: 6 * WORD_ROOM]
    magnitudes = scratch[6 * WORD_ROOM :]
    height, width = block.shape
    table = 512 * orientation
    _load(block, words, magnitudes)
    ends[0] = count = signed(0)
    for done in range(planes):
        _begin_plane(words, magnitudes, height, width, planes - 1 - done)
        if done:
            ends[3 * done - 1] = count = _propagate(words, height, width, table, symbols, count)
            ends[3 * done] = count = _refine(words, height, width, symbols, count)
        ends[3 * done + 1] = count = _clean_up(words, height, width, table, symbols, count)
