"""Estimates how far a sample will lie from its prediction: a linear model of logarithms that learns as it goes."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel
from .mixture import exp2, log2
from .neighbours import EAST, NORTH, NORTH_EAST, NORTH_WEST, SOUTH, SOUTH_EAST, SOUTH_WEST, WEST

FEATURES = 18


def new_spread() -> np.ndarray:
    """The model's weights in 1/2²⁰, and then the number of samples that it has seen."""
    model = np.zeros(FEATURES + 1, np.int64)
    model[[8, 12]] = 150_000
    return model


@inline
def _sum(errors: np.ndarray, places: np.ndarray, first: int, end: int) -> int:
    total = 0
    for place in range(first, end):
        total += errors[places[place]]
    return total


@kernel
def log_spread(
    model: np.ndarray,
    features: np.ndarray,
    image: np.ndarray,
    errors: np.ndarray,
    places: np.ndarray,
    band: int,
    spacing: int,
    doubts: tuple[int, int],
) -> int:
    """Fills `features`, and returns 256 log₂ of the spread in 1/64 of a sample.

    `errors` is a ring of three bands. `doubts` are how far the prediction is from the whole band's, and from the mean
    of the two nearest samples.
    """
    own = errors[band % 3]
    floor = 6 * spacing
    last = image[max(band - 1, 0)]
    image = image[band]
    near = _sum(own, places, 1, 3)
    diagonal = _sum(own, places, 3, 5)
    far = _sum(own, places, 7, 19)
    usual = log2((8 * near + 5 * diagonal + 4 * _sum(own, places, 5, 7) + 2 * far) // 58 + floor)
    size = exp2(usual)
    west = image[places[WEST]]
    north = image[places[NORTH]]
    corner = image[places[NORTH_WEST]]
    slopes = abs(west - corner) + abs(north - corner) + abs(north - image[places[NORTH_EAST]]) + abs(west - north)
    features[0] = 256
    features[1] = log2(near // 2 + floor) - usual
    features[2] = log2(diagonal // 2 + floor) - usual
    features[3] = log2(far // 12 + floor) - usual
    features[4] = log2(doubts[0] + size // 8 + 1) - usual + 512
    features[5] = log2(16 * slopes + size // 4 + floor) - usual
    features[6] = log2(doubts[1] + size // 2 + 1) - usual
    features[7] = (usual - log2(spacing) - 7 * 256) >> 2
    for back in range(min(band, 2)):
        earlier = errors[(band + 2 - back) % 3]
        at = 8 + 4 * back
        behind = _sum(earlier, places, 1, 5)
        ahead = (
            earlier[places[EAST]] + earlier[places[SOUTH]] + earlier[places[SOUTH_WEST]] + earlier[places[SOUTH_EAST]]
        )
        around = log2((2 * behind + _sum(earlier, places, 5, 13)) // 16 + floor)
        features[at] = log2(earlier[places[0]] + exp2(around) // 2 + 1) - around
        features[at + 1] = log2(ahead // 4 + floor) - around
        features[at + 2] = log2(behind // 4 + floor) - around
        features[at + 3] = around - usual
    if band:
        detail = abs(2 * last[places[0]] - last[places[WEST]] - last[places[NORTH]])
        slopes = abs(last[places[EAST]] - last[places[WEST]]) + abs(last[places[SOUTH]] - last[places[NORTH]])
        features[16] = log2(32 * detail + size // 2 + 1) - usual
        features[17] = log2(16 * slopes + size // 2 + 1) - usual
    total = 0
    for feature in range(FEATURES):
        total += model[feature] * features[feature]
    return min(max(usual + (total >> 20), log2(spacing) + 256), log2(spacing) + 28 * 256, 40 * 256)


@inline
def learn_spread(model: np.ndarray, features: np.ndarray, slope: int) -> None:
    """One step up the gradient of the log probability. The first steps are the largest."""
    model[FEATURES] += 1
    step = slope * (4 + 8000 // (model[FEATURES] + 256))
    for feature in range(FEATURES):
        model[feature] += (step * features[feature] + 512) >> 10
