"""The index of an archive: where each part of each tile lies, and the checksums that guard them."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..codec.parts import PARTS

ENTRY = struct.Struct(f"<{PARTS}I")  # the bytes of each part
ENTRY_1 = np.dtype([("offset", "<u8"), ("sizes", "<u4", PARTS)])  # of version 1
CHECKSUM = struct.Struct("<I")
SPARE = struct.Struct("<Q")  # the length of a product's spare header and index, which come before it


def with_crc32(data: bytes, seed: int = 0) -> bytes:
    """`data` followed by its little-endian CRC-32, which starts from `seed`."""
    return data + CHECKSUM.pack(zlib.crc32(data, seed))


def without_crc32(data: bytes, seed: int = 0) -> bytes | None:
    """The inverse of `with_crc32`; None if the checksum is wrong or missing."""
    return data[:-4] if len(data) >= 4 and with_crc32(data[:-4], seed) == data else None


def part_seed(header_crc: int, tile: int, part: int) -> int:
    """Catches a part that is whole, but in the wrong place or from another archive."""
    return (header_crc + tile * PARTS + part) % 2**32


def entry_size(version: int) -> int:
    """The bytes that a tile takes in the index, in that version of the format."""
    return ENTRY.size if version > 1 else ENTRY_1.itemsize


class TileIndex:
    """Tiles are numbered through all grids: each raster's own, and then those of its overviews.

    Attributes:
        sizes, starts: (tiles, PARTS), in bytes.
        first_tiles: Of each grid, and last the number of all tiles.
        end: Of the last tile in the file.
    """

    def __init__(self, data: bytes, version: int, counts: Sequence[int], start: int) -> None:
        """`counts` are the tiles of each grid, which begin at `start`. Raises ValueError."""
        self.first_tiles = list(accumulate(counts, initial=0))
        if version == 1:
            entries = np.frombuffer(data, ENTRY_1)
            self.sizes = entries["sizes"].astype(np.int64)
            self.starts = _starts(self.sizes, start)
            if (self.starts[:, 0].astype(np.uint64) != entries["offset"]).any():
                raise ValueError("its index is out of order")
            self.end = start + int(self.sizes.sum())
            return
        self.sizes = np.frombuffer(data, "<u4").reshape(-1, PARTS).astype(np.int64)
        self.starts = np.empty_like(self.sizes)
        self.end = start
        for first, last in pairwise(self.first_tiles):
            for parts in (slice(0, 1), slice(1, PARTS)):
                self.starts[first:last, parts] = _starts(self.sizes[first:last, parts], self.end)
                self.end += int(self.sizes[first:last, parts].sum())

    def ranges(self, tile: int, count: int) -> list[tuple[int, int]]:
        """The start and the end of a tile's first `count` parts."""
        starts = self.starts[tile, :count].tolist()
        sizes = self.sizes[tile, :count].tolist()
        return [(start, start + size) for start, size in zip(starts, sizes)]


def _starts(sizes: np.ndarray, start: int) -> np.ndarray:
    return start + sizes.cumsum().reshape(sizes.shape) - sizes
