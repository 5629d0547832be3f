"""The spans that wait for their hints, and the working memory of an analysis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import borrowed, kernel, signed
from .hints import CODER, Hints
from .huffman import CODES
from .inflater import BATCH_SPANS, BATCH_TOKENS, INFLATER, inflate
from .predictor import LOOKAHEAD, PREDICTOR, set_model, slide
from .records import Record, new_record
from .spans import SAME_MODEL, code_span
from .symbols import MAX_HEADER_BITS, SPAN

_NUMBERS = 4 * BATCH_TOKENS + (MAX_HEADER_BITS + 16) * BATCH_SPANS
_UNLIMITED = 1 << 62
_RESTORED = ("position", "last_size", "is_in_block")


class Outcome(NamedTuple):
    """How well a model predicted a batch."""

    size: int  # the bytes of plain data that it got through
    misses: int
    numbers: int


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


class Batch:
    """A stretch of a stream, taken apart, on which models can be tried."""

    def __init__(self) -> None:
        self.inflater = new_record(INFLATER)
        self.predictor = new_record(PREDICTOR)
        self.coder = new_record(CODER)
        self.numbers = np.empty(_NUMBERS, np.int32)
        self.spans = np.zeros(BATCH_SPANS, SPAN)
        self._tokens = np.empty(BATCH_TOKENS, np.int32)
        self._decoding_codes = new_record(CODES)
        self._predicted_codes = new_record(CODES)
        self._start: dict[str, int] = {}
        self._listed_spans = 0
        self._is_first = True
        self.first_model = 0

    def inflate(self) -> int:
        """Take in more of the stream. Returns the inflater's reason for stopping."""
        return inflate(self.inflater, self._decoding_codes, self.predictor, self.spans, self._tokens)

    def begin(self, is_first: bool) -> None:
        """Note the state that each attempt at this batch starts from."""
        self._start = {field: int(self.predictor[field]) for field in _RESTORED}
        self._is_first = is_first

    def attempt(self, model: int, is_new: bool = True, max_misses: int = _UNLIMITED) -> Outcome:
        """List the hints under a model. Unless it `is_new`, this is the first attempt, and continues the last batch."""
        for field, value in self._start.items():
            self.predictor[field] = value
        change = model if is_new or self._is_first else SAME_MODEL
        if self._is_first:
            self.first_model = model % 256
            if model == self.first_model:
                set_model(self.predictor, model)
                change = SAME_MODEL
        self.coder["max_misses"] = max_misses
        spans = self.spans[: self.inflater["spans"]]
        self._listed_spans = _list_hints(
            self.predictor, self._predicted_codes, self.coder, self.numbers, spans, self._tokens, change
        )
        size = int(self.predictor["position"]) - self._start["position"]
        return Outcome(size, int(self.coder["misses"]), int(self.coder["listed"]))

    def block_tokens(self) -> list[int]:
        """The numbers of tokens in the spans."""
        return self.spans["tokens"][: self.inflater["spans"]].tolist()

    def max_distance(self) -> int:
        """The greatest distance of a match."""
        return int(self._tokens[: self.inflater["tokens"]].max(initial=0)) >> 10

    def advance(self) -> None:
        """Drop the spans of the last attempt."""
        done = self._listed_spans
        spans = int(self.inflater["spans"])
        tokens = int(self.inflater["tokens"])
        done_tokens = int(self.spans["tokens"][:done].sum())
        self.spans[: spans - done] = self.spans[done:spans]
        self._tokens[: tokens - done_tokens] = self._tokens[done_tokens:tokens]
        self.inflater["spans"] = spans - done
        self.inflater["tokens"] = tokens - done_tokens
        slide(self.predictor)
