"""Walks the messages of a GRIB file and their sections, without reading the values."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ...archive.header import require
from ..source_file import SourceFile

START, END = b"GRIB", b"7777"
FIELD_LIMIT = 1 << 16  # in a file: GDAL opens no more bands
FALSE_START_LIMIT = 1 << 12  # in a file
DEFINITION_LIMIT = 1 << 20  # bytes of a grid's definition
LENGTHS = {1: (4, 3), 2: (8, 8)}  # by edition: where a message has its length, and in how many bytes
_SEARCH_STEP = 1 << 16
_FOLLOWERS = {0: (1,), 1: (2, 3), 2: (3,), 3: (4,), 4: (5,), 5: (6,), 6: (7,), 7: (2, 3, 4)}
_HAS_GRID = 0x80
_HAS_BITMAP = 0x40


class FieldPlace(NamedTuple):
    """Where one field lies.

    Attributes:
        sections: The offsets of those that apply to it, by their numbers in its edition.
        values: The offsets of its packing, bitmap and data.
        grid: The definition of its grid.
        decimals: The decimal scale factor, which edition 1 has outside `values`.
    """

    edition: int
    sections: dict[int, range]
    values: range
    grid: bytes
    decimals: int = 0


class Message(NamedTuple):
    """With its offsets in the file."""

    extent: range
    fields: list[FieldPlace]


def unsigned(data: bytes) -> int:
    """Highest byte first."""
    return int.from_bytes(data, "big")


def signed(data: bytes) -> int:
    """GRIB has a sign bit and a magnitude."""
    sign = 1 << 8 * len(data) >> 1
    number = unsigned(data)
    return sign - number if number & sign else number


def signed_bytes(number: int, size: int) -> bytes:
    """The inverse of `signed`. Raises ValueError."""
    sign = 1 << 8 * size - 1
    require(abs(number) < sign, "a number is too large for its field")
    return (sign - number if number < 0 else number).to_bytes(size, "big")


def _definition(file: SourceFile, section: range) -> bytes:
    require(len(section) <= DEFINITION_LIMIT, "a grid's definition is too long")
    return file.read(section.start, len(section))


def _fields_1(file: SourceFile, extent: range) -> Iterator[FieldPlace]:
    product = file.read(extent.start + 8, 28)
    sections = {}
    place = extent.start + 8
    for number, is_there in enumerate((True, product[7] & _HAS_GRID, product[7] & _HAS_BITMAP, True), 1):
        if is_there:
            sections[number] = range(place, place + unsigned(file.read(place, 3)))
            place = sections[number].stop
    require(len(sections[1]) >= 28 and place <= extent.stop - len(END), "its sections do not add up")
    grid = _definition(file, sections[2]) if 2 in sections else product[6:7]
    values = range(sections.get(3, sections[4]).start, place)
    yield FieldPlace(1, sections, values, grid, signed(product[26:28]))


def _fields_2(file: SourceFile, extent: range) -> Iterator[FieldPlace]:
    sections = {}
    place = extent.start + 16
    last = 0
    grid = b""
    while place < extent.stop - len(END):
        length, number = struct.unpack(">IB", file.read(place, 5))
        require(length >= 5 and number in _FOLLOWERS[last], "its sections are out of order")
        sections[number] = range(place, place + length)
        place += length
        last = number
        if number == 3:
            grid = _definition(file, sections[3])
        elif number == 7:
            yield FieldPlace(2, dict(sections), range(sections[5].start, place), grid)
    require(last == 7 and place == extent.stop - len(END), "its sections do not add up")


def message_at(file: SourceFile, offset: int) -> Message | None:
    """None unless a whole one starts there."""
    with suppress(LookupError, ValueError, struct.error):
        head = file.read(offset, 16)
        start, size = LENGTHS[head[7]]
        extent = range(offset, offset + unsigned(head[start : start + size]))
        require(head.startswith(START) and file.read(extent.stop - len(END), len(END)) == END, "it has no end")
        fields = []
        for field in (_fields_1 if head[7] == 1 else _fields_2)(file, extent):
            fields.append(field)
            require(len(fields) <= FIELD_LIMIT, "it has too many fields")
        return Message(extent, fields)
    return None


def messages(file: SourceFile) -> Iterator[Message]:
    """Whatever lies between them is skipped. Raises ValueError beyond the limits."""
    offset = fields = false_starts = 0
    while offset < file.size:
        if file.read(offset, len(START)) != START:
            found = file.read(offset, _SEARCH_STEP + len(START)).find(START)
            offset += found if found > 0 else _SEARCH_STEP
        elif message := message_at(file, offset):
            fields += len(message.fields)
            require(fields <= FIELD_LIMIT, "it has too many fields")
            yield message
            offset = message.extent.stop
        else:
            false_starts += 1
            require(false_starts <= FALSE_START_LIMIT, "it has too many broken messages")
            offset += len(START)
