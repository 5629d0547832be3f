"""The header of netCDF before version 4: the classic format, that with 64-bit offsets, and CDF-5."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ..chunks import RANK_LIMIT
from ..source_file import SourceFile
from .variables import VARIABLE_LIMIT

CHARACTER = 2
TYPES = dict(enumerate(("|i1", "|u1", ">i2", ">i4", ">f4", ">f8", "|u1", ">u2", ">u4", ">i8", ">u8"), 1))
NAME_LIMIT = 1024  # bytes, also of an attribute that is read
ITEM_LIMIT = 1 << 20  # dimensions, attributes and variables together


class Entry(NamedTuple):
    """A variable.

    Attributes:
        attributes: Those that are one number or a short text, as text.
        record: The bytes between the steps along its first axis, if other variables lie in between; else 0.
    """

    name: str
    shape: list[int]
    type: str
    offset: int
    attributes: dict[str, str]
    record: int = 0

    @property
    def step_bytes(self) -> int:
        """Of the samples of one step along its first axis."""
        return math.prod(self.shape[1:]) * np.dtype(self.type).itemsize


class _Parser:
    def __init__(self, file: SourceFile) -> None:
        version = file.read(3, 1)[0]
        self._file = file
        self._position = 4
        self._items = 0
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        self.records = self._count()
        self._sides = [self._dimension() for _ in self._list()]
        self._attributes()
        self.entries = [self._entry() for _ in self._list(VARIABLE_LIMIT)]

    def _skip(self, count: int) -> int:
        """Gives the offset of those bytes, which are padded to a multiple of four."""
        start = self._position
        self._position += count + -count % 4
        require(self._position <= self._file.size, "its header is cut short")
        return start

    def _number(self, size: int) -> int:
        return int.from_bytes(self._file.read(self._skip(size), size), "big")

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _list(self, limit: int = ITEM_LIMIT) -> range:
        self._skip(4)
        count = self._count()
        self._items += count
        require(count <= limit and self._items <= ITEM_LIMIT, "its header has too many items")
        return range(count)

    def _text(self, offset: int, length: int) -> str:
        return self._file.read(offset, length).decode(errors="replace")

    def _name(self) -> str:
        length = self._count()
        require(0 < length <= NAME_LIMIT, "a name is out of range")
        return self._text(self._skip(length), length)

    def _dimension(self) -> int:
        self._name()
        return self._count()

    def _attributes(self) -> dict[str, str]:
        found = {}
        for _ in self._list():
            name = self._name()
            code = self._number(4)
            kind = np.dtype(TYPES[code])
            count = self._count()
            offset = self._skip(count * kind.itemsize)
            if code == CHARACTER and count <= NAME_LIMIT:
                found[name] = self._text(offset, count)
            elif count == 1:
                found[name] = repr(np.frombuffer(self._file.read(offset, kind.itemsize), kind).item())
        return found

    def _entry(self) -> Entry:
        name = self._name()
        rank = self._count()
        require(rank <= RANK_LIMIT, "a variable has too many dimensions")
        shape = [self._sides[self._count()] for _ in range(rank)]
        attributes = self._attributes()
        kind = TYPES[self._number(4)]
        self._count()  # its size, which overflows for large variables
        return Entry(name, shape, kind, self._number(self._offset_bytes), attributes)


def read_entries(file: SourceFile) -> list[Entry]:
    """The variables of two or more dimensions that have samples and fit the file. Raises one of `MALFORMED`."""
    header = _Parser(file)
    sizes = [entry.step_bytes for entry in header.entries if entry.shape[:1] == [0]]
    record = sum(size + -size % 4 for size in sizes) if len(sizes) > 1 else 0
    entries = (
        entry._replace(shape=[header.records, *entry.shape[1:]], record=record) if entry.shape[0] == 0 else entry
        for entry in header.entries
        if len(entry.shape) >= 2
    )
    return [
        entry
        for entry in entries
        if all(entry.shape) and max(entry.offset, entry.shape[0] * (entry.record or entry.step_bytes)) <= file.size
    ]
