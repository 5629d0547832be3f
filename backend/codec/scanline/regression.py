"""Weighted least squares in integers, solved again for each block of a row from the blocks beside and above it.

Products are (regressors, regressors + 1): the normal equations, with the right-hand side as the last column.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import borrowed, kernel, signed

BLOCK = 8  # samples of a row that share their weights
WEIGHT_BITS = 16
WEIGHT_LIMIT = 4 << WEIGHT_BITS
ROW_LIMIT = (1 << 14) - 1  # keeps a block's products within int32, and every sum within int64
RIDGE = 256


class Regression(NamedTuple):
    """The running fit of one band. Weights are in 1/2**WEIGHT_BITS."""

    rows: np.ndarray  # int32 (BLOCK, regressors + 1): the current block's samples, scaled by their weight in the fit
    products: np.ndarray  # of each block column, decaying upwards; two empty ones lie on each side
    band_products: np.ndarray  # of all the rows so far, decaying slowly
    weights: np.ndarray  # the last solution of each block column; one more lies on each side
    band_weights: np.ndarray
    equations: np.ndarray  # room to work in


def new_regression(band_weights: np.ndarray, width: int) -> Regression:
    """For rows of `width` samples. Every block starts from `band_weights`, which are then updated in place."""
    count = len(band_weights)
    blocks = -(-width // BLOCK)
    return Regression(
        rows=np.zeros((BLOCK, count + 1), np.int32),
        products=np.zeros((blocks + 4, count, count + 1), np.int64),
        band_products=np.zeros((count, count + 1), np.int64),
        weights=np.tile(band_weights, (blocks + 2, 1)),
        band_weights=band_weights,
        equations=np.zeros((count, count + 1), np.int64),
    )


@kernel
def _relax(equations: np.ndarray, weights: np.ndarray, prior: np.ndarray, sweeps: int, halves: int) -> None:
    """Gauss-Seidel sweeps, whose steps are stretched by `halves` / 2. A ridge pulls towards `prior`."""
    count = len(weights)
    rests = np.empty(count, np.int64)
    for a in range(count):
        rest = equations[a, count] << WEIGHT_BITS
        for b in range(count):
            rest -= equations[a, b] * weights[b]
        rests[a] = rest
    for _ in range(sweeps):
        for a in range(count):
            step = (rests[a] + RIDGE * (prior[a] - weights[a])) // (equations[a, a] + RIDGE) * halves >> 1
            step = min(max(weights[a] + step, -WEIGHT_LIMIT), WEIGHT_LIMIT) - weights[a]
            weights[a] += step
            for b in range(count):  # the equations are symmetric
                rests[b] -= equations[a, b] * step


@kernel
def begin_row(fit: Regression) -> None:
    """Let the band's products decay, and solve for `band_weights`."""
    products = fit.band_products
    equations = fit.equations
    blocks = len(fit.products) - 4
    shift = 0
    while blocks >> shift > 1:
        shift += 1
    for a in range(products.shape[0]):
        for b in range(products.shape[1]):
            products[a, b] -= products[a, b] >> 6
            equations[a, b] = products[a, b] >> shift
    _relax(equations, fit.band_weights, fit.band_weights.copy(), signed(16), signed(3))


@kernel
def begin_block(fit: Regression, block: int, sweeps: int) -> None:
    """Solve for `weights[block + 1]`."""
    fit = borrowed(fit)
    equations = fit.equations
    weights = fit.weights[block:]
    near = fit.products[block:].reshape(-1, equations.size)
    total = equations.reshape(-1)
    for i in range(len(total)):
        total[i] = near[0, i] + 3 * (near[1, i] + near[3, i]) + 4 * near[2, i] + near[4, i]
    for a in range(len(equations)):
        weights[1, a] = (weights[0, a] + weights[1, a] + weights[2, a] + fit.band_weights[a]) >> 2
    _relax(equations, weights[1], fit.band_weights, sweeps, signed(2))
    if block == 0:
        weights[0] = weights[1]
    if len(weights) == 3:
        weights[2] = weights[1]


@kernel
def end_block(fit: Regression, block: int) -> None:
    """Add the block's `rows` to the products of its column and of the band, and clear them."""
    rows = fit.rows
    products = fit.products[block + 2]
    band_products = fit.band_products
    for a in range(products.shape[0]):
        own = rows[0, a], rows[1, a], rows[2, a], rows[3, a], rows[4, a], rows[5, a], rows[6, a], rows[7, a]
        for b in range(products.shape[1]):
            first = own[0] * rows[0, b] + own[1] * rows[1, b] + own[2] * rows[2, b] + own[3] * rows[3, b]
            total = np.int32(
                first + own[4] * rows[4, b] + own[5] * rows[5, b] + own[6] * rows[6, b] + own[7] * rows[7, b]
            )
            products[a, b] += total - (products[a, b] >> 2)
            band_products[a, b] += total
    rows[:] = 0
