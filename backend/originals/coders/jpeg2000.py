"""The tile-parts of a JPEG 2000 codestream. A chunk is one tile, or the whole image.

Its options:
    header: The main header's segments that say how tiles are coded, in hexadecimal.
    widened: A component of one bit, which the raster has as 0 and 255.
    ending: How codewords probably end. It only saves `explain` a trial.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, pack_varints, unpack_fields
from ..chunks import Chunk, Span
from ..file_map import Array, Fidelity
from ..jpeg2000.code_blocks import Reader
from ..jpeg2000.markers import TILE_PART_LIMIT, TilePart, tile_parts, unpack_segments
from ..jpeg2000.parameters import Image, Rectangle, coding_of
from ..jpeg2000.record import TileRecord, unpack_numbers
from ..jpeg2000.spool import Spool
from ..jpeg2000.tiles import EncodedTile, SourceTile, Tile
from . import Explained


class Jpeg2000Coder:
    """See `Coder`. The record of several tiles has the tile of each tile-part, and then each tile's own record."""

    def __init__(self, array: Array) -> None:
        header = unpack_segments(bytes.fromhex(array.options["header"]))
        self._image = Image(header[0])
        self._default = coding_of(header, len(self._image.ranges))
        self._widened = int(array.options.get("widened", -1))
        self._ending = int(bool(array.options.get("ending")))
        require(array.axes == "byx", "its axes are wrong")

    def _read(self, chunk: Chunk, components: range, part: Rectangle) -> np.ndarray:
        area = self._image.area
        rows = range(part.top - area.top, part.bottom - area.top)
        columns = range(part.left - area.left, part.right - area.left)
        samples = chunk.grid.read([components, rows, columns], chunk.planes)
        if self._widened in components:
            samples = samples.copy()
            samples[components.index(self._widened)] >>= 7
        return samples

    def _tiles(self, chunk: Chunk) -> list[Tile]:
        """Raises ValueError unless the chunk is one tile or all."""
        image = self._image
        shape = (len(image.ranges), *image.area.shape)
        require(tuple(chunk.grid.shape) == shape and chunk.planes.dtype.kind in "ui", "its SIZ does not fit")
        numbers = range(image.tile_count)
        if chunk.shape != shape:
            numbers = range(chunk.number, chunk.number + 1)
            tile = image.tile(chunk.number)
            corner = [0, tile.top - image.area.top, tile.left - image.area.left]
            box = [range(start, start + side) for start, side in zip(corner, (shape[0], *tile.shape))]
            require(chunk.box == box, "a chunk is no tile")
        return [Tile(number, image, self._default) for number in numbers]

    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """See `Coder`."""
        tiles = self._tiles(chunk)
        parts = list(tile_parts(stored))
        by_tile: dict[int, list[TilePart]] = {}
        for part in parts:
            by_tile.setdefault(part.tile, []).append(part)
        if sum(part.span.length for part in parts) != stored.length or by_tile.keys() != {own.number for own in tiles}:
            return None
        is_identical = fidelity == Fidelity.IDENTICAL
        records = []
        for tile in tiles:
            source = SourceTile(tile, by_tile[tile.number])
            exact = source.exact_record(partial(self._read, chunk), self._ending) if is_identical else None
            if exact:
                self._ending = exact.ending
            is_identical = exact is not None
            records.append((exact or source.record).to_bytes())
        if len(tiles) == 1:
            return Explained(records[0], is_identical)
        return Explained(pack_fields([pack_varints(*(part.tile for part in parts)), *records]), is_identical)

    def encode(self, chunk: Chunk, record: bytes) -> Iterator[bytes]:
        """See `Coder`."""
        tiles = self._tiles(chunk)
        read = partial(self._read, chunk)
        if len(tiles) == 1:
            for part in _encoded_parts(tiles[0], read, record):
                yield from part
            return
        order, *records = unpack_fields(record, 1 + len(tiles))
        with closing(Spool()) as spool:
            spans = {}
            for tile, own in zip(tiles, records):
                for place, part in enumerate(_encoded_parts(tile, read, own)):
                    start = spool.size
                    for piece in part:
                        spool.append(piece)
                    spans[tile.number, place] = Span(spool.read_at, start, spool.size - start)
            written: Counter[int] = Counter()
            for number in unpack_numbers(order, TILE_PART_LIMIT):
                yield from spans.pop((number, written[number])).pieces()
                written[number] += 1
            require(not spans, "its tile-parts do not add up")


def _encoded_parts(tile: Tile, read: Reader, data: bytes) -> Iterator[Iterator[bytes]]:
    """Each has to be taken before the next."""
    record = TileRecord.from_bytes(data)
    with closing(Spool()) as spool:
        yield from map(EncodedTile(tile, read, record, spool).part, range(len(record.parts)))
