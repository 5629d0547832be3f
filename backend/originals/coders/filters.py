"""Filters turn a chunk's bytes into other bytes: predictors, shuffles, compressors and frames.

A new one is a class, and a line in FILTERS.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

from ...archive.header import require
from ..chunks import WHOLE_LIMIT

FILTERS = {  # by the name that archives have: the module and its class
    "difference": "predictors.Difference",
    "float-difference": "predictors.FloatDifference",
    "png": "predictors.PngRows",
    "deflate": "deflating.RawDeflate",
    "zlib": "deflating.Zlib",
    "gzip": "deflating.Gzip",
    "lzw": "lzw.Lzw",
    "packbits": "packbits.PackBits",
    "zstd": "libraries.Zstd",
    "xz": "libraries.Xz",
    "cog": "frames.CogFrame",
    "idat": "frames.PngChunks",
    "shuffle": "array_filters.Shuffle",
    "fletcher32": "array_filters.Fletcher32",
    "crc32c": "array_filters.Crc32c",
    "blosc": "array_filters.Blosc",
    "lz4": "array_filters.Lz4",
    "szip": "array_filters.Szip",
    "swap": "array_filters.Swap",
    "gaps": "array_filters.Gaps",
    "dted": "array_filters.DtedColumns",
    "erdas": "erdas_runs.ErdasRuns",
}


@dataclass
class Findings:
    """What a filter is asked for while it decodes one chunk, and what it has found once it has ended.

    Attributes:
        limit: It raises ValueError rather than give more bytes.
        wants_hints: The very bytes are to come back.
        hints: What `encode` needs for that, and whatever else has to be kept.
        tail: The bytes after the end of its own data. They are put back after what `encode` gives.
        is_identical: `encode` gives the same bytes from these hints, whatever the versions of the libraries are.
    """

    limit: int
    wants_hints: bool
    hints: bytes = b""
    tail: bytes = b""
    is_identical: bool = True


class Filter(Protocol):
    """It is made from the numbers or words that follow its name. Pieces may be cut anywhere."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """Undoes the filter. Every byte of `stored` goes into the output, the hints or the tail."""

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """Applies it."""


def filter_for(description: list[Any]) -> Filter:
    """From a name and its parameters. Raises ValueError or TypeError."""
    name, *parameters = description
    require(name in FILTERS, f"it needs the filter {str(name)[:40]!r} of a later release")
    module, _, kind = FILTERS[name].rpartition(".")
    made: Filter = getattr(import_module(f".{module}", __package__), kind)(*parameters)
    return made


def joined(pieces: Iterable[bytes], limit: int = WHOLE_LIMIT) -> bytes:
    """For a filter that needs the whole chunk. Raises ValueError beyond `limit`."""
    found = []
    size = 0
    for piece in pieces:
        size += len(piece)
        require(size <= limit, "a chunk is too large")
        found.append(piece)
    return b"".join(found)


class Reader:
    """Takes any number of bytes at a time from pieces."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = iter(pieces)
        self._piece = b""
        self._position = 0

    def read(self, count: int) -> bytes:
        """Less only at the end."""
        found = []
        while count > 0:
            if self._position == len(self._piece):
                if (piece := next(self._pieces, None)) is None:
                    break
                self._piece = piece
                self._position = 0
            found.append(self._piece[self._position : self._position + count])
            self._position += len(found[-1])
            count -= len(found[-1])
        return b"".join(found)

    def rest(self) -> Iterator[bytes]:
        """All that is left, in pieces."""
        if piece := self.read(len(self._piece) - self._position):
            yield piece
        yield from self._pieces
