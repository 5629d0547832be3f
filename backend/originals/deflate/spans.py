"""The hints of one span. Analysis and rebuilding both run this code, so their predictions cannot differ."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed, unsigned
from .bits import peek_bits, put_bits
from .corrections import code_correction
from .headers import content_bits, make_header
from .hints import (
    BLIND,
    CONTINUED,
    FINAL,
    GAP,
    HEADER_BIT,
    HEADER_SIZE,
    KIND,
    MODEL,
    PADDING,
    SIZE,
    STYLE,
    Hints,
    exchange,
    revise,
)
from .huffman import STYLES, ZLIB_STYLE
from .models import OPTIMAL
from .parsers import predict, start_parsing
from .predictor import set_model
from .records import Record
from .symbols import (
    DYNAMIC,
    END_OF_BLOCK,
    FIXED,
    FIXED_LENGTHS,
    LITERAL,
    MAX_HEADER_BITS,
    MAX_STORED,
    NO_TOKEN,
    SPAN_BYTES,
    SPAN_TOKENS,
    STORED,
    SYMBOLS,
    length_of,
    tally,
)

SAME_MODEL = -1
_USUAL_SIZE, _LAST_SIZE, _GIVEN_SIZE = range(3)
_GIVEN_HEADER = STYLES


@inline
def _clear_counts(codes: Record) -> None:
    for symbol in range(SYMBOLS):
        codes.counts[symbol] = symbol == END_OF_BLOCK


@inline
def _code_tokens(
    predictor: Record, codes: Record, hints: Hints, span: Record, tokens: np.ndarray, limit: int, quota: int
) -> tuple[int, int, bool]:
    """Go through up to `quota` tokens before `limit`.

    Returns their end and their number, and whether `limit` changed a prediction. An analysis gives up when its
    misses exceed `max_misses`. It takes the predictions for the tokens of a stored block, which has none.
    """
    coder = hints.coder
    is_reading = coder.is_reading
    is_checked = not is_reading and span.kind != STORED
    position = predictor.position
    count = 0
    is_cut = False
    start_parsing(predictor)
    _clear_counts(codes)
    gap_index = coder.listed
    gap_start = 0
    next_miss = exchange(hints, GAP, 0) - 1
    while position < limit and count < quota:
        token = predict(predictor, codes, position, limit)
        if position + length_of(token) > limit:
            token = LITERAL
            predictor.held = NO_TOKEN
            is_cut = True
        true_token = signed(tokens[unsigned(count)]) if is_checked else token
        if count == next_miss or true_token != token:
            if not is_reading:
                revise(hints.numbers, gap_index, count - gap_start + 1)
                coder.misses += 1
                if coder.misses > coder.max_misses:
                    break
            token = code_correction(predictor, hints, position, token, LITERAL if is_reading else true_token)
            if position + length_of(token) > limit:
                raise ValueError("the hints of a Deflate stream do not fit its data")
            gap_index = coder.listed
            gap_start = count + 1
            next_miss = count + exchange(hints, GAP, 0)
        if is_reading:
            tokens[unsigned(count)] = token
        tally(codes.counts, token, predictor.data[unsigned(position)])
        position += length_of(token)
        count += 1
    return position, count, is_cut


@inline
def _has_header(span: Record, header: np.ndarray, bits: int) -> bool:
    is_equal = bits == span.header_bits
    for index in range((bits + 7) >> 3):
        is_equal &= header[index] == span.header[index]
    return is_equal


@inline
def _cheapest_kind(codes: Record, style: int, header_bits: int, size: int) -> int:
    dynamic = header_bits + content_bits(codes.counts, codes.lengths)
    fixed = content_bits(codes.counts, FIXED_LENGTHS)
    stored = 8 * size + 37
    if style == ZLIB_STYLE:
        dynamic = (dynamic + 10) >> 3
        fixed = (fixed + 10) >> 3
        stored = size + 4
    if stored <= min(dynamic, fixed) and size <= MAX_STORED:
        return STORED
    return FIXED if fixed <= dynamic else DYNAMIC


@kernel
def _code_header(predictor: Record, codes: Record, hints: Hints, span: Record) -> None:
    """Exchange a block's kind and its header."""
    coder = hints.coder
    header = predictor.header
    turn = 0
    bits = 0
    while not coder.is_reading and span.kind == DYNAMIC and turn < STYLES:
        bits = make_header(codes, (predictor.style + turn) % STYLES, header)
        if _has_header(span, header, bits):
            break
        bits = 0
        turn += 1
    turn = exchange(hints, STYLE, turn)
    predictor.style = (predictor.style + turn) % STYLES
    bits = bits or make_header(codes, predictor.style, header)

    cheapest = _cheapest_kind(codes, predictor.style, bits, span.size)
    kind = exchange(hints, KIND, 0 if span.kind == cheapest else 1 + span.kind)
    span.kind = kind - 1 if kind else cheapest
    coder.misses += turn + (kind != 0 and span.size > 0)  # no model foresees a flush
    if turn > _GIVEN_HEADER or span.kind > DYNAMIC or (span.kind == STORED and span.size > MAX_STORED):
        raise ValueError("the hints of a Deflate stream give an impossible block")

    if turn == _GIVEN_HEADER:
        bits = exchange(hints, HEADER_SIZE, span.header_bits)
        if bits > MAX_HEADER_BITS:
            raise ValueError("the hints of a Deflate stream give an impossible header")
        for bit in range(bits):
            put_bits(header, bit, exchange(hints, HEADER_BIT, peek_bits(span.header, bit, 1)) & 1, 1)
    if coder.is_reading:
        span.header_bits = bits
        for index in range(len(header)):
            span.header[index] = header[index]


@kernel
def code_span(
    predictor: Record, codes: Record, hints: Hints, span: Record, tokens: np.ndarray, model: int, is_blind: int
) -> None:
    """List the hints of `span` and its `tokens`, or fill both from the hints. Moves `position` past the span.

    An analysis gives the `model` to change to, and whether the span is to ignore the data after it. The data must
    otherwise be complete, or reach `LOOKAHEAD` beyond the span.
    """
    coder = hints.coder
    model = exchange(hints, MODEL, model + 1) - 1
    if model != SAME_MODEL:
        set_model(predictor, model)

    # Whether a span has the usual size is known only after its tokens. An analysis revises these two numbers then.
    start = predictor.position
    size_index = coder.listed
    choice = exchange(hints, SIZE, _LAST_SIZE if span.size == predictor.last_size else _GIVEN_SIZE + span.size)
    is_blind = exchange(hints, BLIND, is_blind)
    if choice == _USUAL_SIZE:
        size = min(predictor.filled - start, SPAN_BYTES)
    else:
        size = predictor.last_size if choice == _LAST_SIZE else choice - _GIVEN_SIZE
    if size > min(predictor.filled - start, SPAN_BYTES):
        raise ValueError("the hints of a Deflate stream need more data")
    predictor.end = start + size if is_blind else predictor.filled
    quota = predictor.quota if choice == _USUAL_SIZE else SPAN_TOKENS

    stop, count, is_cut = _code_tokens(predictor, codes, hints, span, tokens, start + size, quota)
    predictor.position = stop
    is_last = stop == predictor.filled and not is_blind
    if coder.is_reading:
        span.size = stop - start
        span.tokens = count
    elif coder.misses > coder.max_misses:
        return
    else:
        meets_quota = count == predictor.quota and not (is_blind or is_cut or predictor.parser == OPTIMAL)
        if meets_quota or (is_last and count <= predictor.quota):
            choice = _USUAL_SIZE
            revise(hints.numbers, size_index, choice)
    if choice != _USUAL_SIZE and size:
        predictor.last_size = size

    if not predictor.is_in_block:
        _code_header(predictor, codes, hints, span)
        span.is_final = (exchange(hints, FINAL, span.is_final != is_last) != 0) != is_last
        if span.kind == STORED:
            span.stored_padding = exchange(hints, PADDING, span.stored_padding)
    span.is_continued = span.kind != STORED and exchange(hints, CONTINUED, span.is_continued) != 0
    predictor.is_in_block = span.is_continued
    if span.is_final and not span.is_continued:
        span.final_padding = exchange(hints, PADDING, span.final_padding)
