"""Reads an archive in the blocks of its view, and decodes ahead of a reader that goes through them in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import takewhile

import numpy as np

from ..archive.reader import Archive
from ..archive.tile_cache import TileCache
from ..archive.tiles import DamagedTile, TileReader
from ..parallel import thread_count
from ..raster.block import Block
from ..raster.grid import TileGrid, Window

CACHE_BYTES = 128 << 20  # more than a row of tiles of a Sentinel-2 scene
BLOCK_SIDE = 512
MOST_DECODERS = 8
FETCHED_TOGETHER = 32  # blocks of a remote archive


class Decoders:
    """The threads and the memory that any number of views and readers share."""

    def __init__(self, threads: int | None = None, is_eager: bool = False) -> None:
        """Eager ones also decode the row below a window, which fills the cores and may be in vain."""
        self.is_eager = is_eager
        self.count = threads or min(thread_count(None, 1), MOST_DECODERS)
        self.cache = TileCache(CACHE_BYTES, self.count)
        self.pool = ThreadPoolExecutor(self.count)
        self.whole: dict[Archive, Level] = {}  # what `decode_all` was asked for


class Level:
    """The raster at 1 / 2**`level` of its size: from the nearest stored overview, or else from its own tiles."""

    def __init__(self, archive: Archive, level: int, decoders: Decoders) -> None:
        self._archive = archive
        self.level = level
        self._decoders = decoders
        stored = max((own for own in archive.overviews if own <= level), default=0)
        self._reader: TileReader = archive.overviews.get(stored, archive)
        self._rest = level - stored
        window = archive.profile.window.at_level(level)
        self.grid = TileGrid(window.width, window.height, min(archive.header.tile, BLOCK_SIDE))
        self._recent: deque[int] = deque(maxlen=64)  # the blocks that were read last
        self._ordered: set[int] = set()  # those that the pool is to decode

    def _sampled(self) -> Block | None:
        """If this level is one block: every n-th sample of a finer one that `decode_all` has been asked for."""
        finer = self._decoders.whole.get(self._archive)
        if finer is None or len(self.grid) > 1 or finer.level >= self.level:
            return None
        window = Window(0, 0, finer.grid.width, finer.grid.height)
        every = 1 << self.level - finer.level
        return finer._reader.read_block(window, finer._rest).crop(slice(None, None, every), slice(None, None, every))

    def _read(self, number: int) -> Block:
        with suppress(DamagedTile):  # an overview is only a short cut
            if (sampled := self._sampled()) is not None:
                return sampled
            if self._reader is not self._archive:
                return self._reader.read_block(self.grid.window(number), self._rest)
        return self._archive.read_block(self.grid.window(number), self.level)

    def _missing(self, number: int) -> list[int]:
        tiles = self._reader.tiles_under(self.grid.window(number), self._rest)
        return [tile for tile in tiles if not self._reader.is_cached(tile, self._rest)]

    def _decode_ahead(self, numbers: Sequence[int]) -> None:
        """An error is left for the reader of that block to meet."""
        tiles = 0
        for number in numbers[: self._decoders.count + 1]:
            if number not in self._ordered and (missing := self._missing(number)):
                tiles += len(missing)
                if tiles > 4 * self._decoders.count:
                    return
                self._ordered.add(number)
                future = self._decoders.pool.submit(self._read, number)
                future.add_done_callback(lambda _, done=number: self._ordered.discard(done))  # type: ignore[misc]

    def decode_all(self) -> None:
        """In the background. An error is left for a reader to meet."""

        def order() -> None:
            tiles = list(dict.fromkeys(tile for number in range(len(self.grid)) for tile in self._missing(number)))
            for tile in self._reader.prefetching(tiles, self._rest):
                self._decoders.pool.submit(self._reader.decode_tile, tile, self._rest)

        planes = self._archive.profile.planes * np.dtype(self._archive.profile.plane_type).itemsize
        if self.grid.width * self.grid.height * planes <= CACHE_BYTES // 2:
            self._decoders.whole[self._archive] = self
            self._decoders.pool.submit(order)

    def _likely(self, numbers: range) -> Sequence[int]:
        """With the blocks that a reader will want next: the rest of a window's row, or all if it reads in order."""
        recent = set(self._recent)
        columns = self.grid.columns
        count = len(self.grid)
        if numbers.start - columns in recent:
            rest = takewhile(lambda number: number - columns in recent, range(numbers.stop, count))
            numbers = range(numbers.start, max(rest, default=numbers.stop - 1) + 1)
        elif {numbers.start - 1, numbers.start - 2} <= recent:
            return range(numbers.start, count)
        if self._decoders.is_eager and 1 < len(numbers) < columns:
            return [*numbers, *range(numbers.start + columns, min(numbers.stop + columns, count))]
        return numbers

    def blocks(self, numbers: range) -> Iterator[Block]:
        """Those blocks of `grid`, in order. The ones that are likely to follow are decoded in the background."""
        likely = self._likely(numbers)
        for done, number in enumerate(numbers):
            batch = numbers[done : done + FETCHED_TOGETHER]
            if done % FETCHED_TOGETHER == 0 and len(batch) > 1:
                tiles = dict.fromkeys(tile for own in batch for tile in self._missing(own))
                next(self._reader.prefetching(list(tiles), self._rest), None)
            self._decode_ahead(likely[done + 1 :])
            self._recent.append(number)
            yield self._read(number)

    def masks(self, numbers: range) -> Iterator[np.ndarray]:
        """GDAL copies a mask after all samples, which must not decode those a second time."""
        if self.level:
            return (block.masks for block in self.blocks(numbers))
        return (self._archive.read_masks(self.grid.window(number)) for number in numbers)
