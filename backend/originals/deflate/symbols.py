"""The alphabets of RFC 1951, and tokens and spans, which hold a stream's content.

A token is `distance << 10 | length`. A literal is the token of length 1. The two alphabets share their arrays:
literals and lengths come first, and distances from `DISTANCES` on.
"""

from __future__ import annotations

import numpy as np

from ...jit import inline, unsigned
from .bits import floor_log2
from .records import record_type

STORED, FIXED, DYNAMIC = range(3)
MAX_LENGTH = 258
MAX_DISTANCE = 32768
MAX_STORED = 65535
END_OF_BLOCK = 256
DISTANCES = 288
SYMBOLS = 320

NO_TOKEN = 0
LITERAL = 1
LONG_FORM = 512  # marks a token whose length of 258 is coded as symbol 284 with extra bits of 31

_LENGTH_BITS = [0] * 4 + [index // 4 for index in range(24)]
_DISTANCE_BITS = [0] * 2 + [index // 2 for index in range(28)]
EXTRA_BITS = np.array([0] * 257 + _LENGTH_BITS + [0] * 3 + _DISTANCE_BITS + [0] * 2)
BASES = np.zeros(SYMBOLS, np.int64)  # the least length or distance of a symbol, or 0 if it has none
BASES[257:285] = 3 + np.cumsum([0] + [1 << bits for bits in _LENGTH_BITS[:-1]])
BASES[285] = MAX_LENGTH
BASES[DISTANCES:-2] = 1 + np.cumsum([0] + [1 << bits for bits in _DISTANCE_BITS[:-1]])
FIXED_LENGTHS = np.array([8] * 144 + [9] * 112 + [7] * 24 + [8] * 8 + [5] * 32)
_LENGTH_SYMBOLS = np.full(1024, 284, np.int16)
_LENGTH_SYMBOLS[: MAX_LENGTH + 1] = 256 + np.searchsorted(BASES[257:286], np.arange(MAX_LENGTH + 1), "right")

# A span is a block, or a part of one that would exceed these limits.
SPAN_BYTES = 5 << 20
SPAN_TOKENS = 1 << 19
MAX_HEADER_BITS = 14 + 19 * 3 + 316 * 7
HEADER_BYTES = 304
SPAN = record_type(
    "size tokens kind is_final is_continued stored_padding final_padding header_bits",
    header=(np.uint8, HEADER_BYTES),
)


@inline
def match(length: int, distance: int) -> int:
    """The token that copies `length` bytes from `distance` bytes back."""
    return distance << 10 | length


@inline
def length_of(token: int) -> int:
    """The bytes of plain data that a token stands for."""
    return token & 511


@inline
def distance_of(token: int) -> int:
    """How far back a match starts."""
    return token >> 10


@inline
def length_symbol(token: int) -> int:
    """The symbol of a match's length."""
    return _LENGTH_SYMBOLS[unsigned(token & 1023)]


@inline
def distance_symbol(token: int) -> int:
    """The symbol of a match's distance, counted from `DISTANCES`."""
    offset = (token >> 10) - 1
    extra_bits = floor_log2(offset | 2) - 1
    return DISTANCES + 2 * extra_bits + (offset >> extra_bits)


@inline
def tally(counts: np.ndarray, token: int, byte: int) -> None:
    """Count the symbols of a token whose plain data starts with `byte`."""
    if token == LITERAL:
        counts[unsigned(byte)] += 1
    else:
        counts[unsigned(length_symbol(token))] += 1
        counts[unsigned(distance_symbol(token))] += 1
