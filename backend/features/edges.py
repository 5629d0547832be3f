"""Where a patch's edges lie, and which way they run. That stays when crops, snow or light change its colours.

It is the structure tensor as a doubled angle, so an edge counts alike whichever side is brighter, over the local
contrast, so that a cloud's rim counts no more than a field's.
"""

from __future__ import annotations

from functools import cache

import numpy as np

GRID = 12  # samples a side
LENGTH = 2 * GRID * GRID
CONTRAST_REACH = 0.08  # of a side
# Correlations of two patches' edges. Those of unrelated patches have a standard deviation of 0.09.
CHANCE = 0.22
CERTAIN = 0.5
MOST_CREDIT = 0.9  # the share of a distance that a match can take away


@cache
def _smoothing(samples: int, side: int, reach: float) -> np.ndarray:
    """(samples, side): Gaussian weights around evenly spread places, with `reach` as a share of the side."""
    offsets = (np.arange(samples)[:, None] + 0.5) / samples - (np.arange(side) + 0.5) / side
    weights = np.exp(-0.5 * (offsets / reach) ** 2)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def edges_of(patches: np.ndarray) -> np.ndarray:
    """(n, LENGTH) of length one, or zero for a flat patch; from subbands (n, bands, 4, side, side)."""
    low = patches[:, :, 0]
    side = patches.shape[-1]
    near = _smoothing(side, side, CONTRAST_REACH)
    pool = _smoothing(GRID, side, 0.4 / GRID)
    with np.errstate(all="ignore"):  # fill of ±3e38 that is not tagged overflows
        down, across = np.gradient(low / np.ptp(low, axis=(2, 3), keepdims=True).clip(1e-30), axis=(2, 3))
        energy = (down**2 + across**2).sum(1, keepdims=True)
        field = np.stack([(across**2 - down**2).sum(1), 2 * (across * down).sum(1)], 1)
        field /= energy + near @ energy @ near.T + 1e-12
        pooled = pool @ field @ pool.T
    # Without the mean of each row and column, two fields that are merely ploughed alike do not match.
    pooled -= pooled.mean(2, keepdims=True)
    pooled -= pooled.mean(3, keepdims=True)
    flat = np.nan_to_num(pooled).reshape(len(patches), LENGTH)
    return flat / np.linalg.norm(flat, axis=1, keepdims=True).clip(1e-3)


def distance_factors(correlations: np.ndarray) -> np.ndarray:
    """One, or less for patches whose edges match the query's beyond chance: they show the same ground."""
    return 1 - ((correlations - CHANCE) / (CERTAIN - CHANCE)).clip(0, MOST_CREDIT)
