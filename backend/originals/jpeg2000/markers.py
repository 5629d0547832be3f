"""The marker segments and tile-parts of a codestream (T.800, annex A)."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ...archive.header import require
from ..chunks import PIECE, Span

SIZ, COD, COC, TLM, PLM, PLT = 0xFF51, 0xFF52, 0xFF53, 0xFF55, 0xFF57, 0xFF58
QCD, QCC, RGN, POC, PPM, PPT, COM = 0xFF5C, 0xFF5D, 0xFF5E, 0xFF5F, 0xFF60, 0xFF61, 0xFF64
START = b"\xff\x4f\xff\x51"  # SOC and SIZ
SOT, SOD, EOC = b"\xff\x90", b"\xff\x93", b"\xff\xd9"
TILE_PART = struct.Struct(">2sHHIBB")  # SOT, Lsot, Isot, Psot, TPsot and TNsot
CONTENT_LIMIT = 0xFFFF - 2  # bytes of a marker segment
SEGMENT_LIMIT = 1 << 12  # in one header
HEADER_LIMIT = 16 << 20  # bytes
TILE_PART_LIMIT = 1 << 18


class Segment(NamedTuple):
    """A marker, and what follows its length."""

    marker: int
    content: bytes

    def to_bytes(self) -> bytes:
        """As a header has it."""
        return struct.pack(">HH", self.marker, len(self.content) + 2) + self.content


class TilePart(NamedTuple):
    """`span` runs from SOT to the last byte of data.

    Attributes:
        place: TPsot, its number within its tile.
        total: TNsot, the number of parts of its tile, or 0.
        is_open: Psot is 0, which means that it reaches to EOC.
    """

    tile: int
    place: int
    total: int
    is_open: bool
    span: Span


def span_of(data: bytes) -> Span:
    """Bytes in memory, to be parsed like a source's."""
    return Span(lambda offset, length: data[offset : offset + length], 0, len(data))


def pack_segments(segments: Iterable[Segment]) -> bytes:
    """One after the other."""
    return b"".join(segment.to_bytes() for segment in segments)


def read_header(span: Span, closing: bytes) -> tuple[list[Segment], Span]:
    """The segments before the marker `closing`, and the rest of the span from that marker on. Raises ValueError."""
    segments: list[Segment] = []
    position = span.offset
    end = span.offset + span.length
    while not (head := span.read_at(position, 4)).startswith(closing):
        require(len(head) == 4, "a header is cut short")
        marker, length = struct.unpack(">HH", head)
        require(marker > 0xFF00 and 2 <= length <= end - position - 4, "a marker segment is malformed")
        require(len(segments) < SEGMENT_LIMIT and position - span.offset < HEADER_LIMIT, "a header is too long")
        segments.append(Segment(marker, span.read_at(position + 4, length - 2)))
        position += 2 + length
    require(position + 2 <= end, "a header is cut short")
    return segments, Span(span.read_at, position, end - position)


def unpack_segments(data: bytes) -> list[Segment]:
    """The inverse of `pack_segments`. Raises ValueError."""
    segments, rest = read_header(span_of(data + SOD), SOD)
    require(rest.length == len(SOD), "a marker segment is malformed")
    return segments


def main_header(codestream: Span) -> tuple[list[Segment], Span]:
    """Its segments, and all that follows them. Raises ValueError."""
    require(codestream.read_at(codestream.offset, 4) == START, "it is no codestream")
    return read_header(Span(codestream.read_at, codestream.offset + 2, codestream.length - 2), SOT)


def tile_part_header(part: TilePart) -> tuple[list[Segment], Span]:
    """The segments between SOT and SOD, and the data after them. Raises ValueError."""
    read_at, offset, length = part.span
    segments, rest = read_header(Span(read_at, offset + TILE_PART.size, length - TILE_PART.size), SOD)
    return segments, Span(read_at, rest.offset + len(SOD), rest.length - len(SOD))


def _open_length(part: TilePart) -> int:
    """Up to the first EOC in its data, or else to the end of its span."""
    _, data = tile_part_header(part)
    for start in range(0, data.length, PIECE):
        found = data.read_at(data.offset + start, min(PIECE + 1, data.length - start)).find(EOC)
        if found >= 0:
            return data.offset + start + found - part.span.offset
    return part.span.length


def tile_parts(span: Span) -> Iterator[TilePart]:
    """Those that follow each other from the span's start. Raises ValueError."""
    position = span.offset
    end = span.offset + span.length
    count = 0
    while end - position >= TILE_PART.size and (head := span.read_at(position, TILE_PART.size)).startswith(SOT):
        _, own_length, tile, length, place, total = TILE_PART.unpack(head)
        part = TilePart(tile, place, total, not length, Span(span.read_at, position, end - position))
        length = length or _open_length(part)
        require(own_length == 10 and TILE_PART.size + len(SOD) <= length <= end - position, "a tile-part is malformed")
        count += 1
        require(count <= TILE_PART_LIMIT, "it has too many tile-parts")
        yield part._replace(span=Span(span.read_at, position, length))
        position += length


def packet_lengths(lengths: Iterable[int]) -> list[Segment]:
    """PLT segments, each as full as whole lengths make it."""
    contents = [bytearray([0])]
    for length in lengths:
        digits = [length & 127]
        while length := length >> 7:
            digits.append(length & 127 | 128)
        if len(contents[-1]) + len(digits) > CONTENT_LIMIT:
            contents.append(bytearray([len(contents) & 255]))
        contents[-1].extend(reversed(digits))
    return [Segment(PLT, bytes(content)) for content in contents]


def tile_part_lengths(header: list[Segment], parts: list[TilePart]) -> list[Segment]:
    """The main header with its TLM segments filled in. If a length does not fit, they become blank comments."""
    filled = list(header)
    places = [place for place, segment in enumerate(header) if segment.marker == TLM]
    remaining = iter(parts)
    try:
        for place in sorted(places, key=lambda place: header[place].content[0]):
            content = bytearray(header[place].content)
            tile_size = content[1] >> 4 & 3
            length_size = 4 if content[1] & 64 else 2
            entry_size = tile_size + length_size
            for end, part in zip(range(2 + entry_size, len(content) + 1, entry_size), remaining):
                content[end - length_size : end] = part.span.length.to_bytes(length_size, "big")
            filled[place] = Segment(TLM, bytes(content))
    except OverflowError:
        for place in places:
            filled[place] = Segment(COM, bytes(len(header[place].content)))
    return filled
