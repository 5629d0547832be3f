"""Runs of bytes that are put aside in one order and taken in another."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from ...archive.header import require
from ...jit import kernel, unsigned
from ..chunks import PIECE

IN_MEMORY = 16 << 20  # bytes


class Spool:
    """In memory while it is small, and then in a temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self.size = 0

    def append(self, data: bytes) -> int:
        """Gives its offset."""
        offset = self.size
        self._file.seek(offset)
        self.size += self._file.write(data)
        return offset

    def read_at(self, offset: int, length: int) -> bytes:
        """Like a source's."""
        self._file.seek(offset)
        return self._file.read(length)

    def close(self) -> None:
        """Frees the file."""
        self._file.close()


@kernel
def _copy_runs(source: np.ndarray, offsets: np.ndarray, lengths: np.ndarray, target: np.ndarray) -> None:
    position = 0
    for run in range(len(offsets)):
        for place in range(lengths[run]):
            target[unsigned(position + place)] = source[unsigned(offsets[run] + place)]
        position += lengths[run]


def gather(read_at: Callable[[int, int], bytes], offsets: np.ndarray, lengths: np.ndarray) -> bytes:
    """The runs one after the other. If they lie close together, they are read at once."""
    offsets = offsets[lengths > 0]
    lengths = lengths[lengths > 0]
    if not len(lengths):
        return b""
    first = int(offsets.min())
    extent = int((offsets + lengths).max()) - first
    if extent > IN_MEMORY:
        data = b"".join(map(read_at, offsets.tolist(), lengths.tolist()))
        require(len(data) == lengths.sum(), "a packet is cut short")
        return data
    source = np.frombuffer(read_at(first, extent), np.uint8)
    require(len(source) == extent, "a packet is cut short")
    target = np.empty(lengths.sum(), np.uint8)
    _copy_runs(source, offsets - first, lengths, target)
    return target.tobytes()


def batches(lengths: np.ndarray) -> Iterator[slice]:
    """Of runs that have about PIECE bytes together."""
    ends = np.cumsum(lengths)
    start = 0
    while start < len(lengths):
        stop = int(ends.searchsorted(ends[start] + PIECE, "right"))
        yield slice(start, stop)
        start = stop
