"""Decodes any window of an archive at any level."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...definitions.errors import ArchiveError, ModelError, OptionError, TerrafoldError
from ...definitions.options import DecompressOptions, RunOptions
from ..codec.parts import PARTS
from ..codec.protocol import make_codec
from ..codec.tile import TileCodec, TileData
from ..models.codecs import UserModel, linked, unpacked
from ..parallel import ordered_map, thread_count
from ..raster.block import Block, as_bands, valid_samples
from ..raster.grid import TileGrid, Window
from ..results import Damage
from ..summaries import listed
from .container import RESTORE, Container
from .header import NO_PICTURE

Result = TypeVar("Result")


class DamagedTile(ArchiveError):
    def __init__(self, container: Container, tile: int, cause: str) -> None:
        x, y, width, height = container.header.grid.window(tile)
        self.damage = Damage(tile, (x, y, width, height), cause, container.header.name)
        of = f" of {container.header.name}" if container.header.name else ""
        super().__init__(
            f"{container.path} is damaged in tile {tile}{of} ({width} × {height} pixels at column {x}, row {y}): "
            f"{cause}. {RESTORE}, or decompress with the salvage option to get the other tiles."
        )


def list_damage(damaged: list[Damage]) -> str:
    places = [(f"{d.dataset} tile {d.tile}".strip(), " ".join(map(str, d.window))) for d in damaged]
    return listed([f"{tile} (window {window})" for tile, window in places])


class _TileCache:
    """The tiles used last, up to a number of bytes."""

    def __init__(self, room: int) -> None:
        self._room, self._lock = room, threading.Lock()
        self._tiles: OrderedDict[tuple[int, int], TileData] = OrderedDict()

    def get(self, key: tuple[int, int]) -> TileData | None:
        with self._lock:
            if key in self._tiles:
                self._tiles.move_to_end(key)
            return self._tiles.get(key)

    def put(self, key: tuple[int, int], decoded: TileData) -> None:
        with self._lock:
            if key not in self._tiles:
                self._tiles[key] = decoded
                self._room -= decoded.nbytes
            while self._room < 0:
                self._room += self._tiles.popitem(last=False)[1].nbytes


class Archive:
    """An open .tfold file, from `open_archive`. Use it in a `with` block, and call `read`.

    Attributes:
        profile: The raster's `width`, `height`, `type`, `crs` (WKT), `transform` (in GDAL's order) and `bands`.
        header: How it is coded, and the `quality` that the encoder measured.
        datasets: The names of a product's rasters. The first is read, unless `dataset` names another.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: RunOptions | None = None,
        *,
        salvage: bool = False,
        checking: bool = False,
        cache_bytes: int = 0,
    ) -> None:
        """When `checking`, an archive without a picture decodes to a blank one."""
        self._cache, self._checking = _TileCache(cache_bytes), checking
        self._options = options or RunOptions()
        self.container = Container(os.fspath(path), salvage, self._options.dataset)
        try:
            self.header, self.profile = self.container.header, self.container.header.profile
        except TerrafoldError:
            self.close()
            raise
        self.datasets = [header.name for header in self.container.contents.rasters if header.name]
        self.notes: list[str] = []
        if len(self.datasets) > 1 and not self.container.dataset:
            self.notes.append(
                f"This is the raster {self.header.name} of {self.container.path}. The dataset option picks another: "
                f"{listed(self.datasets[1:])}."
            )
        self.files = [self.container.path]
        self._threads = thread_count(self._options.threads, self.header.tile_samples)

    def user_model(self) -> UserModel | None:
        lossy, path = self.header.lossy, self.container.path
        if lossy is None or not (lossy.embedded or lossy.link):
            return None
        if lossy.embedded:
            return unpacked(self.container.model(), lossy.model)
        places = self._options.model, self._options.model_folder, os.path.dirname(os.path.abspath(path))
        if model := linked(lossy.model, places):
            return model
        raise ModelError(
            f"{path} needs the model {lossy.link[:100]!r} ({lossy.model}), which it does not hold. "
            "Put that file beside it or in the folder of your models, or give it as the model."
        )

    @cached_property
    def codec(self) -> TileCodec:
        try:
            lossy = make_codec(self.header.lossy.codec, self.user_model()) if self.header.lossy else None
            return TileCodec(self.header, lossy, self._options.device)
        except ArchiveError as error:
            raise ArchiveError(f"Cannot decode {self.container.path}: {error}.") from error

    def checked_window(self, window: Iterable[int] | None, level: int) -> Window:
        """`window`, given at full resolution, in pixels of `level`."""
        area = self.profile.window if window is None else Window(*window)
        if area.overlap(self.profile.window) != area:
            raise OptionError(
                f"The window {' '.join(map(str, area))} is not inside the raster, which is "
                f"{self.profile.width} × {self.profile.height} pixels. Give column, row, width and height."
            )
        return area.at_level(level)

    def decode_tile(self, tile: int, level: int) -> tuple[Window, TileData | DamagedTile]:
        """A tile and its place, in pixels of `level`. Levels above those stored take every n-th sample."""
        window, stored, codec = self.header.grid.window(tile), min(level, PARTS - 1), self.codec
        zoom = 1 << level
        left, top = -(-window.x // zoom), -(-window.y // zoom)
        right, bottom = -(-(window.x + window.width) // zoom), -(-(window.y + window.height) // zoom)
        place = Window(left, top, right - left, bottom - top)
        try:
            decoded = self._cache.get((tile, stored))
            if decoded is None:
                decoded = codec.decode(self.container.parts(tile, PARTS - stored), window.shape, stored)
                self._cache.put((tile, stored), decoded)
        except ArchiveError as error:
            return place, DamagedTile(self.container, tile, str(error))
        rows, columns = (slice((-start % zoom) >> stored, None, zoom >> stored) for start in (window.y, window.x))
        return place, decoded.crop(rows, columns)

    def _partly(self, tile: int, count: int, decode: Callable[[list[bytes], tuple[int, int]], Result]) -> Result:
        try:
            return decode(self.container.parts(tile, count), self.header.grid.window(tile).shape)
        except ArchiveError as error:
            raise DamagedTile(self.container, tile, str(error)) from error

    def tile_subbands(self, tile: int, level: int, planes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """See `TileCodec.subbands`."""
        codec = self.codec
        return self._partly(tile, PARTS - level, lambda parts, shape: codec.subbands(parts, shape, level, planes))

    def tile_latents(self, tile: int) -> tuple[np.ndarray | None, np.ndarray]:
        """See `TileCodec.latents`."""
        codec = self.codec
        return self._partly(tile, 1, lambda parts, shape: codec.latents(parts[0], shape))

    def tile_steps(self, tile: int, planes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """See `TileCodec.steps`."""
        codec = self.codec
        return self._partly(tile, 1, lambda parts, shape: codec.steps(parts[0], shape, planes))

    def pieces(self, area: Window, level: int) -> Iterator[tuple[Window, TileData | DamagedTile]]:
        """The tiles under `area` (in pixels of `level`), cut to it, with their places in it."""
        if self.header.lossy and self.header.lossy.no_picture and not self._checking:
            raise ModelError(f"{self.container.path} {NO_PICTURE}. Use classify, with its own model.")
        grid = self.header.grid
        span = Window(
            area.x << level, area.y << level, ((area.width - 1) << level) + 1, ((area.height - 1) << level) + 1
        )
        tiles = [t for t in grid.touching(span) if all(-w % (1 << level) < grid.side for w in grid.window(t)[:2])]
        for place, decoded in ordered_map(lambda tile: self.decode_tile(tile, level), tiles, self._threads):
            shared = place.overlap(area)
            if isinstance(decoded, TileData):
                decoded = decoded.crop(*shared.within(place))
            yield shared._replace(x=shared.x - area.x, y=shared.y - area.y), decoded

    def read_decoded(self, window: Window, level: int = 0) -> TileData:
        """`window` is in pixels of `level`."""
        planes = np.empty((self.profile.planes, *window.shape), self.profile.plane_type)
        masks, priorities = np.empty((self.profile.mask_planes, *window.shape), bool), np.empty(window.shape, np.uint8)
        for place, decoded in self.pieces(window, level):
            if isinstance(decoded, DamagedTile):
                raise decoded
            rows, columns = place.within(Window(0, 0, 0, 0))
            planes[:, rows, columns], masks[:, rows, columns] = decoded.block
            priorities[rows, columns] = decoded.priorities
        return TileData(Block(planes, masks), priorities)

    def read_block(self, window: Window, level: int = 0) -> Block:
        return self.read_decoded(window, level).block

    def read(self, window: Iterable[int] | None = None, level: int = 0) -> np.ma.MaskedArray:
        """Decode pixels as a masked array (bands, height, width), in which nodata and hidden samples are masked.

        Arguments:
            window: Column, row, width and height at full resolution; by default everything.
            level: An overview, 2**level times smaller.
        """
        options = DecompressOptions(window=None if window is None else tuple(window), level=level)
        block = self.read_block(self.checked_window(options.window, level), level)
        invalid = ~valid_samples(self.profile.without_fill(), block)[:: self.profile.planes_a_band]
        invalid[[band.is_alpha for band in self.profile.bands]] = False
        return np.ma.MaskedArray(as_bands(self.profile, block.planes), invalid)

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        if grid.side < self.header.tile:  # decode each stored tile once
            owners: dict[int, list[int]] = {}
            for tile in tiles:
                owners.setdefault(self.header.grid.touching(grid.window(tile))[0], []).append(tile)
            for owner, group in owners.items():
                span = self.header.grid.window(owner)
                block = self.read_block(span)
                yield from ((tile, block.crop(*grid.window(tile).within(span))) for tile in group)
        else:
            yield from ((tile, self.read_block(grid.window(tile))) for tile in tiles)

    def close(self) -> None:
        self.container.close()

    def __enter__(self) -> Archive:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()
