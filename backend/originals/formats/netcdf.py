"""netCDF before version 4: the classic format, that with 64-bit offsets, and CDF-5."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ..chunks import RANK_LIMIT
from ..source_file import Found, SourceFile
from .format import Format
from .variables import VARIABLE_LIMIT, Stored, Variable, contiguous, find_variables, readable_subdatasets

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
TYPES = dict(enumerate(("|i1", "|u1", ">i2", ">i4", ">f4", ">f8", "|u1", ">u2", ">u4", ">i8", ">u8"), 1))
NAME_LIMIT = 1024  # bytes
ITEM_LIMIT = 1 << 20  # dimensions, attributes and variables together


class _Entry(NamedTuple):
    """A variable in the header. Its first side is 0 if it grows with the records."""

    name: str
    shape: list[int]
    type: str
    offset: int

    @property
    def has_records(self) -> bool:
        return self.shape[:1] == [0]

    @property
    def record_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.type).itemsize


class _Header:
    """Raises ValueError or LookupError."""

    def __init__(self, file: SourceFile) -> None:
        version = file.read(3, 1)[0]
        self._file = file
        self._position = 4
        self._items = 0
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8
        self.records = self._count()
        self._sides = [self._dimension() for _ in self._list()]
        self._skip_attributes()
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

    def _name(self) -> str:
        length = self._count()
        require(0 < length <= NAME_LIMIT, "a name is out of range")
        return self._file.read(self._skip(length), length).decode(errors="replace")

    def _dimension(self) -> int:
        self._name()
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._name()
            size = np.dtype(TYPES[self._number(4)]).itemsize
            self._skip(size * self._count())

    def _entry(self) -> _Entry:
        name = self._name()
        rank = self._count()
        require(rank <= RANK_LIMIT, "a variable has too many dimensions")
        shape = [self._sides[self._count()] for _ in range(rank)]
        self._skip_attributes()
        kind = TYPES[self._number(4)]
        self._count()  # its size, which overflows for large variables
        return _Entry(name, shape, kind, self._number(self._offset_bytes))


def _storage(file: SourceFile, entry: _Entry, shape: list[int], record: int) -> list[Stored]:
    require(max(entry.offset, record) <= file.size, "a variable lies outside the file")
    is_interleaved = entry.has_records and record != entry.record_bytes
    return [contiguous(shape, np.dtype(entry.type).itemsize, entry.offset, record if is_interleaved else 0)]


def _variables(file: SourceFile) -> Iterator[Variable]:
    header = _Header(file)
    sizes = [entry.record_bytes for entry in header.entries if entry.has_records]
    record = sizes[0] if len(sizes) == 1 else sum(size + -size % 4 for size in sizes)
    for entry in header.entries:
        shape = [header.records, *entry.shape[1:]] if entry.has_records else entry.shape
        if len(shape) >= 2:
            yield Variable(entry.name, shape, entry.type, partial(_storage, file, entry, shape, record))


class NetCdf(Format):
    """See `Format`. No chunk changes its length, so nothing has to be mended."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, 4) in SIGNATURES

    def datasets(self, source: Path) -> dict[str, str]:
        """See `Format`."""
        with open(source, "rb") as file:
            return readable_subdatasets(source) if file.read(4) in SIGNATURES else {}

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        return find_variables(file, list(_variables(file)))


FORMAT = NetCdf()
