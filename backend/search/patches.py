"""Cuts a raster into patches and encodes them, block by block."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..features.edges import edges_of
from ..features.encoder import Encoder
from ..features.subbands import LEAST_VALID, FeatureGrid, block_side, padded
from ..parallel import ordered_map
from ..places.footprints import footprints
from ..raster.block import Block, Raster
from ..raster.grid import Window
from .catalog import Patches

SAMPLES_AT_ONCE = 1 << 22


def starts(offset: int, length: int, patch: int, cell: int, overlap: float = 0) -> list[int]:
    """Patches from `offset`, which may overlap. A rest of a quarter step or more gets one that is moved back."""
    step = max(round(patch * (1 - overlap) / cell), 1) * cell
    found = list(range(0, max(length - patch, 0) + 1, step))
    last = (length - patch) // cell * cell
    if length - found[-1] - patch >= step // 4 and last > found[-1]:
        found.append(last)
    return [offset + start for start in found]


class PatchEncoder:
    """Encodes the patches of one raster, `patch` pixels a side. They start at multiples of `cell` pixels."""

    def __init__(self, raster: Raster, encoder: Encoder, bands: list[int], patch: int, overlap: float = 0) -> None:
        self._profile = raster.profile
        self._encoder = encoder
        self._patch = patch
        self._overlap = overlap
        self._reader = encoder.reader(raster, bands, patch)
        self.cell = self._reader.cell

    def _span(self, columns: list[int], rows: list[int]) -> Window:
        x, y = columns[0], rows[0]
        return Window(x, y, columns[-1] + self._patch - x, rows[-1] + self._patch - y).overlap(self._profile.window)

    def _is_empty(self, cells: FeatureGrid, lone: bool) -> bool:
        low = cells.subbands[:, 0]
        flat = (np.ptp(low, axis=(1, 2)) <= 1e-5 * np.abs(low[:, 0, 0])).all()
        return bool(cells.valid.mean() < LEAST_VALID or (flat and not lone))

    def has_data(self, window: Window) -> bool:
        """Whether any of it is valid, once it is moved back to the start of a cell."""
        x, y = (start // self.cell * self.cell for start in window[:2])
        return bool(self._reader.read(Window(x, y, *window[2:]).overlap(self._profile.window)).valid.any())

    def _described(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        edges = edges_of(patches) if self._encoder.with_edges else np.empty((len(patches), 0))
        return *self._encoder.encode(patches), edges

    def encode(
        self, columns: list[int], rows: list[int], block: Block | None = None, lone: bool = False
    ) -> Patches | None:
        """The patches that start at these columns and rows, less the empty ones. A `lone` patch may be flat."""
        span = self._span(columns, rows)
        side = self._patch // self.cell
        cells = padded(self._reader.read(span, block), side)
        windows = []
        subbands = []
        for y, x in product(rows, columns):
            top, left = (y - span.y) // self.cell, (x - span.x) // self.cell
            patch = FeatureGrid(*(array[..., top : top + side, left : left + side] for array in cells))
            if not self._is_empty(patch, lone):
                windows.append(Window(x, y, self._patch, self._patch).overlap(span))
                subbands.append(patch.subbands)
        if not windows:
            return None
        count = max(SAMPLES_AT_ONCE // subbands[0].size, 1)  # overlapping patches are many times their block
        parts = [self._described(np.stack(subbands[at : at + count])) for at in range(0, len(windows), count)]
        codes, descriptors, edges = map(np.concatenate, zip(*parts))
        return Patches(
            windows=np.array(windows),
            footprints=np.empty(0),
            codes=codes,
            descriptors=descriptors,
            edges=edges,
            size=self._patch,
        )

    def all(self, threads: int) -> Iterator[tuple[float, Patches | None]]:
        """Every patch of the raster with its footprint, and the share that is done."""
        profile = self._profile
        patch = self._patch
        side = block_side(profile, patch, self._encoder.patches_at_once * (1 - self._overlap) ** 2)
        groups = []
        for length in (profile.width, profile.height):
            found = starts(0, length, patch, self.cell, overlap=self._overlap)
            groups.append([[s for s in found if s // side == group] for group in range(found[-1] // side + 1)])
        blocks = [(columns, rows) for rows in groups[1] for columns in groups[0] if columns and rows]
        lone = max(profile.width, profile.height) < patch * 5 // 4
        fetched = ((*block, self._reader.fetch(self._span(*block)), lone) for block in blocks)
        if len(blocks) == 1:  # threads would cost a small chip more than they save
            results: Iterator[Patches | None] = (self.encode(*item) for item in fetched)
        else:
            results = ordered_map(lambda item: self.encode(*item), fetched, threads)
        for done, patches in enumerate(results, 1):
            yield done / len(blocks), patches and patches._replace(footprints=footprints(profile, patches.windows))
