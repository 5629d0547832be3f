"""Filters that only wrap a chunk: the leader and trailer of a cloud-optimised GeoTIFF, and PNG's IDAT chunks."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, repeat

from ...archive.header import require
from ...archive.varints import pack_varints, unpack_varint
from ..chunks import PIECE
from .filters import Findings, Reader, joined

USUAL_IDAT = 1 << 16  # bytes


class CogFrame:
    """The length before the data, and its last four bytes again after it."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        framed = joined(stored)
        require(b"".join(self.encode([framed[4:-4]], b"")) == framed, "a tile's leader or trailer is wrong")
        yield framed[4:-4]

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(plain)
        yield from (struct.pack("<I", len(data)), data, data[-4:].ljust(4, b"\0"))


def _lengths(hints: bytes) -> Iterator[int]:
    position = 0
    while position < len(hints):
        length, position = unpack_varint(hints, position)
        yield length


class PngChunks:
    """Consecutive IDAT chunks. The hints are their lengths."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        reader = Reader(stored)
        lengths = []
        while head := reader.read(8):
            length, name = struct.unpack(">I4s", head)
            checksum = zlib.crc32(name)
            for start in range(0, length, PIECE):
                piece = reader.read(min(PIECE, length - start))
                checksum = zlib.crc32(piece, checksum)
                yield piece
            require((name, reader.read(4)) == (b"IDAT", struct.pack(">I", checksum)), "a chunk fails its checksum")
            lengths.append(length)
        findings.hints = pack_varints(*lengths) if findings.wants_hints else b""
        findings.is_identical = findings.wants_hints

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        reader = Reader(plain)
        for length in chain(_lengths(hints), repeat(None)):
            data = reader.read(USUAL_IDAT if length is None else length)
            if length is None and not data:
                return
            yield from (struct.pack(">I4s", len(data), b"IDAT"), data)
            yield struct.pack(">I", zlib.crc32(data, zlib.crc32(b"IDAT")))
