"""From plain data and hints to a stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ...jit import borrowed, kernel, signed
from .hints import CODER, Hints, start_coder
from .huffman import CODES
from .models import MEMORY_STEP, PRESET_NUMBERS
from .pieces import PieceReader
from .predictor import CAPACITY, LOOKAHEAD, PREDICTOR, set_model, slide, start_stream
from .records import Pool, Record, new_record
from .spans import SAME_MODEL, code_span
from .symbols import SPAN, SPAN_BYTES, SPAN_TOKENS
from .writer import PIECE_BYTES, WRITER, start_block, write_span

_DEFAULT_HINTS = bytes([PRESET_NUMBERS["libdeflate 6"] + MEMORY_STEP])  # in blocks of 32,767 tokens
_NEEDS_DATA, _PIECE_READY, _FINISHED = range(3)


@kernel
def _write_spans(
    predictor: Record,
    coder: Record,
    writer: Record,
    span: Record,
    codes: np.ndarray,
    tokens: np.ndarray,
    coded: np.ndarray,
) -> int:
    """Returns why it stopped. `codes` holds those for predicting and those for writing."""
    codes, tokens, coded = borrowed((codes, tokens, coded))
    hints = Hints(coder, coded, tokens[:0])
    while writer.bit < 8 * PIECE_BYTES:
        start = predictor.position
        if predictor.filled - start < SPAN_BYTES + LOOKAHEAD and not predictor.is_complete:
            return _NEEDS_DATA
        is_in_block = predictor.is_in_block
        code_span(predictor, codes[0], hints, span, tokens, signed(SAME_MODEL), signed(0))
        if not is_in_block:
            start_block(writer, codes[1], span)
        write_span(writer, codes[1], span, tokens, predictor.data[start:])
        if span.is_final and not span.is_continued:
            if predictor.position != predictor.filled:
                raise ValueError("the hints of a Deflate stream end before its data")
            return _FINISHED
    return _PIECE_READY


class _Rebuilder:
    """The working memory of `deflate`."""

    def __init__(self) -> None:
        self._predictor = new_record(PREDICTOR)
        self._coder = new_record(CODER)
        self._writer = new_record(WRITER)
        self._span = new_record(SPAN)
        self._codes = np.zeros(2, CODES)
        self._tokens = np.empty(SPAN_TOKENS, np.int32)

    def run(self, plain: PieceReader, hints: bytes) -> Iterator[bytes]:
        """The pieces of one stream."""
        start_stream(self._predictor)
        set_model(self._predictor, hints[0])
        start_coder(self._coder, hints[1:5])
        coded = np.frombuffer(bytearray(hints), np.uint8)[1:]
        self._writer["bit"] = 0
        status = _NEEDS_DATA
        while status != _FINISHED:
            if status == _NEEDS_DATA:
                self._refill(plain)
            status = _write_spans(
                self._predictor, self._coder, self._writer, self._span, self._codes, self._tokens, coded
            )
            if status != _NEEDS_DATA:
                yield self._take_output()

    def _refill(self, plain: PieceReader) -> None:
        slide(self._predictor)
        room = self._predictor["data"][self._predictor["filled"] : CAPACITY]
        added = plain.read_into(room, len(room))
        self._predictor["filled"] += added
        self._predictor["is_complete"] = added < len(room)

    def _take_output(self) -> bytes:
        output = self._writer["output"]
        size, self._writer["bit"] = divmod(int(self._writer["bit"]), 8)
        piece = output[:size].tobytes()
        output[0] = output[size]
        return piece


_REBUILDERS = Pool(_Rebuilder)


def deflate(plain: Iterable[bytes], hints: bytes = b"") -> Iterator[bytes]:
    """The raw Deflate stream that `hints` were taken from, in pieces. Without hints, a fixed encoding of `plain`.

    Hints that are malformed or belong to other data raise ValueError, or give wrong bytes.
    """
    with _REBUILDERS.lend() as rebuilder:
        yield from rebuilder.run(PieceReader(plain), bytes(hints) or _DEFAULT_HINTS)
