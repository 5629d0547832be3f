"""Reads the patches of a raster that are to be classified, block by block."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..features.subbands import LEAST_VALID, Reader, block_side, padded
from ..parallel import ordered_map
from ..raster.block import Block
from ..raster.grid import TileGrid, Window
from ..raster.profile import Profile

AT_ONCE = 1 << 22  # samples


class PatchBatch(NamedTuple):
    """What a function gave for the patches of one block."""

    corners: np.ndarray  # (n, 2): the column and the row of each patch that has imagery
    values: np.ndarray  # (n, …)


class Patches:
    """Cuts squares of `patch` pixels from a raster. One that would overhang it is moved back until it fits."""

    def __init__(self, profile: Profile, reader: Reader, patch: int, at_once: float = np.inf) -> None:
        """A block has about `at_once` patches at most, so that a slow model reports progress and uses every core."""
        self._profile = profile
        self._reader = reader
        self.patch = patch
        self._side = patch // reader.cell
        self._blocks = TileGrid(profile.width, profile.height, block_side(profile, patch, at_once))
        self.shape = -(-profile.height // patch), -(-profile.width // patch)

    def grid(self) -> list[np.ndarray]:
        """The corners of all patches, by block."""
        groups = []
        for x, y, width, height in map(self._blocks.window, range(len(self._blocks))):
            columns = np.arange(x + -x % self.patch, x + width, self.patch, dtype=np.int32)
            rows = np.arange(y + -y % self.patch, y + height, self.patch, dtype=np.int32)
            groups.append(np.stack(np.meshgrid(columns, rows), 2).reshape(-1, 2))
        return [group for group in groups if len(group)]

    def around(self, centres: np.ndarray) -> np.ndarray:
        """The corners that patches are read from, so as to have these pixels (n, 2) in their middle."""
        return self._cells(np.floor(centres - self.patch / 2).astype(np.int64)) * self._reader.cell

    def _cells(self, corners: np.ndarray) -> np.ndarray:
        cell = self._reader.cell
        last = -(-np.array(self._profile.window[2:]) // cell) - self._side
        return ((corners + cell // 2) // cell).clip(0, last.clip(0))

    def by_block(self, corners: np.ndarray) -> list[np.ndarray]:
        """Corners (n, 2), in the groups that `map` reads at once."""
        blocks = corners // self._blocks.side @ np.array([1, self._blocks.columns])
        return [corners[blocks == block] for block in np.unique(blocks)]

    def _starts(self, corners: np.ndarray) -> tuple[np.ndarray, Window]:
        """In cells of the window that holds them all."""
        starts = self._cells(corners)
        cell = self._reader.cell
        whole = self._profile.window
        first = starts.min(0)
        size = np.ptp(starts, axis=0) + self._side
        return starts - first, Window(*(first * cell).tolist(), *(size * cell).tolist()).overlap(whole)

    def _read(
        self, corners: np.ndarray, block: Block | None, function: Callable[[np.ndarray], np.ndarray]
    ) -> PatchBatch | None:
        starts, span = self._starts(corners)
        side = self._side
        cells = padded(self._reader.read(span, block), side)
        x, y = starts.T
        kept = sliding_window_view(cells.valid, (side, side))[y, x].mean((1, 2)) >= LEAST_VALID
        if not kept.any():
            return None
        windows = np.moveaxis(sliding_window_view(cells.subbands, (side, side), (2, 3)), (2, 3), (0, 1))
        count = min(kept.sum() * windows[0, 0].size // AT_ONCE + 1, kept.sum())
        batches = np.array_split(np.flatnonzero(kept), count)
        parts = (function(np.ascontiguousarray(windows[y[rows], x[rows]])) for rows in batches)
        return PatchBatch(corners[kept], np.concatenate(list(parts)))

    def map(
        self, function: Callable[[np.ndarray], np.ndarray], groups: Iterable[np.ndarray], threads: int
    ) -> Iterator[PatchBatch | None]:
        """For each group of corners, `function` of its patches (n, bands, 4, side, side); None if all are nodata."""
        fetched = ((corners, self._reader.fetch(self._starts(corners)[1])) for corners in groups)
        return ordered_map(lambda item: self._read(*item, function), fetched, threads)
