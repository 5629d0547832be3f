"""The headers of dynamic blocks: read from a stream, or made from a block's counts in an encoder's style."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed
from .bits import peek_bits, put_bits
from .huffman import (
    PRECODE,
    PRECODE_SYMBOLS,
    ZLIB_STYLE,
    assign_codewords,
    choose_lengths,
    decode_symbol,
    prepare_decoding,
)
from .records import Record
from .symbols import DISTANCES, END_OF_BLOCK, EXTRA_BITS, FIXED_LENGTHS, SYMBOLS

_ORDER = PRECODE + np.array([16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15])
_REPEAT, _FEW_ZEROS, _MANY_ZEROS = 16, 17, 18
_RUN_BITS = np.array([0] * 16 + [2, 3, 7])
_SHORTEST_RUNS = np.array([1] * 16 + [3, 3, 11])


@inline
def _symbol_at(index: int, literal_codes: int) -> int:
    """The symbol whose length is a header's `index`-th."""
    return index if index < literal_codes else index - literal_codes + DISTANCES


@inline
def use_fixed_lengths(codes: Record) -> None:
    """Set the `lengths` of a fixed block."""
    for symbol in range(SYMBOLS):
        codes.lengths[symbol] = FIXED_LENGTHS[symbol]


@kernel
def read_header(codes: Record, data: np.ndarray, bit: int) -> int:
    """Set `lengths` from the header at position `bit`. Returns the position after it."""
    literal_codes = 257 + peek_bits(data, bit, 5)
    distance_codes = 1 + peek_bits(data, bit + 5, 5)
    precode_codes = 4 + peek_bits(data, bit + 10, 4)
    bit += 14
    if literal_codes > 286 or distance_codes > 30:
        raise ValueError("a header of the Deflate stream has too many codes")
    for symbol in range(len(codes.lengths)):
        codes.lengths[symbol] = 0
    for index in range(precode_codes):
        codes.lengths[_ORDER[index]] = peek_bits(data, bit, 3)
        bit += 3
    prepare_decoding(codes, signed(PRECODE))

    index = 0
    length = -1
    while index < literal_codes + distance_codes:
        word = peek_bits(data, bit, 14)
        symbol, used = decode_symbol(codes, PRECODE, word)
        symbol -= PRECODE
        run = _SHORTEST_RUNS[symbol] + (word >> used & ((1 << _RUN_BITS[symbol]) - 1))
        bit += used + _RUN_BITS[symbol]
        if symbol != _REPEAT:
            length = symbol if symbol < _REPEAT else 0
        if length < 0 or index + run > literal_codes + distance_codes:
            raise ValueError("a header of the Deflate stream has a misplaced run")
        for _ in range(run):
            codes.lengths[_symbol_at(index, literal_codes)] = length
            index += 1
    if codes.lengths[END_OF_BLOCK] == 0:
        raise ValueError("a block of the Deflate stream cannot end")
    return bit


@inline
def _list_runs(codes: Record, literal_codes: int, distance_codes: int, style: int) -> int:
    """Fill `runs` and the precode's `counts`. Returns the number of runs."""
    for symbol in range(PRECODE_SYMBOLS):
        codes.counts[PRECODE + symbol] = 0
    count = 0
    start = 0
    while start < literal_codes + distance_codes:
        bound = literal_codes if style == ZLIB_STYLE and start < literal_codes else literal_codes + distance_codes
        length = codes.lengths[_symbol_at(start, literal_codes)]
        stop = start + 1
        while stop < bound and codes.lengths[_symbol_at(stop, literal_codes)] == length:
            stop += 1
        index = start
        while index < stop:
            left = stop - index
            if left < 3 or (length and index == start):
                symbol = length
            elif length:
                symbol = _REPEAT
            else:
                symbol = _FEW_ZEROS if left < 11 else _MANY_ZEROS
            extra = min(left - _SHORTEST_RUNS[symbol], (1 << _RUN_BITS[symbol]) - 1)
            codes.runs[count] = extra << 5 | symbol
            codes.counts[PRECODE + symbol] += 1
            count += 1
            index += _SHORTEST_RUNS[symbol] + extra
        start = stop
    return count


@kernel
def make_header(codes: Record, style: int, header: np.ndarray) -> int:
    """Set `lengths` from `counts`, and write their header. Returns its size in bits."""
    choose_lengths(codes, signed(0), signed(15 if style == ZLIB_STYLE else 14), style)
    choose_lengths(codes, signed(DISTANCES), signed(15), style)
    literal_codes = 286
    while codes.lengths[literal_codes - 1] == 0:
        literal_codes -= 1
    distance_codes = 30
    while distance_codes > 1 and codes.lengths[DISTANCES + distance_codes - 1] == 0:
        distance_codes -= 1
    runs = _list_runs(codes, literal_codes, distance_codes, style)
    choose_lengths(codes, signed(PRECODE), signed(7), style)
    assign_codewords(codes, signed(PRECODE))
    precode_codes = PRECODE_SYMBOLS
    while precode_codes > 4 and codes.lengths[_ORDER[precode_codes - 1]] == 0:
        precode_codes -= 1

    bit = put_bits(header, 0, literal_codes - 257 | (distance_codes - 1) << 5 | (precode_codes - 4) << 10, 14)
    for index in range(precode_codes):
        bit = put_bits(header, bit, codes.lengths[_ORDER[index]], 3)
    for index in range(runs):
        symbol = codes.runs[index] & 31
        length = codes.lengths[PRECODE + symbol]
        value = codes.codewords[PRECODE + symbol] | codes.runs[index] >> 5 << length
        bit = put_bits(header, bit, value, length + _RUN_BITS[symbol])
    return bit


@inline
def content_bits(counts: np.ndarray, lengths: np.ndarray) -> int:
    """The size of a block's symbols with their extra bits."""
    total = 0
    for symbol in range(SYMBOLS):
        total += counts[symbol] * (lengths[symbol] + EXTRA_BITS[symbol])
    return total
