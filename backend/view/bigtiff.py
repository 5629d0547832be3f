"""The bytes of an uncompressed, tiled BigTIFF, made only where they are read."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

SUBFILE_TYPE, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC, SAMPLES = 254, 256, 257, 258, 259, 262, 277
TILE_WIDTH, TILE_HEIGHT, TILE_OFFSETS, TILE_BYTES = 322, 323, 324, 325
SHORT, LONG, LONG8 = 3, 4, 16
TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
START = struct.Struct("<2sHHHQ")
ENTRY = struct.Struct("<HHQ8s")
OFFSET = struct.Struct("<Q")
ALIGNMENT = 16 << 10  # GDAL asks for whole chunks of this size, which must not reach into the next tile
MOST_READ_AHEAD = 16 << 20  # after one long read, GDAL asks for as much again each time
TABLE_PIECE = 1 << 16  # entries

Produce = Callable[[int, int], Iterator[bytes | memoryview]]  # the bytes from a start to an end


class Tag(NamedTuple):
    """The value of a TIFF tag: the code of its field type, and its little-endian bytes."""

    type: int
    data: bytes

    @staticmethod
    def number(kind: int, value: int) -> Tag:
        """One unsigned integer of the field type `kind`."""
        return Tag(kind, value.to_bytes(TYPE_BYTES[kind], "little"))


def read_tags(data: bytes) -> dict[int, Tag]:
    """Of the first image of a little-endian BigTIFF."""
    at = START.unpack_from(data)[-1]
    tags = {}
    for number in range(OFFSET.unpack_from(data, at)[0]):
        code, kind, count, value = ENTRY.unpack_from(data, at + OFFSET.size + number * ENTRY.size)
        size = count * TYPE_BYTES[kind]
        (start,) = OFFSET.unpack(value)
        tags[code] = Tag(kind, value[:size] if size <= 8 else data[start : start + size])
    return tags


def packed_rows(samples: np.ndarray, bits: int) -> np.ndarray:
    """Rows of unsigned `samples` in `bits` each, highest bit first. Each row starts on a byte."""
    if bits == 1:
        return np.packbits(samples.astype(bool), axis=1)
    digits = samples[..., None] >> np.arange(bits - 1, -1, -1, dtype=samples.dtype) & 1
    return np.packbits(digits.reshape(len(samples), -1).astype(bool), axis=1)


class Image(NamedTuple):
    """One directory of the file, and the source of its tiles: a level of the raster, or of its mask."""

    tags: dict[int, Tag]  # all but the two tables of tiles
    tiles: int
    tile_bytes: int
    read: Callable[[range], Iterator[memoryview]]  # the bytes of each of those tiles

    @property
    def stride(self) -> int:
        """The bytes from one tile's start to the next's. Large tiles are padded to whole chunks of ALIGNMENT."""
        return _aligned(self.tile_bytes) if self.tile_bytes > ALIGNMENT // 2 else self.tile_bytes

    @property
    def room(self) -> int:
        """With zeros after its tiles, so that a reader who looks ahead does not have a finer level decoded."""
        return _aligned(self.tiles * self.stride) + _aligned(min((self.tiles - 1) * self.stride, MOST_READ_AHEAD))


def _aligned(size: int) -> int:
    return size + -size % ALIGNMENT


def _table(first: int, step: int, start: int, end: int) -> Iterator[bytes]:
    """Part of a table of 64-bit numbers that grow by `step`."""
    for at in range(start // 8, -(-end // 8), TABLE_PIECE):
        numbers = first + step * np.arange(at, min(at + TABLE_PIECE, -(-end // 8)), dtype="<i8")
        yield numbers.tobytes()[max(start - 8 * at, 0) : end - 8 * at]


def _tiles(image: Image, start: int, end: int) -> Iterator[bytes | memoryview]:
    numbers = range(start // image.stride, -(-end // image.stride))
    for number, data in zip(numbers, image.read(numbers)):
        first, last = max(start - number * image.stride, 0), min(end - number * image.stride, image.stride)
        yield data[first:last]
        if last > len(data):
            yield bytes(last - max(first, len(data)))


def _directory(tags: dict[int, Tag], tables: dict[int, tuple[int, int]], at: int, is_last: bool) -> bytes:
    """At the offset `at`, with its longer values after it. `tables` have a count, and an offset or their one value."""
    values_at = at + 2 * OFFSET.size + ENTRY.size * len(tags | tables)
    values = b""
    entries = {code: ENTRY.pack(code, LONG8, count, OFFSET.pack(value)) for code, (count, value) in tables.items()}
    for code, (kind, data) in tags.items():
        value = data if len(data) <= 8 else OFFSET.pack(values_at + len(values))
        entries[code] = ENTRY.pack(code, kind, len(data) // TYPE_BYTES[kind], value)
        if len(data) > 8:
            values += data + bytes(len(data) % 2)
    following = 0 if is_last else values_at + len(values)
    listing = b"".join(entries[code] for code in sorted(entries))
    return OFFSET.pack(len(entries)) + listing + OFFSET.pack(following) + values


class VirtualFile:
    """Spans of bytes that are made when they are read. Zeros lie between them."""

    def __init__(self, spans: list[tuple[int, int, Produce]]) -> None:
        """Each has its start, its size, and what makes its bytes, counted from that start."""
        self._spans = sorted(spans, key=lambda span: span[0])
        self.size = sum(self._spans[-1][:2])

    @staticmethod
    def of(data: bytes) -> VirtualFile:
        """A file whose bytes are all known already."""
        return VirtualFile([(0, len(data), lambda start, end: iter([data[start:end]]))])

    def read(self, start: int, end: int) -> Iterator[bytes | memoryview]:
        """In pieces of at most a tile."""
        for first, size, produce in self._spans:
            stop = min(first, end)
            if start < stop:
                yield bytes(stop - start)
                start = stop
            stop = min(first + size, end)
            if start < stop:
                yield from produce(start - first, stop - first)
                start = stop


def bigtiff(images: list[Image]) -> VirtualFile:
    """Directories come first, then the tables of tiles, then the tiles from the last image to the first."""
    no_tables = dict.fromkeys((TILE_OFFSETS, TILE_BYTES), (0, 0))
    table_at = START.size + sum(len(_directory(image.tags, no_tables, 0, False)) for image in images)
    # The room in between keeps a reader that looks ahead from the tables from setting off the decoder.
    end = _aligned(table_at + 16 * sum(image.tiles for image in images)) + 4 * ALIGNMENT
    end += sum(image.room for image in images)
    head = START.pack(b"II", 43, 8, 0, START.size)
    spans = list[tuple[int, int, Produce]]()
    for image in images:
        end -= image.room
        spans.append((end, image.tiles * image.stride, partial(_tiles, image)))
        tables = {}
        for code, first, step in ((TILE_OFFSETS, end, image.stride), (TILE_BYTES, image.tile_bytes, 0)):
            tables[code] = image.tiles, table_at if image.tiles > 1 else first
            spans.append((table_at, 8 * image.tiles, partial(_table, first, step)))
            table_at += 8 * image.tiles
        head += _directory(image.tags, tables, len(head), image is images[-1])
    return VirtualFile([(0, len(head), VirtualFile.of(head).read), *spans])
