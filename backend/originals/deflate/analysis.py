"""From a stream to its plain data and its hints."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from .batch import Batch, first_byte
from .guess import Guess
from .hints import HintWriter
from .inflater import FINISHED, INPUT_BYTES, NEEDS_INPUT
from .pieces import PieceReader
from .records import Pool, Record
from .symbols import HEADER_BYTES

_PIECE_BYTES = 1 << 20
_BATCHES = Pool(Batch)


class Analysis:
    """Inflates a raw Deflate stream as it is iterated, once, and works out the hints with which `deflate` rebuilds it.

    `stored` may go on after the stream. A stream that is malformed, cut short or holds more than `limit` bytes
    raises ValueError.
    """

    length: int
    """After the iteration, the bytes of `stored` that the stream took."""
    hints: bytes
    """After the iteration, at least one byte."""

    def __init__(self, stored: Iterable[bytes], limit: int, guess: Guess) -> None:
        self._stored = PieceReader(stored)
        self._limit = limit
        self._guess = guess
        self.length = 0
        self.hints = b""

    def __iter__(self) -> Iterator[bytes]:
        """The plain data, in pieces of at most 1 MiB."""
        with _BATCHES.lend() as batch:
            batch.start_stream()
            writer = HintWriter(batch.range_coder)
            model = None
            head = b""
            self._refill(batch.inflater)
            while True:
                start = int(batch.predictor["filled"])
                is_finished = self._inflate_batch(batch)
                data = batch.predictor["data"][start : batch.predictor["filled"]]
                self._limit -= len(data)
                if self._limit < 0:
                    raise ValueError("the Deflate stream holds more data than it should")
                for offset in range(0, len(data), _PIECE_BYTES):
                    yield data[offset : offset + _PIECE_BYTES].tobytes()

                model = self._guess.fit(batch, model)
                head = head or bytes([first_byte(model)])
                writer.add(batch.numbers)
                if is_finished:
                    break
                batch.advance()
            self.length += (int(batch.inflater["bit"]) + 7) >> 3
            self.hints = head + writer.finish()

    def _inflate_batch(self, batch: Batch) -> bool:
        """Returns whether the stream has ended. Batches do not depend on how `stored` is cut, and so hints do not."""
        while (status := batch.inflate()) == NEEDS_INPUT:
            self._refill(batch.inflater)
        return status == FINISHED

    def _refill(self, inflater: Record) -> None:
        buffer = inflater["input"]
        used = int(inflater["bit"]) >> 3
        kept = int(inflater["available"]) - used
        if used:
            buffer[:kept] = buffer[used : used + kept]
            inflater["bit"] &= 7
            self.length += used
        added = self._stored.read_into(buffer[kept:INPUT_BYTES], HEADER_BYTES)
        inflater["available"] = kept + added
        inflater["is_exhausted"] = added < HEADER_BYTES
