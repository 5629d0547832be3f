"""PNG's filters: each byte less a prediction from the left, from above, their mean, or Paeth's choice."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed


@inline
def _prediction(kind: int, row: np.ndarray, above: np.ndarray, x: int, step: int) -> int:
    left = signed(row[x - step]) if x >= step else 0
    up = signed(above[x])
    if kind < 3:
        return 0 if kind == 0 else left if kind == 1 else up
    if kind == 3:
        return (left + up) >> 1
    corner = signed(above[x - step]) if x >= step else 0
    to_left = abs(up - corner)
    to_up = abs(left - corner)
    to_corner = abs(left + up - 2 * corner)
    if to_left <= to_up and to_left <= to_corner:
        return left
    return up if to_up <= to_corner else corner


@kernel
def unfilter(rows: np.ndarray, types: np.ndarray, above: np.ndarray, step: int) -> None:
    """In place. `above` is the plain row before the first."""
    for y in range(len(rows)):
        row = rows[y]
        for x in range(len(row)):
            row[x] = (row[x] + _prediction(types[y], row, above, x, step)) & 255
        above = row


@kernel
def apply_filters(rows: np.ndarray, types: np.ndarray, above: np.ndarray, step: int) -> np.ndarray:
    """The filtered rows, each after its type."""
    filtered = np.empty((len(rows), rows.shape[1] + 1), np.uint8)
    for y in range(len(rows)):
        row = rows[y]
        filtered[y, 0] = types[y]
        for x in range(len(row)):
            filtered[y, x + 1] = (row[x] - _prediction(types[y], row, above, x, step)) & 255
        above = row
    return filtered
