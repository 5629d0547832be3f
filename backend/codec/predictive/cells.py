"""Copies in the predictive codec. Samples that copy each other are a cell, of which only the first is coded."""

from __future__ import annotations

import numpy as np

from ...jit import kernel

UNKNOWN = -1
CLAIMED = -2


@kernel
def find_cells(copies: np.ndarray) -> np.ndarray:
    """For each sample, the flat index of the one that its chain of copies starts from."""
    _, height, width = copies.shape
    cells = np.empty((height, width), np.uint32)
    for y in range(height):
        for x in range(width):
            if copies[0, y, x]:
                cells[y, x] = cells[y, x - 1]
            else:
                cells[y, x] = cells[y - 1, x] if copies[1, y, x] else y * width + x
    return cells


@kernel
def claim(cells: np.ndarray, known: np.ndarray, live: np.ndarray) -> None:
    """Leave `live` True only for a subband's first sample of each cell that is not `known`."""
    for y in range(cells.shape[0]):
        for x in range(cells.shape[1]):
            if live[y, x] and known[cells[y, x]] == UNKNOWN:
                known[cells[y, x]] = CLAIMED
            else:
                live[y, x] = False


def share(cells: np.ndarray, known: np.ndarray, coded: np.ndarray, samples: np.ndarray) -> None:
    """Note the `coded` ones of a subband's `samples`, and give the others their cell's value if that is known."""
    known[cells[coded]] = samples[coded]
    values = known[cells]
    np.copyto(samples, values, where=values >= 0)
