"""All that the bytes of a tile hold besides its samples."""

from __future__ import annotations

from typing import NamedTuple

from ...archive.header import require
from ...archive.varints import pack_fields, pack_varints, unpack_fields, unpack_varint
from .markers import Segment, pack_segments, unpack_segments

PART_LIMIT = 255  # of one tile


def unpack_numbers(data: bytes, limit: int) -> list[int]:
    """The inverse of `pack_varints`. Raises ValueError if there are more than `limit`."""
    numbers: list[int] = []
    position = 0
    while position < len(data):
        require(len(numbers) < limit, "a record has too many numbers")
        number, position = unpack_varint(data, position)
        numbers.append(number)
    return numbers


class PartRecord(NamedTuple):
    """Of a tile-part. `total` and `is_open` are as in `TilePart`.

    Attributes:
        packets_after: How many of the tile's packets follow in later parts.
        header: An empty PLT stands for all of them.
        tail: What follows the tile's last packet.
    """

    total: int
    is_open: bool
    packets_after: int
    header: list[Segment]
    tail: bytes

    def to_bytes(self) -> bytes:
        """Three fields."""
        numbers = pack_varints(self.total, self.is_open, self.packets_after)
        return pack_fields([numbers, pack_segments(self.header), self.tail])

    @staticmethod
    def from_bytes(data: bytes) -> PartRecord:
        """Raises ValueError."""
        numbers, header, tail = unpack_fields(data, 3)
        total, is_open, packets_after = unpack_numbers(numbers, 3)
        return PartRecord(total, bool(is_open), packets_after, unpack_segments(header), tail)


class TileRecord(NamedTuple):
    """The last four say how the source's encoder went about it, and matter only for its very bytes.

    Attributes:
        ending: Of codewords; see `code_blocks`.
        marks_empty: See `write_headers`.
        headers: Those of all packets, unless `write_headers` gives them.
        edits: See `edits`.
    """

    parts: list[PartRecord]
    ending: int = 0
    marks_empty: bool = False
    headers: bytes = b""
    edits: bytes = b""

    def to_bytes(self) -> bytes:
        """Four fields."""
        numbers = pack_varints(len(self.parts), self.ending, self.marks_empty)
        return pack_fields([numbers, pack_fields([part.to_bytes() for part in self.parts]), self.headers, self.edits])

    @staticmethod
    def from_bytes(data: bytes) -> TileRecord:
        """Raises ValueError."""
        numbers, parts, headers, edits = unpack_fields(data, 4)
        count, ending, marks_empty = unpack_numbers(numbers, 3)
        require(0 < count <= PART_LIMIT and ending < 2, "a tile's record is malformed")
        records = [PartRecord.from_bytes(part) for part in unpack_fields(parts, count)]
        return TileRecord(records, ending, bool(marks_empty), headers, edits)
