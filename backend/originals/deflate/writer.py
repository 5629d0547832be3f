"""Writes spans as the bits of a stream."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed, unsigned
from .bits import peek_bits, put_bits
from .headers import read_header, use_fixed_lengths
from .huffman import assign_codewords
from .records import Record, record_type
from .symbols import (
    BASES,
    DISTANCES,
    DYNAMIC,
    END_OF_BLOCK,
    EXTRA_BITS,
    HEADER_BYTES,
    LITERAL,
    SPAN_TOKENS,
    STORED,
    distance_of,
    distance_symbol,
    length_of,
    length_symbol,
)

PIECE_BYTES = 1 << 18  # a span may be written while there are fewer bytes than this
WRITER = record_type("bit", output=(np.uint8, PIECE_BYTES + 6 * SPAN_TOKENS + 2 * HEADER_BYTES))


@inline
def _pad(writer: Record, bit: int, padding: int) -> int:
    count = -bit & 7
    if padding >> count:
        raise ValueError("the hints of a Deflate stream do not fit its data")
    return put_bits(writer.output, bit, padding, count)


@inline
def _put_symbol(writer: Record, codes: Record, bit: int, symbol: int, value: int) -> int:
    """A length or a distance, with its extra bits."""
    length = codes.lengths[symbol]
    word = codes.codewords[symbol] | (value - BASES[symbol]) << length
    return put_bits(writer.output, bit, word, length + EXTRA_BITS[symbol])


@kernel
def start_block(writer: Record, codes: Record, span: Record) -> None:
    """Write what comes before a block's content, and set its `codes`."""
    bit = put_bits(writer.output, writer.bit, span.is_final | span.kind << 1, 3)
    if span.kind == STORED:
        bit = _pad(writer, bit, span.stored_padding)
        writer.bit = put_bits(writer.output, bit, span.size | (span.size ^ 0xFFFF) << 16, 32)
        return
    if span.kind == DYNAMIC:
        if read_header(codes, span.header, signed(0)) != span.header_bits:
            raise ValueError("the hints of a Deflate stream give an impossible header")
        for done in range(0, span.header_bits, 32):
            count = min(span.header_bits - done, 32)
            bit = put_bits(writer.output, bit, peek_bits(span.header, done, count), count)
    else:
        use_fixed_lengths(codes)
    assign_codewords(codes, signed(0))
    assign_codewords(codes, signed(DISTANCES))
    writer.bit = bit


@kernel
def write_span(writer: Record, codes: Record, span: Record, tokens: np.ndarray, data: np.ndarray) -> None:
    """Write a span whose plain data is `data`, and the end of its block and of the stream if they are due."""
    bit = writer.bit
    if span.kind == STORED:
        for index in range(span.size):
            writer.output[unsigned((bit >> 3) + index)] = data[index]
        bit += 8 * span.size
    else:
        position = 0
        for index in range(span.tokens):
            token = tokens[index]
            if token == LITERAL:
                byte = data[unsigned(position)]
                bit = put_bits(writer.output, bit, codes.codewords[byte], codes.lengths[byte])
            else:
                bit = _put_symbol(writer, codes, bit, length_symbol(token), length_of(token))
                bit = _put_symbol(writer, codes, bit, distance_symbol(token), distance_of(token))
            position += length_of(token)
        if not span.is_continued:
            bit = put_bits(writer.output, bit, codes.codewords[END_OF_BLOCK], codes.lengths[END_OF_BLOCK])
    if span.is_final and not span.is_continued:
        bit = _pad(writer, bit, span.final_padding)
    writer.bit = bit
