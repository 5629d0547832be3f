"""Corrects the survey's guesses for the tiles ahead by what similar tiles have really taken."""

from __future__ import annotations

import math

import numpy as np

from ..transforms.histogram import CoefficientHistogram

MOST_TILES = 400  # of those behind, and of those ahead, that are compared


def _spaced(tiles: np.ndarray) -> np.ndarray:
    return tiles[:: len(tiles) // MOST_TILES + 1]


def _features(histograms: CoefficientHistogram, step: float) -> np.ndarray:
    """(tiles, 4): how each tile's size falls with the step, and its place, for what no histogram shows."""
    sizes = [np.log1p(histograms.coded_bytes(step * factor)) for factor in (0.25, 1, 4)]
    return np.stack([*sizes, np.linspace(0, 1, len(sizes[0]))], 1)


def factor_ahead(
    histograms: CoefficientHistogram, step: float, guesses: np.ndarray, factors: np.ndarray, first: int
) -> float:
    """Real over guessed, for the tiles from `first` on together: a k-nearest-neighbour regression.

    `guesses` are those of every tile at `step`. `factors` is NaN for the tiles that have not been encoded.
    """
    known = np.flatnonzero(~np.isnan(factors))
    ahead = _spaced(first + np.flatnonzero(guesses[first:] > 0))
    if not len(known) or not len(ahead):
        return 1.0
    known = np.concatenate([_spaced(known[known < first]), known[known >= first]])
    features = _features(histograms, step)
    distances = np.square(features[ahead, None] - features[known]).sum(2)
    nearest = known[distances.argsort(1)[:, : math.isqrt(len(known) - 1) + 1]]
    # A ratio of sums, since a nearly empty tile can have any factor.
    each = (factors * guesses)[nearest].sum(1) / guesses[nearest].sum(1).clip(1e-300)
    return float(np.average(each, weights=guesses[ahead]))
