"""The spans that wait for their hints, and the working memory of an analysis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import borrowed, kernel, signed
from .hints import CODER, Hints
from .huffman import CODES
from .inflater import BATCH_SPANS, BATCH_TOKENS, INFLATER, inflate, start_inflater
from .predictor import LOOKAHEAD, PREDICTOR, STREAM_FIELDS, set_model, slide, start_stream
from .records import Record, new_record
from .spans import SAME_MODEL, code_span
from .symbols import MAX_HEADER_BITS, SPAN

_NUMBERS = 4 * BATCH_TOKENS + (MAX_HEADER_BITS + 16) * BATCH_SPANS
_UNLIMITED = 1 << 62


class Outcome(NamedTuple):
    """How well a model predicted a batch."""

    size: int  # the bytes of plain data that it got through
    misses: int
    numbers: int


def first_byte(model: int) -> int:
    """The first byte of the hints of a stream that starts with `model`. A larger model takes a change at once."""
    return model if model < 256 else 0


@kernel
def _list_hints(
    predictor: Record,
    codes: Record,
    coder: Record,
    numbers: np.ndarray,
    spans: np.ndarray,
    tokens: np.ndarray,
    model: int,
) -> int:
    """Returns how many spans had enough data after them to be listed."""
    numbers, spans, tokens = borrowed((numbers, spans, tokens))
    hints = Hints(coder, numbers[:0].view(np.uint8), numbers)
    coder.listed = 0
    coder.misses = 0
    first_token = 0
    for index in range(len(spans)):
        span = spans[index]
        after = predictor.filled - predictor.position - span.size
        is_early = after < LOOKAHEAD and not predictor.is_complete
        # Empty blocks could put the lookahead off for ever, so half of a full batch goes without it.
        if coder.misses > coder.max_misses or (is_early and 2 * (len(spans) - index) <= BATCH_SPANS):
            return index
        is_flushed = span.size > 0 and after > 0 and index + 1 < len(spans) and spans[index + 1].size == 0
        code_span(predictor, codes, hints, span, tokens[first_token:], model, signed(is_early or is_flushed))
        model = SAME_MODEL
        first_token += span.tokens
    return len(spans)


class _Listing:
    """The hints of a batch under one model, with the predictor that made them."""

    def __init__(self) -> None:
        self.predictor = new_record(PREDICTOR)
        self.coder = new_record(CODER)
        self.codes = new_record(CODES)
        self.numbers = np.empty(_NUMBERS, np.int32)
        self.spans = 0

    def fill(self, spans: np.ndarray, tokens: np.ndarray, model: int, max_misses: int) -> Outcome:
        start = int(self.predictor["position"])
        self.coder["max_misses"] = max_misses
        self.spans = _list_hints(self.predictor, self.codes, self.coder, self.numbers, spans, tokens, model)
        return Outcome(int(self.predictor["position"]) - start, int(self.coder["misses"]), int(self.coder["listed"]))


class Batch:
    """A stretch of a stream, taken apart. Its hints come from `predict`, or from a `trial` that is adopted."""

    def __init__(self) -> None:
        self.inflater = new_record(INFLATER)
        self.range_coder = new_record(CODER)
        self._spans = np.zeros(BATCH_SPANS, SPAN)
        self._tokens = np.empty(BATCH_TOKENS, np.int32)
        self._codes = new_record(CODES)
        self._main = _Listing()
        self._spare = _Listing()
        self._start: dict[str, int] = {}
        self._has_spare_data = False
        self.is_first = True

    @property
    def predictor(self) -> Record:
        """The predictor that holds the stream's data."""
        return self._main.predictor

    @property
    def spans(self) -> np.ndarray:
        """The spans that wait for their hints."""
        return self._spans[: self.inflater["spans"]]

    @property
    def tokens(self) -> np.ndarray:
        """The tokens of `spans`."""
        return self._tokens[: self.inflater["tokens"]]

    @property
    def numbers(self) -> np.ndarray:
        """The listed hints."""
        return self._main.numbers[: self._main.coder["listed"]]

    def start_stream(self) -> None:
        """Forget the last stream."""
        start_inflater(self.inflater)
        start_stream(self.predictor)
        self.is_first = True

    def inflate(self) -> int:
        """Take in more of the stream. Returns the inflater's reason for stopping."""
        status = inflate(self.inflater, self._codes, self.predictor, self._spans, self._tokens)
        self._start = {field: int(self.predictor[field]) for field in STREAM_FIELDS}
        self._has_spare_data = False
        return status

    def predict(self, model: int) -> Outcome:
        """List the hints under the stream's model so far, or under its first one."""
        return self._fill(self._main, model if self.is_first else SAME_MODEL, _UNLIMITED)

    def trial(self, model: int, max_misses: int = _UNLIMITED) -> Outcome:
        """List the hints for a change to `model` on the side, and give up after `max_misses`."""
        spare = self._spare.predictor
        if not self._has_spare_data:
            spare["data"][: self._start["filled"]] = self.predictor["data"][: self._start["filled"]]
            self._has_spare_data = True
        for field, value in self._start.items():
            spare[field] = value
        return self._fill(self._spare, model, max_misses)

    def adopt_trial(self) -> None:
        """Go on from the last trial, which must not have given up."""
        self._main, self._spare = self._spare, self._main

    def _fill(self, listing: _Listing, model: int, max_misses: int) -> Outcome:
        if self.is_first and model == first_byte(model):
            set_model(listing.predictor, model)
            model = SAME_MODEL
        return listing.fill(self.spans, self._tokens, model, max_misses)

    def advance(self) -> None:
        """Drop the spans whose hints are listed."""
        spans = self.spans[self._main.spans :]
        tokens = self.tokens[self.spans["tokens"][: self._main.spans].sum() :]
        self._spans[: len(spans)] = spans
        self._tokens[: len(tokens)] = tokens
        self.inflater["spans"] = len(spans)
        self.inflater["tokens"] = len(tokens)
        slide(self.predictor)
        self.is_first = False
