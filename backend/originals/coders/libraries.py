"""Compressors that libraries encode anew. Their bytes may differ by version, so they are never identical."""

from __future__ import annotations

import lzma
from collections.abc import Iterable, Iterator

from ...archive.header import require
from ..chunks import WHOLE_LIMIT
from .filters import Findings, joined

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
ZSTD_LEVEL = 9


def zstd_length(data: bytes) -> int:
    """Of the frame that `data` begins with (RFC 8878). Raises ValueError or IndexError."""
    require(data.startswith(ZSTD_MAGIC), "it is no Zstandard frame")
    flags = data[4]
    is_single = flags >> 5 & 1
    position = 6 - is_single + (0, 1, 2, 4)[flags & 3] + (is_single, 2, 4, 8)[flags >> 6]
    is_last = False
    while not is_last:
        require(position + 3 <= len(data), "a frame is cut short")
        head = int.from_bytes(data[position : position + 3], "little")
        is_last = bool(head & 1)
        position += 3 + (1 if head >> 1 & 3 == 1 else head >> 3)
    return position + (flags & 4)


class Zstd:
    """One Zstandard frame."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        data = joined(stored)
        length = zstd_length(data)
        findings.tail = data[length:]
        findings.is_identical = False
        yield bytes(imagecodecs.zstd_decode(data[:length], out=min(findings.limit, WHOLE_LIMIT)))

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        yield bytes(imagecodecs.zstd_encode(joined(plain), ZSTD_LEVEL))


class Xz:
    """One stream of the .xz format."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_XZ, WHOLE_LIMIT)
        plain = unpacker.decompress(joined(stored), min(findings.limit, WHOLE_LIMIT))
        require(unpacker.eof, "a stream is cut short or too long")
        findings.tail = unpacker.unused_data
        findings.is_identical = False
        yield plain

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        yield lzma.compress(joined(plain), check=lzma.CHECK_NONE, preset=3)
