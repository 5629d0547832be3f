"""The directories of a TIFF or BigTIFF file, with the place of everything in them."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..archive.header import require
from .file_map import CHUNK_LIMIT

STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
DIRECTORY_LIMIT = 1 << 14
ENTRY_LIMIT = 1 << 19  # in all directories together
SUB_DIRECTORIES = 330
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
UNSIGNED = (1, 3, 4, 13, 16, 18)  # types
Read = Callable[[int, int], bytes]


class Entry(NamedTuple):
    """One tag. `offset` is that of the entry, and `place` that of its values."""

    offset: int
    tag: int
    type: int
    number: int  # of values
    place: int

    @property
    def length(self) -> int:
        """The bytes of its values."""
        return self.number * SIZES.get(self.type, 0)


class Directory(NamedTuple):
    """`page` counts those of the main chain from 1, and is 0 for the others."""

    offset: int
    length: int
    page: int
    entries: dict[int, Entry]


class TiffReader:
    """Reads through `read(offset, length)`. What is malformed raises one of `MALFORMED`."""

    def __init__(self, read: Read) -> None:
        self._read = read
        start = read(0, 4)
        require(start in STARTS, "it is no TIFF")
        self.order = "<" if start.startswith(b"II") else ">"
        self.is_big = b"+" in start
        self.pointer = struct.Struct(self.order + ("Q" if self.is_big else "I"))
        self._count = struct.Struct(self.order + ("Q" if self.is_big else "H"))
        self.entry = struct.Struct(self.order + ("HHQQ" if self.is_big else "HHII"))

    def entry_at(self, offset: int, data: bytes = b"") -> Entry:
        """`data` are its bytes, if they have been read."""
        tag, kind, number, value = self.entry.unpack(data or self._read(offset, self.entry.size))
        is_inline = number * SIZES.get(kind, 0) <= self.pointer.size
        return Entry(offset, tag, kind, number, offset + self.entry.size - self.pointer.size if is_inline else value)

    def numbers(self, entry: Entry) -> np.ndarray:
        """The values of an unsigned type, as int64."""
        require(entry.type in UNSIGNED and entry.number <= CHUNK_LIMIT, "a tag's values are out of range")
        data = self._read(entry.place, entry.length)
        return np.frombuffer(data, f"{self.order}u{SIZES[entry.type]}", entry.number).astype(np.int64)

    def value(self, directory: Directory, tag: int, default: int | None = None) -> int:
        """A tag's first value. Raises KeyError if there is neither that nor a default."""
        if tag not in directory.entries and default is not None:
            return default
        return int(self.numbers(directory.entries[tag]._replace(number=1))[0])

    def _directory(self, offset: int, page: int, room: int) -> tuple[Directory, int]:
        """With the offset of the next."""
        (count,) = self._count.unpack(self._read(offset, self._count.size))
        require(count <= room, "it has too many tags")
        size = self.entry.size
        start = offset + self._count.size
        data = self._read(start, count * size + self.pointer.size).ljust(count * size + self.pointer.size, b"\0")
        entries = (self.entry_at(start + at, data[at : at + size]) for at in range(0, count * size, size))
        directory = Directory(offset, self._count.size + len(data), page, {entry.tag: entry for entry in entries})
        return directory, self.pointer.unpack_from(data, count * size)[0]

    def directories(self) -> list[Directory]:
        """Each page, followed by its subdirectories. They end before one that is malformed, or at the limits."""
        found: dict[int, Directory] = {}
        waiting = [(self.pointer.unpack(self._read(self.pointer.size, self.pointer.size))[0], 1)]
        room = ENTRY_LIMIT
        while waiting and len(found) < DIRECTORY_LIMIT:
            offset, page = waiting.pop()
            if not offset or offset in found:
                continue
            try:
                found[offset], following = self._directory(offset, page, room)
                room -= found[offset].length // self.entry.size
                waiting.append((following, page and page + 1))
                if (entry := found[offset].entries.get(SUB_DIRECTORIES)) and entry.number <= 256:
                    waiting += [(own, 0) for own in self.numbers(entry).tolist()[::-1]]
            except (ValueError, struct.error):
                break
        return list(found.values())

    def structure(self, directories: list[Directory]) -> np.ndarray:
        """(ranges, 2), by start: where the header, the directories and the values outside them start and end."""
        ranges = [(0, 2 * self.pointer.size)]
        for own in directories:
            ranges.append((own.offset, own.offset + own.length))
            outside = (entry for entry in own.entries.values() if entry.length > self.pointer.size)
            ranges += [(min(entry.place, 2**62), min(entry.place + entry.length, 2**62)) for entry in outside]
        return np.array(sorted(ranges), np.int64)
