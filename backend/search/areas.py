"""The cells of a similarity map that reach a threshold, joined into polygons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from rasterio import features

from .cells import SimilarityGrid

VERTEX_SPACING = 256  # pixels; a straight edge in a raster's CRS is a curve in longitude and latitude


class Areas(NamedTuple):
    """Polygons on the map, each with the id of its source, and its highest and its mean similarity."""

    shapes: np.ndarray
    sources: np.ndarray
    best: np.ndarray  # similarity
    mean: np.ndarray


def areas_above(cells: SimilarityGrid, threshold: float) -> Areas:
    """Cells that share an edge make one polygon."""
    from scipy import ndimage

    cells = cells.only(cells.values >= threshold)
    if len(cells.values) == 0:
        return Areas(np.empty(0, object), np.empty(0, np.int64), np.empty(0), np.empty(0))
    columns, rows = np.unique(cells.boxes[:, ::2]), np.unique(cells.boxes[:, 1::2])
    x, y = np.searchsorted(columns, cells.boxes[:, 0]), np.searchsorted(rows, cells.boxes[:, 1])
    owners = np.full((len(rows) + 1, len(columns) + 1), -1, np.int32)  # with a margin all round
    owners[y + 1, x + 1] = np.arange(len(x))
    labels, count = ndimage.label(owners[1:, 1:] >= 0)

    def in_pixels(points: np.ndarray) -> np.ndarray:
        return np.column_stack([columns[points[:, 0].astype(int)], rows[points[:, 1].astype(int)]]).astype(np.float64)

    def on_ground(points: np.ndarray) -> np.ndarray:
        """By one of the up to four cells that touch each point."""
        across, down = (
            [np.searchsorted(edges, values, side) for side in ("left", "right")]
            for edges, values in zip((columns, rows), points.T)
        )
        return cells.on_ground(np.max([owners[row, column] for row in down for column in across], 0), points)

    shapes = np.empty(count, object)
    for shape, label in features.shapes(labels, labels > 0):
        shapes[int(label) - 1] = shapely.geometry.shape(shape)
    shapes = shapely.transform(shapely.segmentize(shapely.transform(shapes, in_pixels), VERTEX_SPACING), on_ground)
    own = labels[y, x] - 1
    sizes = (cells.boxes[:, 2:] - cells.boxes[:, :2]).prod(1)
    best = np.zeros(count)
    np.maximum.at(best, own, cells.values)
    mean = np.bincount(own, sizes * cells.values) / np.bincount(own, sizes)
    return Areas(shapes, np.full(count, cells.source), best, mean)
