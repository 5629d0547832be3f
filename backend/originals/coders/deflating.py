"""Deflate in the wrappers of zlib and gzip. It is always written by our own encoder."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

from ...archive.header import require
from ...archive.varints import pack_fields, unpack_fields
from ..chunks import PIECE
from .filters import Findings, Reader, joined

ZLIB_HEAD = b"\x78\x9c"
GZIP_HEAD = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
NAME_LIMIT = 1 << 16


class RawDeflate:
    """Without a wrapper, as in a zip file."""

    def __init__(self) -> None:
        self._guess: Any = None

    def _inflated(self, stored: Reader, findings: Findings) -> Iterator[bytes]:
        unpacker = zlib.decompressobj(-15)
        size = 0
        while not unpacker.eof:
            data = unpacker.unconsumed_tail or stored.read(PIECE)
            piece = unpacker.decompress(data, PIECE)
            size += len(piece)
            require(bool(data or piece or unpacker.eof) and size <= findings.limit, "a stream is cut short or too long")
            yield piece
        findings.tail = joined(chain([unpacker.unused_data], stored.rest()))
        findings.is_identical = False

    def _analysed(self, stored: Reader, findings: Findings) -> Iterator[bytes]:
        from ..deflate import Analysis, Guess

        recent: list[bytes] = []  # what the analysis may have taken beyond the end
        taken = 0

        def pieces() -> Iterator[bytes]:
            nonlocal taken
            while piece := stored.read(PIECE):
                recent[:] = [*recent[-7:], piece]
                taken += len(piece)
                yield piece

        self._guess = self._guess or Guess()
        analysis = Analysis(pieces(), findings.limit, self._guess)
        yield from analysis
        last = b"".join(recent)
        beyond = taken - analysis.length
        require(beyond <= len(last), "a stream has too long a tail")
        findings.tail = joined(chain([last[len(last) - beyond :]], stored.rest()))
        findings.hints = analysis.hints

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        return (self._analysed if findings.wants_hints else self._inflated)(Reader(stored), findings)

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        from ..deflate import deflate

        return deflate(plain, hints)


class _Summed:
    """Passes pieces on, and keeps their checksum and their size."""

    def __init__(self, pieces: Iterable[bytes], checksum: Callable[[bytes, int], int], start: int) -> None:
        self._pieces = pieces
        self._checksum = checksum
        self.value = start
        self.size = 0

    def __iter__(self) -> Iterator[bytes]:
        for piece in self._pieces:
            self.value = self._checksum(piece, self.value)
            self.size += len(piece)
            yield piece


def _take_trailer(findings: Findings, trailer: bytes) -> None:
    require(findings.tail.startswith(trailer), "a stream fails its checksum")
    findings.tail = findings.tail[len(trailer) :]


class Zlib(RawDeflate):
    """RFC 1950. Its hints are the two bytes of its header and those of Deflate, or nothing."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        reader = Reader(stored)
        head = reader.read(2)
        require(head[0] & 15 == 8 and not head[1] & 32 and not int.from_bytes(head, "big") % 31, "it is no zlib stream")
        plain = _Summed(super().decode(reader.rest(), findings), zlib.adler32, 1)
        yield from plain
        _take_trailer(findings, struct.pack(">I", plain.value))
        findings.hints = findings.hints and head + findings.hints

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        summed = _Summed(plain, zlib.adler32, 1)
        yield hints[:2] or ZLIB_HEAD
        yield from super().encode(summed, hints[2:])
        yield struct.pack(">I", summed.value)


def _gzip_head(reader: Reader) -> bytes:
    head = reader.read(10)
    require(head[:3] == GZIP_HEAD[:3] and len(head) == 10, "it is no gzip stream")
    if head[3] & 4:
        head += (length := reader.read(2)) + reader.read(int.from_bytes(length, "little"))
    for flag in (8, 16):  # a name and a comment
        text = b"" if head[3] & flag else None
        while text is not None and not text.endswith(b"\0"):
            require(len(text) < NAME_LIMIT and bool(letter := reader.read(1)), "a gzip header has no end")
            text += letter
        head += text or b""
    return head + reader.read(2 if head[3] & 2 else 0)


class Gzip(RawDeflate):
    """One member of RFC 1952. Its hints are two fields: its header, and the hints of Deflate."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        reader = Reader(stored)
        head = _gzip_head(reader)
        plain = _Summed(super().decode(reader.rest(), findings), zlib.crc32, 0)
        yield from plain
        _take_trailer(findings, struct.pack("<II", plain.value, plain.size % 2**32))
        findings.hints = pack_fields([head, findings.hints])

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        head, own = unpack_fields(hints, 2)
        summed = _Summed(plain, zlib.crc32, 0)
        yield head or GZIP_HEAD
        yield from super().encode(summed, own)
        yield struct.pack("<II", summed.value, summed.size % 2**32)
