"""A first read of the whole raster: its range, its classes, and how hard each tile is to code."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..parallel import Progress, ordered_map
from ..raster.block import Block, Raster, valid_samples
from ..raster.grid import TileGrid
from ..raster.profile import Profile
from ..transforms.histogram import CoefficientHistogram

CLASS_LIMIT = 32  # an unlabelled band with more values than this is not taken for classes


@dataclass(frozen=True)
class Survey:
    low: np.ndarray  # by plane, over valid samples; above `high` if there are none
    high: np.ndarray
    valid: np.ndarray  # samples, by plane
    looks_like_classes: bool
    histograms: CoefficientHistogram | None  # one row for each tile

    @property
    def peak(self) -> float:
        return max(float(self.high.max() - self.low.min()), 0.0)


def _one_tile(
    profile: Profile, block: Block, histograms: bool
) -> tuple[np.ndarray, set[int], int, CoefficientHistogram | None]:
    valid, facts = valid_samples(profile, block), np.empty((3, profile.planes))
    for plane, (samples, where) in enumerate(zip(block.planes, valid)):
        values = samples if where.all() else samples[where]
        facts[:, plane] = (values.min(), values.max(), values.size) if values.size else (np.inf, -np.inf, 0)
    classes, repeats = set(range(CLASS_LIMIT + 1)), 0
    if profile.planes == 1 and "int" in profile.type:
        values = block.planes[valid]
        if len(np.unique(values[::97])) <= CLASS_LIMIT:
            classes = set(np.unique(values)[: CLASS_LIMIT + 1].tolist())
            repeats = int((values[1:] == values[:-1]).sum())
    return facts, classes, repeats, CoefficientHistogram.of(block.planes, valid, 128) if histograms else None


def survey(raster: Raster, grid: TileGrid, histograms: bool, threads: int, progress: Progress) -> Survey:
    profile, repeats = raster.profile, 0
    low, high, valid = np.full(profile.planes, np.inf), np.full(profile.planes, -np.inf), np.zeros(profile.planes)
    classes: set[int] = set()
    found: dict[int, CoefficientHistogram] = {}
    tiles = raster.read_tiles(grid, range(len(grid)))
    results = ordered_map(lambda item: (item[0], *_one_tile(profile, item[1], histograms)), tiles, threads)
    for done, (tile, facts, values, repeated, texture) in enumerate(results, 1):
        low, high, valid = np.minimum(low, facts[0]), np.maximum(high, facts[1]), valid + facts[2]
        repeats += repeated
        if len(classes) <= CLASS_LIMIT:
            classes |= values
        if texture:
            found[tile] = texture
        progress(done / len(grid), "Reading")
    patchy = len(classes) <= CLASS_LIMIT and repeats > 0.5 * valid[0]
    return Survey(
        low, high, valid, patchy, CoefficientHistogram.stack([found[tile] for tile in sorted(found)]) if found else None
    )


def sampled_peak(raster: Raster) -> float:
    """The range of the valid samples in a few tiles spread over the raster."""
    grid = TileGrid(raster.profile.width, raster.profile.height, 512 if raster.profile.planes <= 16 else 128)
    tiles = np.unique(np.linspace(0, len(grid) - 1, 5).round().astype(int)).tolist()
    facts = np.array([_one_tile(raster.profile, block, False)[0] for _, block in raster.read_tiles(grid, tiles)])
    return max(float(facts[:, 1].max() - facts[:, 0].min()), 0.0)
