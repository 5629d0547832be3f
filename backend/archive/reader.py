"""An open archive: its raster, its stored overviews, and what networks read of its tiles."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from ...definitions.errors import ArchiveError, ModelError, OptionError, TerrafoldError
from ...definitions.location import Location
from ...definitions.options import DecompressOptions, RunOptions
from ..codec.parts import PARTS
from ..codec.tile import TileData
from ..models.codecs import UserModel, linked, unpacked
from ..parallel import thread_count
from ..raster.block import Block, as_bands, valid_samples
from ..raster.grid import TileGrid, Window
from ..wording import listed
from .container import Container
from .header import NO_PICTURE
from .tile_cache import TileCache
from .tiles import DamagedTile, TileReader

Result = TypeVar("Result")


class Archive(TileReader):
    """An open .tfold file, from `open_archive`. Use it in a `with` block, and call `read`.

    Attributes:
        profile: The raster's `width`, `height`, `type`, `crs` (WKT), `transform` (in GDAL's order) and `bands`.
        header: How it is coded, and the `quality` that the encoder measured.
        datasets: The names of a product's rasters. The first is read, unless `dataset` names another.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | Container,
        options: RunOptions | None = None,
        *,
        salvage: bool = False,
        checking: bool = False,
        cache_bytes: int = 0,
        cache: TileCache | None = None,
    ) -> None:
        """When `checking`, an archive without a picture decodes to a blank one. `cache` is one to share."""
        self._checking = checking
        self._options = options or RunOptions()
        container = path if isinstance(path, Container) else Container(os.fspath(path), salvage, self._options.dataset)
        try:
            self.header = container.header
        except TerrafoldError:
            container.close()
            raise
        threads = thread_count(self._options.threads, self.header.tile_samples)
        shared = cache or TileCache(cache_bytes), threads, self._options.device
        super().__init__(container, 0, *shared)
        levels = [overview.level for overview in self.header.overviews]
        self.overviews = {level: TileReader(container, grid, *shared) for grid, level in enumerate(levels, 1)}
        self.datasets = [header.name for header in container.contents.rasters if header.name]
        self.notes: list[str] = []
        if len(self.datasets) > 1 and not container.dataset:
            self.notes.append(
                f"This is the raster {self.header.name} of {container.path}. The dataset option picks another: "
                f"{listed(self.datasets[1:])}."
            )
        self.files = [container.path]

    def user_model(self) -> UserModel | None:
        """The trained model that it holds or links to, if any. Raises ModelError if a linked one is not found."""
        lossy = self.header.lossy
        path = self.container.path
        if lossy is None or not (lossy.embedded or lossy.link):
            return None
        if lossy.embedded:
            return unpacked(self.container.model(), lossy.model)
        beside = None if Location(path).url else os.path.dirname(os.path.abspath(path))
        if model := linked(lossy.model, (self._options.model, self._options.model_folder, beside)):
            return model
        raise ModelError(
            f"{path} needs the model {lossy.link[:100]!r} ({lossy.model}), which it does not hold. "
            f"Put that file {'beside it or ' if beside else ''}in the folder of your models, or give it as the model."
        )

    def checked_window(self, window: Iterable[int] | None, level: int) -> Window:
        """`window`, given at full resolution, in pixels of `level`."""
        area = self.profile.window if window is None else Window(*window)
        if area.overlap(self.profile.window) != area:
            raise OptionError(
                f"The window {' '.join(map(str, area))} is not inside the raster, which is "
                f"{self.profile.width} × {self.profile.height} pixels. Give column, row, width and height."
            )
        return area.at_level(level)

    def check_picture(self) -> None:
        """Raises ModelError for the archive of a task codec that has no pixels to decode."""
        if self.header.lossy and self.header.lossy.no_picture and not self._checking:
            raise ModelError(f"{self.container.path} {NO_PICTURE}. Use classify, with its own model.")

    def pieces(self, area: Window, level: int) -> Iterator[tuple[Window, TileData | DamagedTile]]:
        """As `TileReader.pieces`, after `check_picture`."""
        self.check_picture()
        return super().pieces(area, level)

    def _partly(self, tile: int, count: int, decode: Callable[[list[bytes], tuple[int, int]], Result]) -> Result:
        try:
            return decode(self.container.parts(tile, count), self.header.grid.window(tile).shape)
        except ArchiveError as error:
            raise DamagedTile(self.container, self.header, tile, str(error)) from error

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

    def read_masks(self, window: Window) -> np.ndarray:
        """The masks of `read_block` at full resolution, without the cost of its samples."""
        if self._stored:
            return self.read_block(window).masks
        masks = np.empty((self.profile.mask_planes, *window.shape), bool)
        codec = self.codec
        for tile in self.prefetching(self.header.grid.touching(window), PARTS - 1):
            place = self.header.grid.window(tile)
            own = self._partly(tile, 1, lambda parts, shape: codec.masks(parts[0], shape))
            shared = place.overlap(window)
            masks[(..., *shared.within(window))] = own[(..., *shared.within(place))]
        return masks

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
        """Those tiles of `grid`, which need not be the archive's own. Each comes with its number."""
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
        """Let go of the file, so that it can be replaced."""
        if self._stored:
            self._stored.close()
        self.container.close()

    def __enter__(self) -> Archive:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()
