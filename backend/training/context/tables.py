"""Probability tables: the network's family of distributions, corrected by counts from real encodes."""

from __future__ import annotations

import numpy as np
import torch

from ...entropy import constants
from ...entropy.ans import fold, tokenise
from ...jit import kernel
from ...nn.context import cdf, scale_of, tail_of

PRIOR_COUNT = 400
DEAD_ZONE = 1.15  # steps; where the trellis search tends to leave zero


@kernel
def _count(
    tables: np.ndarray, symbols: np.ndarray, residuals: np.ndarray, counts: np.ndarray, drift: np.ndarray
) -> None:
    for table, symbol, residual in zip(tables, symbols, residuals):
        counts[table, tokenise(fold(symbol))[0]] += 1
        if symbol:
            nominal = (2 * abs(symbol) - (np.int64(table) & 1)) * constants.UNIT
            drift[0, table, min(abs(symbol), 2)] += abs(residual) - nominal
            drift[1, table, min(abs(symbol), 2)] += 1


class SymbolCounts:
    """By table: how often each token came, and how far values lay from their nominal reconstruction."""

    def __init__(self) -> None:
        self.counts = np.zeros((constants.TABLES, constants.TOKENS))
        self.drift = np.zeros((2, constants.TABLES, 3))

    def add(self, tables: np.ndarray, symbols: np.ndarray, residuals: np.ndarray) -> None:
        """Count symbols, each with the number of its table and its value less the predicted mean."""
        _count(tables, symbols, residuals, self.counts, self.drift)


def _prior(trellis: bool) -> np.ndarray:
    """(TABLES, TOKENS): the mass that the family gives each token."""
    wide = np.arange(constants.TOKENS - constants.DIRECT + 1)
    starts = np.concatenate([np.arange(constants.DIRECT), (4 + wide % 4) << (3 + wide // 4)])
    scale = scale_of(torch.arange(constants.SCALES).double() + 0.5)[:, None, None]
    tail = tail_of(torch.arange(constants.SHAPES).double() + 0.5)[None, :, None]
    variants = []
    for variant in range(constants.VARIANTS):
        # The folded symbols below a token's start are those from −(start − 1) // 2 to start // 2.
        above, below = starts // 2, (starts - 1) // 2
        if trellis:
            odd = variant & 1
            upper, lower = (np.maximum(2 * n + 1 - odd, DEAD_ZONE - 0.3 * odd) for n in (above, below))
        else:
            lean = max(variant - 0.5, 0) / 6
            upper, lower = above + 0.5 - lean, below + 0.5 + lean
        outside = cdf(-torch.tensor(upper) / scale, tail) + cdf(-torch.tensor(lower) / scale, tail)
        outside[..., 0] = 1
        variants.append(-outside.diff(dim=2).numpy())
    return np.stack(variants, axis=2).reshape(constants.TABLES, constants.TOKENS).clip(0)


def fit_tables(tally: SymbolCounts, trellis: bool) -> dict[str, np.ndarray]:
    """The `frequencies` and `offsets` of a model file."""
    offsets = tally.drift[0] / (tally.drift[1] + 30) * trellis
    return _tables(tally.counts + PRIOR_COUNT * _prior(trellis), offsets, trellis)


def refit_tables(tally: SymbolCounts, earlier: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same for a lossy model whose `earlier` tables count as much as a few thousand symbols each."""
    offsets = (tally.drift[0] + 300.0 * earlier["offsets"]) / (tally.drift[1] + 300)
    return _tables(tally.counts + earlier["frequencies"] * (3000 / constants.TOTAL), offsets, trellis=True)


def _tables(mass: np.ndarray, offsets: np.ndarray, trellis: bool) -> dict[str, np.ndarray]:
    symmetric = mass if trellis else mass[:: constants.VARIANTS]
    positive = symmetric[:, 1 : constants.DIRECT - 1 : 2]
    negative = symmetric[:, 2 : constants.DIRECT : 2]
    positive[:] = negative[:] = (positive + negative) / 2
    frequencies = 1 + (mass / mass.sum(1, keepdims=True) * (constants.TOTAL - constants.TOKENS)).astype(np.int64)
    frequencies[np.arange(constants.TABLES), mass.argmax(1)] += constants.TOTAL - frequencies.sum(1)
    return {"frequencies": frequencies.astype(np.int32), "offsets": np.rint(offsets).astype(np.int16)}
