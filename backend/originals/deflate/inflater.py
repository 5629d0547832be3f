"""Takes a stream apart into plain data, tokens and spans, a batch at a time. It accepts what zlib accepts."""

from __future__ import annotations

import numpy as np

from ...jit import borrowed, inline, kernel, signed, unsigned
from .bits import load_word, peek_bits, put_bits, store_word
from .headers import read_header, use_fixed_lengths
from .huffman import decode_symbol, prepare_decoding
from .predictor import LOOKAHEAD
from .records import Record, record_type
from .symbols import (
    BASES,
    DISTANCES,
    DYNAMIC,
    END_OF_BLOCK,
    EXTRA_BITS,
    FIXED,
    HEADER_BYTES,
    LITERAL,
    LONG_FORM,
    MAX_LENGTH,
    SPAN_BYTES,
    SPAN_TOKENS,
    STORED,
    match,
)

NEEDS_INPUT, BATCH_READY, FINISHED = range(3)
BATCH_SPANS = 1024
_BATCH_BYTES = SPAN_TOKENS
BATCH_TOKENS = 2 * SPAN_TOKENS + LOOKAHEAD
INPUT_BYTES = 1 << 16
_BETWEEN_BLOCKS, _BETWEEN_SPANS, _IN_SPAN = range(3)

INFLATER = record_type(
    "bit available is_exhausted"  # the position in `input`; its bytes; whether the source has no more
    " spans tokens"  # how many wait for their hints. The span being read comes after these.
    " stage kind is_final stored_left",
    input=(np.uint8, INPUT_BYTES + 2 * HEADER_BYTES),
)


def start_inflater(inflater: Record) -> None:
    """Make an inflater ready for a stream."""
    for field in ("bit", "available", "is_exhausted", "spans", "tokens", "stage"):
        inflater[field] = 0


@inline
def _check_input(inflater: Record, bit: int) -> None:
    if bit > 8 * inflater.available:
        raise ValueError("the Deflate stream is cut short")


@kernel
def _start_block(inflater: Record, codes: Record, span: Record) -> None:
    source = inflater.input
    bit = inflater.bit + 3
    inflater.is_final = peek_bits(source, bit - 3, 1)
    inflater.kind = peek_bits(source, bit - 2, 2)
    if inflater.kind == STORED:
        span.stored_padding = peek_bits(source, bit, -bit & 7)
        bit += (-bit & 7) + 32
        _check_input(inflater, bit)
        inflater.stored_left = peek_bits(source, bit - 32, 16)
        if inflater.stored_left ^ peek_bits(source, bit - 16, 16) != 0xFFFF:
            raise ValueError("a stored block of the Deflate stream has two lengths")
    elif inflater.kind == FIXED:
        use_fixed_lengths(codes)
    elif inflater.kind == DYNAMIC:
        span.header_bits = read_header(codes, source, bit) - bit
        for done in range(0, span.header_bits, 32):
            count = min(span.header_bits - done, 32)
            put_bits(span.header, done, peek_bits(source, bit + done, count), count)
        bit += span.header_bits
    else:
        raise ValueError("the Deflate stream has a block of an unknown kind")
    _check_input(inflater, bit)
    inflater.bit = bit
    if inflater.kind != STORED:
        prepare_decoding(codes, signed(0))
        prepare_decoding(codes, signed(DISTANCES))


@inline
def _copy_stored(inflater: Record, predictor: Record, span: Record) -> bool:
    """Returns whether the span is complete."""
    start = inflater.bit >> 3
    size = min(inflater.stored_left, inflater.available - start)
    for index in range(size):
        predictor.data[unsigned(predictor.filled + index)] = inflater.input[unsigned(start + index)]
    predictor.filled += size
    span.size += size
    inflater.bit += 8 * size
    inflater.stored_left -= size
    if inflater.stored_left and inflater.is_exhausted:
        raise ValueError("the Deflate stream is cut short")
    return inflater.stored_left == 0


@kernel
def _read_tokens(inflater: Record, codes: Record, predictor: Record, span: Record, tokens: np.ndarray) -> bool:
    """Returns whether the span is complete."""
    data = predictor.data
    bit = inflater.bit
    position = predictor.filled
    count = inflater.tokens
    last_bit = 8 * inflater.available - (0 if inflater.is_exhausted else 48)
    last_position = position - span.size + SPAN_BYTES - MAX_LENGTH
    max_count = count - span.tokens + SPAN_TOKENS
    is_complete = False
    while bit <= last_bit:
        word = peek_bits(inflater.input, bit, 48)
        symbol, used = decode_symbol(codes, 0, word)
        if symbol == END_OF_BLOCK:
            bit += used
            is_complete = True
            break
        if position > last_position or count == max_count:
            span.is_continued = True
            is_complete = True
            break
        if symbol < END_OF_BLOCK:
            data[unsigned(position)] = symbol
            tokens[unsigned(count)] = LITERAL
            position += 1
        else:
            length = BASES[symbol] + (word >> used & ((1 << EXTRA_BITS[symbol]) - 1))
            form = LONG_FORM if length == MAX_LENGTH and EXTRA_BITS[symbol] else 0
            used += EXTRA_BITS[symbol]
            symbol, distance_bits = decode_symbol(codes, DISTANCES, word >> used)
            used += distance_bits
            distance = BASES[symbol] + (word >> used & ((1 << EXTRA_BITS[symbol]) - 1))
            used += EXTRA_BITS[symbol]
            if length == 0 or distance == 0 or distance > position:
                raise ValueError("the Deflate stream has an impossible match")
            if distance >= 8:
                for index in range(position, position + length, 8):
                    store_word(data, index, load_word(data, index - distance))
            else:
                for index in range(position, position + length):
                    data[unsigned(index)] = data[unsigned(index - distance)]
            tokens[unsigned(count)] = match(length | form, distance)
            position += length
        bit += used
        count += 1
    _check_input(inflater, bit)
    span.size += position - predictor.filled
    span.tokens += count - inflater.tokens
    inflater.bit = bit
    inflater.tokens = count
    predictor.filled = position
    return is_complete


@kernel
def inflate(inflater: Record, codes: Record, predictor: Record, spans: np.ndarray, tokens: np.ndarray) -> int:
    """Add to `spans`, `tokens` and the predictor's data. Returns why it stopped."""
    spans, tokens = borrowed((spans, tokens))
    while True:
        waiting = predictor.filled - predictor.position
        if inflater.stage != _IN_SPAN:
            if inflater.spans == BATCH_SPANS or waiting >= max(_BATCH_BYTES, spans[0].size + LOOKAHEAD):
                return BATCH_READY
            if inflater.available - (inflater.bit >> 3) < HEADER_BYTES and not inflater.is_exhausted:
                return NEEDS_INPUT
        span = spans[inflater.spans]
        if inflater.stage != _IN_SPAN:
            if inflater.stage == _BETWEEN_BLOCKS:
                _start_block(inflater, codes, span)
            span.kind = inflater.kind
            span.is_final = inflater.is_final
            span.is_continued = False
            span.size = 0
            span.tokens = 0
            inflater.stage = _IN_SPAN

        if span.kind == STORED:
            is_complete = _copy_stored(inflater, predictor, span)
        else:
            is_complete = _read_tokens(inflater, codes, predictor, span, tokens)
        if not is_complete:
            return NEEDS_INPUT
        inflater.spans += 1
        inflater.stage = _BETWEEN_SPANS if span.is_continued else _BETWEEN_BLOCKS
        if span.is_final and not span.is_continued:
            span.final_padding = peek_bits(inflater.input, inflater.bit, -inflater.bit & 7)
            predictor.is_complete = True
            return FINISHED
