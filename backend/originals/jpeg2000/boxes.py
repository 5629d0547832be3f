"""The boxes of a JP2 file (T.800, annex I)."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import NamedTuple

from ...archive.header import require
from ..chunks import Span

SIGNATURE = b"\0\0\0\x0cjP  \r\n\x87\n"
BOX_LIMIT = 1 << 14  # side by side
TO_THE_END, EXTENDED = 0, 1  # in place of a length


class Box(NamedTuple):
    """`start` is the offset of its header."""

    kind: bytes
    start: int
    content: Span

    @property
    def end(self) -> int:
        """The offset after it."""
        return self.content.offset + self.content.length


def boxes_in(span: Span) -> Iterator[Box]:
    """As far as the bytes are whole boxes. Raises ValueError beyond BOX_LIMIT."""
    position = span.offset
    end = span.offset + span.length
    count = 0
    while end - position >= 8:
        header = span.read_at(position, 16).ljust(16, b"\0")
        length, kind, extended = struct.unpack(">I4sQ", header)
        header_size = 16 if length == EXTENDED else 8
        length = {TO_THE_END: end - position, EXTENDED: extended}.get(length, length)
        if not header_size <= length <= end - position:
            return
        count += 1
        require(count <= BOX_LIMIT, "it has too many boxes")
        yield Box(kind, position, Span(span.read_at, position + header_size, length - header_size))
        position += length


def grown(header: bytes, growth: int, is_last: bool) -> bytes:
    """The first 16 bytes of a box whose content has become longer by `growth`."""
    length, kind, extended = struct.unpack(">I4sQ", header)
    if length == EXTENDED:
        extended += growth
    elif length != TO_THE_END:
        length += growth
        if length >> 32:
            require(is_last, "its codestream has outgrown its box")
            length = TO_THE_END
    return struct.pack(">I4sQ", length, kind, extended)
