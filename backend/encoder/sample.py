"""Pixels drawn from all over a raster with their neighbours, from which its bands are understood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..codec.grids import find_grid
from ..raster.block import Block, valid_samples
from ..raster.grid import Window
from ..raster.profile import Profile

FAR = 9  # pixels; beyond the repeats that nearest-neighbour resampling usually makes
OFFSETS = np.array([(0, 0), (0, 1), (1, 0), (0, FAR), (FAR, 0)])  # rows and columns
NEAR_ROWS, FAR_ROWS = slice(1, 3), slice(3, 5)


def sample_size(profile: Profile) -> int:
    """Pixels, for the whole raster. Drawing them should cost a small part of encoding it."""
    pixels = profile.width * profile.height
    wanted = max(
        min((1 << 16) // profile.planes, 1 << 14, pixels // 4), min(pixels // 512, (1 << 19) // profile.planes), 1024
    )
    return min(wanted, pixels)


def _with_neighbours(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Flat indices, with a row for each of OFFSETS."""
    axes = []
    for start, offsets, length in zip((rows, columns), OFFSETS.T[:, :, None], shape):
        axes.append(np.where(start + offsets < length, start + offsets, start - offsets).clip(0, length - 1))
    return axes[0] * shape[1] + axes[1]


@np.errstate(all="ignore")
def _is_landscape(cells: np.ndarray) -> bool:
    """Many values that resemble their neighbours', and yet are noisy. Blocks of codes or of serial numbers are not."""
    distinct, ranks = np.unique(cells, return_inverse=True)
    if len(distinct) <= 32 or min(cells.shape) < 3:
        return False
    ranks = ranks.reshape(cells.shape)
    steps = [np.diff(ranks, axis=axis) for axis in range(2)]
    is_smooth = all(np.abs(own).mean() < 0.8 * np.abs(ranks - np.median(ranks)).mean() for own in steps)
    return is_smooth and all(min(np.mean(own > 0), np.mean(own < 0)) > 0.1 for own in steps)


def draw(profile: Profile, block: Block, window: Window) -> tuple[Block, Block]:
    """A tile's share of the sample twice, as blocks with a row for each of OFFSETS and a column for each pixel.

    In the first, an enlarged landscape has the neighbours on its true grid, or its cells would pass for patches of
    classes. In the second, all bands have the same neighbours.
    """
    height, width = window.shape
    generator = np.random.default_rng([window.x, window.y])
    share = sample_size(profile) * height * width / (profile.width * profile.height)
    count = min(int(share + generator.random()), height * width)
    places = ((np.arange(count) + generator.random(count)) * (height * width / max(count, 1))).astype(np.intp)
    rows, columns = np.divmod(places, width)
    flat_places = _with_neighbours(rows, columns, window.shape)
    drawn = Block(*(array.reshape(len(array), height * width).take(flat_places, axis=1) for array in block))
    plain = drawn
    for plane, samples in enumerate(block.planes):
        grid = find_grid(samples)
        if not grid:
            continue
        cells = grid.reduce(samples)
        if _is_landscape(cells):
            own_rows, own_columns = (lines.cumsum()[start] - 1 for lines, start in zip(grid, (rows, columns)))
            if drawn is plain:
                drawn = plain._replace(planes=plain.planes.copy())
            drawn.planes[plane] = cells.take(_with_neighbours(own_rows, own_columns, grid.shape))
    return drawn, plain


def border_runs(profile: Profile, block: Block, window: Window) -> Block:
    """One pixel of each long run of equal pixels on the raster's border, as a block of one row."""
    edges: list[tuple[Any, bool]] = [
        (np.s_[:, 0], window.y == 0),
        (np.s_[:, -1], window.y + window.height == profile.height),
        (np.s_[:, :, 0], window.x == 0),
        (np.s_[:, :, -1], window.x + window.width == profile.width),
    ]
    lines = [line for line, is_on_border in edges if is_on_border]
    found = [block.crop(slice(1), slice(0))]
    for line in lines:
        pixels = Block(block.planes[line][:, None], block.masks[line][:, None])
        values = pixels.planes[:, 0]
        changes = ((values[:, 1:] != values[:, :-1]) & (values[:, 1:] == values[:, 1:])).any(0)  # NaN is no change
        starts = np.flatnonzero(np.concatenate([[True], changes, [True]]))
        long_starts = starts[:-1][np.diff(starts) >= 32]
        found.append(Block(*(array[:, :, long_starts] for array in pixels)))
    return joined(found)


def joined(blocks: list[Block]) -> Block:
    """Side by side, along their columns."""
    return Block(*(np.concatenate(arrays, axis=2) for arrays in zip(*blocks)))


@dataclass(frozen=True)
class BandSample:
    """Both arrays have a row for each of OFFSETS, and a column for each drawn pixel that is valid."""

    values: np.ndarray
    valid: np.ndarray
    drawn: int  # pixels, valid or not

    @cached_property
    def ordered(self) -> np.ndarray:
        """The drawn pixels' own values, sorted, as float64."""
        return np.sort(self.values[0].astype(np.float64))

    @cached_property
    def distinct(self) -> np.ndarray:
        """`ordered` without repeats."""
        return np.concatenate([self.ordered[:1], self.ordered[1:][self.ordered[1:] > self.ordered[:-1]]])

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds integers, in whatever type."""
        return self.values.dtype.kind != "f" or bool((self.distinct == np.rint(self.distinct)).all())

    @cached_property
    def flat(self) -> np.ndarray:
        """The values of the pixels that equal both of their nearest neighbours."""
        return self.values[0][(self.values[NEAR_ROWS] == self.values[0]).all(0)]

    def quantile(self, share: float) -> float:
        """The drawn value whose rank is nearest to `share`, from 0 to 1. An empty sample gives 0."""
        return float(self.ordered[round(share * (len(self.ordered) - 1))]) if len(self.ordered) else 0.0

    @cached_property
    def spread(self) -> float:
        """The standard deviation that a normal distribution with the same 5th and 95th percentiles has."""
        usual = (self.quantile(0.95) - self.quantile(0.05)) / 3.29
        return usual or (float(self.ordered.std()) if len(self.ordered) else 0.0)

    def pairs(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The values of the drawn pixels and of their valid neighbours in `rows`."""
        valid = self.valid[rows]
        return np.broadcast_to(self.values[0], valid.shape)[valid], self.values[rows][valid]

    def logarithm(self) -> BandSample:
        """Of the positive values."""
        valid = self.valid & (self.values > 0)
        logs = np.log(np.where(valid, self.values, 1).astype(np.float64))
        return BandSample(logs[:, valid[0]], valid[:, valid[0]], self.drawn)


def band_samples(profile: Profile, drawn: Block) -> list[BandSample]:
    """One for each plane."""
    samples = []
    for values, valid in zip(drawn.planes, valid_samples(profile, drawn)):
        kept = slice(None) if valid[0].all() else valid[0]
        samples.append(BandSample(values[:, kept], valid[:, kept], values.shape[1]))
    return samples
