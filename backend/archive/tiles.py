"""Decodes any window of one grid of tiles, at any level: a raster's own, or those of a stored overview."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...definitions.errors import ArchiveError
from ..codec.layout import Layout
from ..codec.parts import PARTS
from ..codec.protocol import make_codec
from ..codec.tile import TileCodec, TileData
from ..models.codecs import UserModel
from ..parallel import ordered_map
from ..raster.block import Block
from ..raster.grid import Window
from ..wording import listed
from .container import RESTORE, Container
from .damage import Damage
from .stored_raster import StoredRaster
from .tile_cache import TileCache


class DamagedTile(ArchiveError):
    """The error for one tile, with its place in `damage`. `pieces` yields it in place of the tile's data."""

    def __init__(self, container: Container, layout: Layout, tile: int, cause: str) -> None:
        x, y, width, height = layout.grid.window(tile)
        self.damage = Damage(tile, (x, y, width, height), cause, container.header.name)
        of = f" of {container.header.name}" if container.header.name else ""
        super().__init__(
            f"{container.path} is damaged in tile {tile}{of} ({width} × {height} pixels at column {x}, row {y}): "
            f"{cause}. {RESTORE}, or decompress with the salvage option to get the other tiles."
        )


def list_damage(damaged: list[Damage]) -> str:
    """The first few tiles with their windows, for a message; empty if there are none."""
    places = [(f"{d.dataset} tile {d.tile}".strip(), " ".join(map(str, d.window))) for d in damaged]
    return listed([f"{tile} (window {window})" for tile, window in places])


class TileReader:
    """Decodes one grid of a container on `threads` threads, through a cache that others may share."""

    def __init__(self, container: Container, grid: int, cache: TileCache, threads: int, device: str) -> None:
        """`grid` is 0 for the raster, and from 1 for its overviews."""
        self.container = container
        self._grid = grid
        self._cache = cache
        self._threads = threads
        self._device = device
        self._layout: Layout = (container.header, *container.header.overviews)[grid]
        self.profile = self._layout.profile
        self._identity = object()
        driver = container.header.stored_as
        self._stored = StoredRaster(list(container.all_files().values()), driver, self.profile) if driver else None

    def user_model(self) -> UserModel | None:
        """None here, since an overview never needs one. `Archive` finds the raster's."""
        return None

    @cached_property
    def codec(self) -> TileCodec:
        """Made at first use, so that an archive opens even if its model is missing."""
        try:
            lossy = make_codec(self._layout.lossy.codec, self.user_model()) if self._layout.lossy else None
            return TileCodec(self._layout, lossy, self._device)
        except ArchiveError as error:
            raise ArchiveError(f"Cannot decode {self.container.path}: {error}.") from error

    def decode_tile(self, tile: int, level: int) -> tuple[Window, TileData | DamagedTile]:
        """A tile and its place, in pixels of `level`. Levels above those stored take every n-th sample."""
        window = self._layout.grid.window(tile)
        stored = min(level, PARTS - 1)
        codec = self.codec
        zoom = 1 << level
        left, top = -(-window.x // zoom), -(-window.y // zoom)
        right, bottom = -(-(window.x + window.width) // zoom), -(-(window.y + window.height) // zoom)
        place = Window(left, top, right - left, bottom - top)

        def decode() -> TileData:
            if self._stored:
                block = self._stored.read(window, stored)
                return TileData(block, np.zeros(block.planes.shape[1:], np.uint8))
            return codec.decode(self.container.parts(tile, PARTS - stored, self._grid), window.shape, stored)

        try:
            decoded = self._cache.get((self._identity, tile, stored), decode)
        except ArchiveError as error:
            return place, DamagedTile(self.container, self._layout, tile, str(error))
        rows, columns = (slice((-start % zoom) >> stored, None, zoom >> stored) for start in (window.y, window.x))
        return place, decoded.crop(rows, columns)

    def tiles_under(self, area: Window, level: int) -> list[int]:
        """Those that have a sample of `area`, which is in pixels of `level`."""
        grid = self._layout.grid
        zoom = 1 << level
        span = Window(area.x * zoom, area.y * zoom, (area.width - 1) * zoom + 1, (area.height - 1) * zoom + 1)
        return [t for t in grid.touching(span) if all(-start % zoom < grid.side for start in grid.window(t)[:2])]

    def is_cached(self, tile: int, level: int) -> bool:
        """Whether the tile is decoded at that level already, or is being decoded."""
        return (self._identity, tile, min(level, PARTS - 1)) in self._cache

    def prefetching(self, tiles: list[int], level: int) -> Iterator[int]:
        """Yields `tiles`, each once the parts that `level` needs have been fetched."""
        if self._stored:
            return iter(tiles)
        return self.container.prefetching(tiles, max(PARTS - level, 1), self._grid)

    def pieces(self, area: Window, level: int) -> Iterator[tuple[Window, TileData | DamagedTile]]:
        """The tiles under `area` (in pixels of `level`), cut to it, with their places in it."""
        tiles = self.tiles_under(area, level)
        if all(self.is_cached(tile, level) for tile in tiles):
            decoding: Iterator[tuple[Window, TileData | DamagedTile]] = (self.decode_tile(t, level) for t in tiles)
        else:
            decoding = ordered_map(lambda t: self.decode_tile(t, level), self.prefetching(tiles, level), self._threads)
        for place, decoded in decoding:
            shared = place.overlap(area)
            if isinstance(decoded, TileData):
                decoded = decoded.crop(*shared.within(place))
            yield shared._replace(x=shared.x - area.x, y=shared.y - area.y), decoded

    def read_decoded(self, window: Window, level: int = 0) -> TileData:
        """`window` is in pixels of `level`."""
        planes = np.empty((self.profile.planes, *window.shape), self.profile.plane_type)
        masks = np.empty((self.profile.mask_planes, *window.shape), bool)
        priorities = np.empty(window.shape, np.uint8)
        for place, decoded in self.pieces(window, level):
            if isinstance(decoded, DamagedTile):
                raise decoded
            rows, columns = place.within(Window(0, 0, 0, 0))
            planes[:, rows, columns], masks[:, rows, columns] = decoded.block
            priorities[rows, columns] = decoded.priorities
        return TileData(Block(planes, masks), priorities)

    def read_block(self, window: Window, level: int = 0) -> Block:
        """The planes and masks of `window`, which is in pixels of `level`. Raises DamagedTile."""
        return self.read_decoded(window, level).block
