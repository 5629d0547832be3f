"""A raster whose samples are all in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .block import Block
from .grid import TileGrid, Window
from .profile import Profile


@dataclass
class MemoryRaster:
    """A `Raster` over one block, which covers the whole profile."""

    profile: Profile
    block: Block
    files: list[str]  # that it was read from
    notes: list[str] = field(default_factory=list)

    def read_block(self, window: Window) -> Block:
        """Contiguous arrays, which may share memory with the raster's own."""
        return Block(*map(np.ascontiguousarray, self.block.crop(*window.within(self.profile.window))))

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        """In the order given."""
        return ((tile, self.read_block(grid.window(tile))) for tile in tiles)

    def close(self) -> None:
        """Nothing is held open."""
