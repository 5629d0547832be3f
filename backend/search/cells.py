"""The similarity of everything in a catalog, source by source, as cells on the ground."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely

from .catalog import Run
from .ranking import Ranking

UNIT_SQUARE = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])  # the corners of a footprint, as column and row


class SimilarityGrid(NamedTuple):
    """Rectangles of one source, each with its similarity from 0 to 1."""

    source: int
    boxes: np.ndarray  # (n, 4): left, top, right and bottom in the source's pixels
    corners: np.ndarray  # (n, 4, 2): in longitude and latitude, in the order of UNIT_SQUARE
    values: np.ndarray  # (n,)

    def only(self, kept: np.ndarray) -> SimilarityGrid:
        """The cells that a mask or an array of indices picks."""
        return SimilarityGrid(self.source, self.boxes[kept], self.corners[kept], self.values[kept])

    def on_ground(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where pixel positions (n, 2) lie, each by bilinear interpolation in the cell of its row."""
        boxes = self.boxes[rows]
        corners = self.corners[rows]
        shares = (points - boxes[:, :2]) / (boxes[:, 2:] - boxes[:, :2])
        weights = np.where(UNIT_SQUARE, shares[:, None], 1 - shares[:, None]).prod(2)
        return corners[:, 0] + np.einsum("nc,ncd->nd", weights, corners - corners[:, :1])


def _pixel_corners(boxes: np.ndarray) -> np.ndarray:
    return np.where(UNIT_SQUARE, boxes[:, None, 2:], boxes[:, None, :2]).astype(np.float64)


def _averaged(patches: SimilarityGrid) -> SimilarityGrid:
    """Overlapping patches are cut along all their edges, and each piece gets the mean of those that cover it."""
    boxes = patches.boxes
    columns, rows = np.unique(boxes[:, ::2]), np.unique(boxes[:, 1::2])
    left, right = np.searchsorted(columns, boxes[:, ::2].T)
    top, bottom = np.searchsorted(rows, boxes[:, 1::2].T)
    shape = len(rows), len(columns)
    sums = np.zeros(shape, np.float32)
    counts = np.zeros(shape, np.int16)
    owners = np.zeros(shape, np.int32)
    for down, across in np.ndindex((bottom - top).max(), (right - left).max()):
        own = np.flatnonzero((top + down < bottom) & (left + across < right))
        at = top[own] + down, left[own] + across
        np.add.at(sums, at, patches.values[own])
        np.add.at(counts, at, 1)
        owners[at] = own
    y, x = np.nonzero(counts)
    pieces = np.column_stack([columns[x], rows[y], columns[x + 1], rows[y + 1]])
    corners = [patches.on_ground(owners[y, x], points) for points in _pixel_corners(pieces).swapaxes(0, 1)]
    return SimilarityGrid(patches.source, pieces, np.stack(corners, 1), sums[y, x] / counts[y, x])


class SimilarityMap:
    """The similarity of every patch that a ranking allows. `unplaced` fills as `cells` is drawn."""

    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking
        self.unplaced: set[int] = set()  # the sources that have no place on Earth
        runs = ranking.table.runs
        # One image without georeferencing is mapped where QGIS draws it.
        self.in_pixels = len(runs) == 1 and not ranking.catalog.has_footprints(runs[0])
        self.crs = "" if self.in_pixels else "EPSG:4326"

    def _patches(self, run: Run, progress: Callable[[int], None]) -> Iterator[SimilarityGrid]:
        allowed = self._ranking.allowed
        for numbers, windows, shapes, descriptors in self._ranking.catalog.patches_of(run):
            progress(int(numbers[-1]) - run.first)
            boxes = np.column_stack([windows[:, :2], windows[:, :2] + windows[:, 2:]])
            kept = self.in_pixels | (shapely.get_num_coordinates(shapes) == 5)
            if not kept.any():
                self.unplaced.add(run.source)
            if allowed is not None:
                kept &= allowed[np.searchsorted(allowed, numbers).clip(max=len(allowed) - 1)] == numbers
            if self.in_pixels:
                corners = _pixel_corners(boxes[kept]) * [1, -1]
            else:
                corners = shapely.get_coordinates(shapes[kept]).reshape(-1, 5, 2)[:, :4]
            values = self._ranking.similarity(descriptors[kept]).clip(0, 1)
            yield SimilarityGrid(run.source, boxes[kept], corners, values)

    def cells(self, progress: Callable[[float], None]) -> Iterator[SimilarityGrid]:
        """For each source that has some. They do not overlap within it."""
        table = self._ranking.table
        allowed = self._ranking.allowed
        done = 0

        def report(count: int) -> None:
            progress((done + count) / len(table))

        for run in table.runs:
            if allowed is None or np.diff(np.searchsorted(allowed, [run.first, run.first + run.patches]))[0]:
                parts = list(self._patches(run, report))
                if any(len(part.values) for part in parts):
                    _, boxes, corners, values = zip(*parts)
                    yield _averaged(SimilarityGrid(run.source, *map(np.concatenate, (boxes, corners, values))))
            done += run.patches
