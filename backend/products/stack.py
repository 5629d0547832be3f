"""Band files on one grid, read as one raster."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing

import numpy as np

from ...definitions.errors import RasterError
from ..raster.block import Block
from ..raster.grid import TileGrid, Window
from ..raster.profile import Profile
from ..raster.source import Source, read_grouped
from ..wording import listed


class Stack:
    """A `Raster` whose bands come from several files. Raises RasterError unless they fit the profile."""

    def __init__(self, name: str, sources: Sequence[str], profile: Profile) -> None:
        """`profile` has the bands of all `sources`, in their order."""
        self.profile = profile
        self.files = [f"{name}/"]  # no file can have that name
        self.notes: list[str] = []
        with ExitStack() as opened:
            self._sources = [opened.enter_context(closing(Source(source))) for source in sources]
            found = {(source.profile.window, source.profile.type) for source in self._sources}
            bands = sum(len(source.profile.bands) for source in self._sources)
            if found != {(profile.window, profile.type)} or bands != len(profile.bands):
                raise RasterError(
                    f"The size, type or bands of {listed(list(sources))} are not those of the raster {name}."
                )
            self._opened = opened.pop_all()

    def read_block(self, window: Window) -> Block:
        """The planes and masks of all files, in the order of the files."""
        blocks = [source.read_block(window) for source in self._sources]
        return blocks[0] if len(blocks) == 1 else Block(*map(np.concatenate, zip(*blocks)))

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        """In an order that suits the largest blocks or strips among the files."""
        height, width = np.max([source.block_shape for source in self._sources], 0).tolist()
        return read_grouped(self, (height, width), grid, tiles)

    @property
    def warnings(self) -> list[str]:
        """GDAL's, from all files."""
        return list(dict.fromkeys(warning for source in self._sources for warning in source.warnings))

    def close(self) -> None:
        """Close every band file."""
        self._opened.close()
