"""A first read of the whole raster: its range, a sample of its pixels, and how hard each tile is to code."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..codec.grids import find_groups
from ..parallel import Progress, no_progress, ordered_map
from ..raster.block import Block, Raster, valid_samples
from ..raster.grid import TileGrid, Window
from ..raster.profile import Profile
from ..transforms.histogram import BINS_AN_OCTAVE, CoefficientHistogram
from .sample import BandSample, band_samples, border_runs, draw, joined

# From a tile's planes and their valid samples to those that the lossy codec gets.
ToCoded = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class TileFacts(NamedTuple):
    """What one tile adds to a `Survey`, whose properties of the same names gather these."""

    low: np.ndarray  # by plane, over valid samples; above `high` if there are none
    high: np.ndarray
    valid: np.ndarray
    least_positive: np.ndarray  # if that is not `low`, only where it is asked for; else infinite
    drawn: Block
    plain: Block  # `drawn`, but with the nearest pixels as neighbours even in an enlarged band
    border: Block
    histogram: CoefficientHistogram | None
    repeats: float  # how many of the samples in the histogram repeat another on a true grid


def _histogram(planes: np.ndarray, valid: np.ndarray) -> tuple[CoefficientHistogram, float]:
    """Of each band on its true grid; and the valid samples that those leave out."""
    groups = find_groups(planes)
    if not any(group.grid for group in groups):
        return CoefficientHistogram.of_patches(planes, valid), 0
    parts = [(grid.reduce(planes[n]), grid.highest(valid[n])) if grid else (planes[n], valid[n]) for n, grid in groups]
    each = CoefficientHistogram.stack([CoefficientHistogram.of_patches(*part) for part in parts])
    magnitudes = each.magnitudes[each.magnitudes[:, -1].argmax()]
    bins = magnitudes.searchsorted(each.magnitudes.ravel() / 2 ** (0.5 / BINS_AN_OCTAVE))
    counts = np.bincount(bins, each.counts.ravel(), len(magnitudes))
    return CoefficientHistogram(magnitudes, counts), int(valid.sum()) - sum(int(part[1].sum()) for part in parts)


def _facts(profile: Profile, block: Block, window: Window, to_coded: ToCoded | None, positive: list[int]) -> TileFacts:
    valid = valid_samples(profile, block)
    low, high, count, least = np.full((4, profile.planes), np.inf)
    for plane, (samples, where) in enumerate(zip(block.planes, valid)):
        values = samples if where.all() else samples[where]
        low[plane], high[plane] = (values.min(), values.max()) if values.size else (np.inf, -np.inf)
        count[plane] = values.size
        if low[plane] > 0 or (plane in positive and high[plane] > 0):
            least[plane] = low[plane] if low[plane] > 0 else values[values > 0].min()
    histogram, repeats = _histogram(*to_coded(block.planes, valid)) if to_coded else (None, 0)
    drawn, plain = draw(profile, block, window)
    return TileFacts(
        low=low,
        high=high,
        valid=count,
        least_positive=least,
        drawn=drawn,
        plain=plain,
        border=border_runs(profile, block, window),
        histogram=histogram,
        repeats=repeats,
    )


@dataclass(frozen=True)
class Survey:
    """What the tiles that were read have shown. Arrays are by plane, over the samples that `profile` makes valid."""

    raster: Raster
    profile: Profile
    grid: TileGrid
    threads: int = 1
    tiles: dict[int, TileFacts] = field(default_factory=dict)
    # Why bands have to be exact, which the profile has no words for.
    digits: tuple[int, ...] = ()  # those that are the digits of one number
    with_unlisted_codes: tuple[int, ...] = ()  # those with fill codes that cannot be listed as fill

    def read(
        self,
        tiles: Iterable[int],
        to_coded: ToCoded | None = None,
        positive: Iterable[int] = (),
        progress: Progress = no_progress,
    ) -> Survey:
        """With these tiles read anew. Histograms need `to_coded`, and `least_positive` the planes in `positive`."""
        wanted = list(tiles)
        planes = list(positive)
        found = dict(self.tiles)

        def read_tile(item: tuple[int, Block]) -> tuple[int, TileFacts]:
            tile, block = item
            return tile, _facts(self.profile, block, self.grid.window(tile), to_coded=to_coded, positive=planes)

        blocks = self.raster.read_tiles(self.grid, wanted)
        is_light = len(wanted) <= 1 and not to_coded  # threads would cost a small chip more than its survey
        results = map(read_tile, blocks) if is_light else ordered_map(read_tile, blocks, self.threads)
        for done, (tile, facts) in enumerate(results, 1):
            found[tile] = facts
            progress(done / len(wanted), "Reading")
        return replace(self, tiles=dict(sorted(found.items())))

    def tiles_spanning(self, values: dict[int, list[float]]) -> list[int]:
        """Those in which some plane may hold one of its `values`."""
        planes = [plane for plane, own in values.items() for _ in own]
        flat = np.array([value for own in values.values() for value in own])
        return [n for n, tile in self.tiles.items() if ((tile.low[planes] <= flat) & (flat <= tile.high[planes])).any()]

    @cached_property
    def low(self) -> np.ndarray:
        """The least valid value of each plane; infinite if it has none."""
        return np.min([tile.low for tile in self.tiles.values()], 0)

    @cached_property
    def high(self) -> np.ndarray:
        """The greatest valid value of each plane; minus infinity if it has none."""
        return np.max([tile.high for tile in self.tiles.values()], 0)

    @cached_property
    def valid(self) -> np.ndarray:
        """The number of valid samples in each plane."""
        return np.sum([tile.valid for tile in self.tiles.values()], 0)

    @cached_property
    def least_positive(self) -> np.ndarray:
        """Of each plane. In one that also has values up to 0, it is only right if `read` was asked for it."""
        return np.min([tile.least_positive for tile in self.tiles.values()], 0)

    @cached_property
    def samples(self) -> list[BandSample]:
        """For each plane, the pixels that were drawn from all tiles."""
        return band_samples(self.profile, joined([tile.drawn for tile in self.tiles.values()]))

    @cached_property
    def border(self) -> Block:
        """One pixel of each long run of equal pixels on the raster's border, as a block of one row."""
        return joined([tile.border for tile in self.tiles.values()])

    @property
    def histograms(self) -> CoefficientHistogram:
        """One row for each tile."""
        return CoefficientHistogram.stack([tile.histogram for tile in self.tiles.values() if tile.histogram])

    @property
    def repeated_share(self) -> float:
        """Of the valid samples, by the last reading with histograms."""
        return sum(tile.repeats for tile in self.tiles.values()) / max(float(self.valid.sum()), 1)

    @property
    def measured(self) -> list[int]:
        """The planes that hold measurements; all, if none does."""
        bands = self.profile.bands
        planes = [n for n in range(self.profile.planes) if bands[n // self.profile.planes_a_band].kind != "classes"]
        return planes if self.valid[planes].any() else list(range(self.profile.planes))

    @property
    def peak(self) -> float:
        """The range of the measurements, which a PSNR is relative to."""
        return max(float(self.high[self.measured].max() - self.low[self.measured].min()), 0.0)
