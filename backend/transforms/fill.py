"""Fills invalid samples with a smooth continuation of the valid ones, which costs few bits and leaves no fringe."""

from __future__ import annotations

import numpy as np

from ..jit import kernel


@kernel
def _halve(image: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = (image.shape[0] + 1) // 2, (image.shape[1] + 1) // 2
    sums, counts = np.zeros(shape), np.zeros(shape)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            if valid[y, x]:
                sums[y >> 1, x >> 1] += image[y, x]
                counts[y >> 1, x >> 1] += 1
    return sums / np.maximum(counts, 1.0), counts > 0


@kernel
def _spread(image: np.ndarray, valid: np.ndarray, coarse: np.ndarray) -> None:
    """Start from the coarser image, then relax towards the mean of the neighbours."""
    height, width = image.shape
    for sweep in range(4):
        for y in range(height):
            above, row, below = image[max(y - 1, 0)], image[y], image[min(y + 1, height - 1)]
            for x in range(width):
                if valid[y, x]:
                    continue
                if sweep == 0:
                    row[x] = coarse[y >> 1, x >> 1]
                else:
                    row[x] = (above[x] + below[x] + row[max(x - 1, 0)] + row[min(x + 1, width - 1)]) / 4


def fill(image: np.ndarray, valid: np.ndarray) -> None:
    """In place, on one contiguous float64 band."""
    if not valid.any():
        image[:] = 0
    elif not valid.all():
        coarse, known = _halve(image, valid)
        fill(coarse, known)
        _spread(image, valid, coarse)
