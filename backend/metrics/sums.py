"""Sums over the valid samples of a plane, in one pass and without copies in float64.

Each column has a sum of its own. So the loops become vector code, and add up in the same order on every machine.
"""

from __future__ import annotations

import numpy as np

from ..jit import kernel, plain, unsigned


@kernel
def _error_sums(source: np.ndarray, decoded: np.ndarray, valid: np.ndarray) -> np.ndarray:
    width = source.shape[1]
    totals = np.zeros(width)
    squares = np.zeros(width)
    largest = np.zeros(width)
    for y in range(len(source)):
        for x in range(width):
            difference = np.float64(decoded[y, x]) - np.float64(source[y, x])
            gap = difference if valid[y, x] else 0.0
            totals[x] += gap
            squares[x] += gap * gap
            largest[x] = max(largest[x], abs(gap))
    sums = np.zeros(3)
    for x in range(width):
        sums[0] += totals[x]
        sums[1] += squares[x]
        sums[2] = max(sums[2], largest[x])
    return sums


def error_sums(source: np.ndarray, decoded: np.ndarray, valid: np.ndarray) -> tuple[float, float, float, float]:
    """Of decoded − source, which are of one type: the count, the sum, the sum of squares and the largest magnitude."""
    count = int(np.count_nonzero(valid))
    if not count:
        return 0, 0, 0, 0
    total, squares, largest = _error_sums(plain(source), plain(decoded), plain(valid))
    return count, total, squares, np.nan if np.isnan(squares) else largest


@kernel
def _cell_means(plane: np.ndarray, valid: np.ndarray, zoom: int) -> np.ndarray:
    height, width = plane.shape
    cells = -(-plane.shape[1] // zoom)
    means = np.empty((-(-height // zoom), cells))
    for row in range(len(means)):
        totals = np.zeros(cells * zoom)
        counts = np.zeros(cells * zoom)
        for y in range(row * zoom, min(row * zoom + zoom, height)):
            for x in range(width):
                value = np.float64(plane[unsigned(y), x])
                is_valid = valid[unsigned(y), x]
                totals[x] += value if is_valid else 0.0
                counts[x] += is_valid
        for cell in range(cells):
            total = 0.0
            count = 0.0
            for x in range(cell * zoom, cell * zoom + zoom):
                total = total + totals[unsigned(x)]
                count = count + counts[unsigned(x)]
            means[row, cell] = total / count
    return means


def cell_means(plane: np.ndarray, valid: np.ndarray, zoom: int) -> np.ndarray:
    """The mean of each `zoom` × `zoom` samples; NaN where none is valid."""
    return _cell_means(plain(plane), plain(valid), zoom)
