"""The true grid of bands that were enlarged by repeating rows and columns, at any factor and offset."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...definitions.errors import ArchiveError
from ..entropy.adaptive import AdaptiveIntCoder
from ..entropy.ans import Stream

GROUP_LIMIT = 8
WORTHWHILE = 0.9  # a grid has to leave at most this share of a band's detail
LONGEST_PERIOD = 64


class TrueGrid(NamedTuple):
    """Both are bool, and True for the lines that are kept. Each of the others repeats the one before."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns that are kept."""
        return int(self.rows.sum()), int(self.columns.sum())

    @property
    def share(self) -> float:
        """Of the pixels that are kept."""
        return float(self.rows.mean() * self.columns.mean())

    @property
    def octaves(self) -> int:
        """How often both sides are at least halved."""
        return min(len(lines) // kept for lines, kept in zip(self, self.shape)).bit_length() - 1

    @property
    def runs(self) -> list[np.ndarray]:
        """The heights and the widths of the cells."""
        return [np.diff(np.flatnonzero(lines), append=len(lines)) for lines in self]

    @property
    def is_even(self) -> bool:
        """Whether nearly all cells are of one size, as after resampling, and unlike the shapes of a drawing."""
        return all(len(own) >= 8 and np.mean(np.abs(own - np.median(own)) <= 1) > 0.7 for own in self.runs)

    def union(self, other: TrueGrid) -> TrueGrid:
        """The grid that keeps every line that either keeps."""
        return TrueGrid(self.rows | other.rows, self.columns | other.columns)

    def reduce(self, image: np.ndarray) -> np.ndarray:
        """The first sample of each cell, from (…, height, width)."""
        return image.compress(self.rows, -2).compress(self.columns, -1)

    def highest(self, image: np.ndarray) -> np.ndarray:
        """Of each cell. For a bool image, whether it has any True."""
        rows, columns = map(np.flatnonzero, self)
        return np.maximum.reduceat(np.maximum.reduceat(image, rows, -2), columns, -1)

    def enlarge(self, image: np.ndarray, level: int = 0, own_level: int = 0) -> np.ndarray:
        """Every 2**`level`-th pixel, from an image that has every 2**`own_level`-th cell."""
        rows, columns = ((lines.cumsum()[:: 1 << level] - 1) >> own_level for lines in self)
        return image.take(columns, -1).take(rows, -2)


class Group(NamedTuple):
    """Bands that share a true grid. Without one, they are coded as they are."""

    bands: list[int]
    grid: TrueGrid | None


def _kept_share(changes: np.ndarray, lines: np.ndarray, axis: int) -> float:
    """Of the changes along lines, those in the `lines` that are kept. The others recur in repeats."""
    if not changes.any():
        return float(lines.mean())
    return float(np.count_nonzero(changes.compress(lines, axis)) / np.count_nonzero(changes))


def find_grid(plane: np.ndarray) -> TrueGrid | None:
    """None unless repeats hold a fair part of the plane's detail. Those in flat areas cost nothing anyway."""
    bits = plane.view(f"u{plane.itemsize}")
    may_repeat_row = (bits[1:, ::16] == bits[:-1, ::16]).all(1)
    may_repeat_column = (bits[::16, 1:] == bits[::16, :-1]).all(0)
    if (1 - may_repeat_row.sum() / len(bits)) * (1 - may_repeat_column.sum() / bits.shape[1]) > WORTHWHILE:
        return None
    down = bits[1:] != bits[:-1]
    across = bits[:, 1:] != bits[:, :-1]
    grid = TrueGrid(np.r_[True, down.any(1)], np.r_[True, across.any(0)])
    detail = np.count_nonzero(down) + np.count_nonzero(across)
    if not detail:
        return None
    kept = _kept_share(across, grid.rows, 0) * _kept_share(down, grid.columns, 1)
    return grid if kept <= WORTHWHILE else None


def find_groups(planes: np.ndarray) -> list[Group]:
    """The bands, sorted by the grids that they share."""
    plain: list[int] = []
    groups: list[tuple[list[int], TrueGrid]] = []
    for band, plane in enumerate(planes):
        grid = find_grid(plane)
        if grid is None:
            plain.append(band)
            continue
        for number, (bands, shared) in enumerate(groups):
            both = shared.union(grid)
            if both.share * 0.8 <= min(shared.share, grid.share):
                groups[number] = [*bands, band], both
                break
        else:
            if len(groups) < GROUP_LIMIT - 1:
                groups.append(([band], grid))
            else:
                plain.append(band)
    found = [Group(bands, shared) for bands, shared in groups]
    return [Group(plain, None), *found] if plain else found


def _code_lines(stream: Stream, numbers: AdaptiveIntCoder, size: int, lines: np.ndarray | None) -> np.ndarray:
    """The lengths of the runs, each against the one that lies a period before it."""

    def changes(period: int) -> np.ndarray:
        return runs - np.r_[np.zeros(period, int), runs[:-period]][: len(runs)]

    runs = np.zeros(0, int)
    period = 1
    if lines is not None:
        runs = np.diff(np.flatnonzero(lines))
        period = min(range(1, LONGEST_PERIOD + 1), key=lambda period: np.count_nonzero(changes(period)))
    count = numbers.one(stream, len(runs))
    period = numbers.one(stream, period)
    if not (0 <= count < size and 0 < period <= LONGEST_PERIOD):
        raise ArchiveError("a true grid is out of range")
    runs = AdaptiveIntCoder().many(stream, count, None if lines is None else changes(period))
    runs = np.pad(runs, (0, -count % period)).reshape(-1, period).cumsum(0).ravel()[:count]
    if not ((runs > 0) & (runs < size)).all() or runs.sum() >= size:
        raise ArchiveError("a true grid is out of range")
    return np.isin(np.arange(size), np.r_[0, runs.cumsum()])


def code_grid(stream: Stream, shape: tuple[int, int], grid: TrueGrid | None) -> TrueGrid:
    """Write the `grid` of a tile of `shape`, or read it if None."""
    numbers = AdaptiveIntCoder()
    rows = _code_lines(stream, numbers, shape[0], grid.rows if grid else None)
    columns = _code_lines(stream, numbers, shape[1], grid.columns if grid else None)
    return TrueGrid(rows, columns)


def code_groups(stream: Stream, count: int, shape: tuple[int, int], planes: np.ndarray | None) -> list[Group]:
    """Find and write the groups of `count` planes, or read them."""
    found = [] if planes is None else find_groups(planes)
    grids = [group.grid for group in found if group.grid]
    numbers = AdaptiveIntCoder()
    members = np.zeros(count, np.int64)  # 0 for the bands that have no grid
    for number, group in enumerate((group for group in found if group.grid), 1):
        members[group.bands] = number
    total = numbers.one(stream, len(grids))
    if not 0 <= total < GROUP_LIMIT:
        raise ArchiveError("a tile has too many true grids")
    if total:
        members = AdaptiveIntCoder().many(stream, count, np.diff(members, prepend=0)).cumsum()
    if not 0 <= members.min() <= members.max() <= total:
        raise ArchiveError("a band's true grid is out of range")
    coded = [None, *(code_grid(stream, shape, grids[number] if grids else None) for number in range(total))]
    groups = [Group(np.flatnonzero(members == number).tolist(), grid) for number, grid in enumerate(coded)]
    return [group for group in groups if group.bands]
