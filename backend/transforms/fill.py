"""Fills invalid samples with a smooth continuation of the valid ones, which costs few bits and leaves no fringe."""

from __future__ import annotations

import numpy as np

from ..jit import kernel

TENSION = 0.3  # how soon a slope that runs into a hole levels out
SWEEPS = 12
OVERRELAXATION = 1.5
REACH = 2  # in pixels of the coarser image


@kernel
def _halve(image: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = (image.shape[0] + 1) // 2, (image.shape[1] + 1) // 2
    sums = np.zeros(shape)
    counts = np.zeros(shape)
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
            above = image[max(y - 1, 0)]
            row = image[y]
            below = image[min(y + 1, height - 1)]
            for x in range(width):
                if valid[y, x]:
                    continue
                if sweep == 0:
                    row[x] = coarse[y >> 1, x >> 1]
                else:
                    row[x] = (above[x] + below[x] + row[max(x - 1, 0)] + row[min(x + 1, width - 1)]) / 4


@kernel
def _bend(image: np.ndarray, places: np.ndarray) -> None:
    """Relax the flat `places` towards a thin plate under tension. Unlike a membrane, it meets slopes smoothly."""
    height, width = image.shape
    for _ in range(SWEEPS):
        for place in places:
            y, x = place // width, place % width
            above = image[max(y - 1, 0)]
            row = image[y]
            below = image[min(y + 1, height - 1)]
            left, right = max(x - 1, 0), min(x + 1, width - 1)
            near = above[x] + below[x] + row[left] + row[right]
            corners = above[left] + above[right] + below[left] + below[right]
            far = image[max(y - 2, 0), x] + image[min(y + 2, height - 1), x]
            far += row[max(x - 2, 0)] + row[min(x + 2, width - 1)]
            row[x] += OVERRELAXATION * (((8 + TENSION) * near - 2 * corners - far) / (20 + 4 * TENSION) - row[x])


def _near(known: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The pixels of an image of `shape` that are within REACH of what is `known` of the coarser one."""
    near = known.copy()
    for lines in (near, near.T) * REACH:
        lines[1:] |= lines[:-1]
        lines[:-1] |= lines[1:]
    return near.repeat(2, 1).repeat(2, 0)[: shape[0], : shape[1]]


def fill(image: np.ndarray, valid: np.ndarray, bent_levels: int = 0) -> None:
    """In place, on one contiguous float64 band. The finest `bent_levels` continue slopes as well as values."""
    if not valid.any():
        image[:] = 0
    elif not valid.all():
        coarse, known = _halve(image, valid)
        fill(coarse, known, max(bent_levels - 1, 0))
        _spread(image, valid, coarse)
        if bent_levels:
            _bend(image, np.flatnonzero(_near(known, image.shape) & ~valid))


def fill_for_coding(image: np.ndarray, valid: np.ndarray) -> None:
    """A kink at the edge of the data would leave a fringe of error on smooth rasters, such as elevations."""
    fill(image, valid, bent_levels=3)
