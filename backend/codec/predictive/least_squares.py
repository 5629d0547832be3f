"""Fits the predictive codec's linear weights, rounded as coarsely as pays. Only the encoder runs this."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import borrowed, kernel, unsigned

ONE = 1 << 14  # a weight of one
WEIGHT_LIMIT = 4 * ONE
FINE_BITS = 3  # the first regressor carries most of the signal, so its weight is kept finer
FIT_SAMPLES = 12000
HASTY_SAMPLES = 2500


class Target(NamedTuple):
    """Flat arrays of a subband. The weights are to predict 4 × values − nearest."""

    values: np.ndarray
    nearest: np.ndarray
    live: np.ndarray


@kernel
def _gather(pool: np.ndarray, order: np.ndarray, target: Target, wanted: int) -> tuple[np.ndarray, int]:
    """Every n-th live sample's regressors and target as columns, about `wanted` of them; and that n."""
    pool = borrowed(pool)
    values, nearest, live = target
    places = np.empty(len(live), np.uint32)
    count = 0
    for place in range(len(live)):
        places[unsigned(count)] = place
        count += live[place]
    share = (count // wanted) | 1
    chosen = places[:count:share].copy()
    rows = np.empty((len(order) + 1, len(chosen)))
    for a in range(len(order)):
        source = pool[order[a]]
        row = rows[a]
        for i in range(len(chosen)):
            row[i] = source[chosen[i]]
    for i in range(len(chosen)):
        rows[-1, i] = 4 * values[chosen[i]] - nearest[chosen[i]]
    return rows, share


@kernel
def _trust(errors: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """A factor for each sample that falls with the errors around it, and the variance of the scaled errors."""
    typical = noise + np.abs(errors).mean()
    factors = np.empty(len(errors))
    total = 0.0
    for i in range(len(errors)):
        nearby = abs(errors[max(i - 1, 0)]) + 2 * abs(errors[i]) + abs(errors[min(i + 1, len(errors) - 1)])
        factors[i] = 1 / (1 + nearby / (4 * typical))
        total += (factors[i] * errors[i]) ** 2
    return factors, max(total / len(errors), noise * noise)


@kernel
def _cholesky(matrix: np.ndarray, ridge: float) -> np.ndarray:
    lower = np.zeros_like(matrix)
    for a in range(len(matrix)):
        for b in range(a + 1):
            rest = matrix[a, b] + (ridge if a == b and a < len(matrix) - 1 else 0.0)
            for k in range(b):
                rest -= lower[a, k] * lower[b, k]
            lower[a, b] = np.sqrt(max(rest, 1e-9 * (1 + matrix[a, a]))) if a == b else rest / lower[b, b]
    return lower


@kernel
def _round_back(lower: np.ndarray, shift: int, variance: float, out: np.ndarray) -> float:
    """Back-substitution that rounds as it goes, so later weights make up for earlier errors. Returns bits."""
    count = len(out)
    bits = 0.0
    for a in range(count - 1, -1, -1):
        rest = lower[count, a]
        for b in range(a + 1, count):
            rest -= lower[b, a] * out[b] / ONE
        step = 1 << (max(shift - FINE_BITS, 0) if a == 0 else shift)
        ideal = min(max(rest / lower[a, a] * ONE, -WEIGHT_LIMIT), WEIGHT_LIMIT) / step
        best = np.inf
        for multiple in (int(np.rint(ideal)), int(ideal), 0):
            miss = rest - lower[a, a] * multiple * step / ONE
            cost = 0.72 * miss * miss / variance + (3 + 1.4 * np.log2(abs(multiple)) if multiple else 0.7)
            if cost < best:
                best = cost
                out[a] = multiple * step
        bits += best
    return bits


@kernel
def _solve(products: np.ndarray, variance: float, shifts: tuple[int, int]) -> tuple[int, np.ndarray]:
    lower = _cholesky(products, 16 * variance)
    best = np.inf
    shift = 0
    solution = np.zeros(len(lower) - 1, np.int64)
    trial = np.zeros(len(lower) - 1, np.int64)
    for candidate in range(shifts[0], shifts[1]):
        bits = _round_back(lower, candidate, variance, trial)
        if bits < best:
            best = bits
            shift = candidate
            solution = trial.copy()
    return shift, solution


@kernel
def _rough_rows(rows: np.ndarray, noise: float, every: int) -> np.ndarray:
    """Some of the samples, scaled by their trust if nothing were predicted."""
    factors = _trust(rows[-1], noise)[0]
    rough = np.empty((len(rows), -(-rows.shape[1] // every)))
    for a in range(len(rows)):
        for i in range(rough.shape[1]):
            rough[a, i] = rows[a, unsigned(i * every)] * factors[unsigned(i * every)]
    return rough


@kernel
def _weigh(rows: np.ndarray, weights: np.ndarray, noise: float) -> float:
    """Scale the samples by their trust under `weights`. Returns the variance of the scaled errors."""
    errors = rows[-1].copy()
    for a in range(len(weights)):
        weight = weights[a] / ONE
        for i in range(len(errors)):
            errors[i] -= weight * rows[a, i]
    factors, variance = _trust(errors, noise)
    for a in range(len(rows)):
        for i in range(len(errors)):
            rows[a, i] *= factors[i]
    return variance


def fit(pool: np.ndarray, order: np.ndarray, target: Target, noise: float, in_haste: bool) -> tuple[int, np.ndarray]:
    """The power of two that the weights are multiples of, and the weights in 1/ONE, for the rows `order` of `pool`.

    Samples are weighted down by the magnitude of their error, since bits grow only with its logarithm.
    Errors below `noise` cost nothing.
    """
    wanted = max(HASTY_SAMPLES, 60 * len(order)) if in_haste else max(FIT_SAMPLES, 200 * len(order))
    rows, share = _gather(pool, order, target, wanted)
    rough = _rough_rows(rows, noise, max(rows.shape[1] // ((20 if in_haste else 80) * len(order)), 1))
    variance = _weigh(rows, _solve(rough @ rough.T, 1e-3, (0, 1))[1], noise)
    variance *= 1 + 2 * len(order) / rows.shape[1]  # a fit flatters itself
    return _solve(share * (rows @ rows.T), variance, (2, 14))
