"""The inputs of a sample's prediction, and the correction that follows the least squares."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed, unsigned
from .neighbours import EAST, NORTH, NORTH_EAST, NORTH_WEST, ROUTES, SOUTH, WEST

GUIDED = 4  # regressors that are not linear in the samples, after the others
CORRECTIONS = 11
INPUT_LIMIT = 1 << 28
_LIKENESS = (1024 // (16 + np.arange(4097))) ** 2  # by the difference in the guide, in 1/16 of its usual error


@inline
def clip(value: int, limit: int) -> int:
    """To the range from −`limit` to `limit`."""
    return min(max(value, -limit), limit)


def linear_regressors(band: int, wide: bool) -> np.ndarray:
    """(count, 4): a band and a neighbour, and two neighbours in that band whose mean is subtracted."""
    pairs = [(band - back, 0) for back in range(1, min(band, 12 if wide else 3) + 1)]
    neighbours = 13 if wide else 11
    pairs += [(band, number) for number in range(NORTH, EAST if band == 0 else neighbours)]
    around = [WEST, NORTH_WEST, NORTH_EAST, *range(EAST, len(ROUTES)), *range(5, 11)]
    for back, count in enumerate(((13, 8) if wide else (5, 1))[:band], 1):
        pairs += [(band - back, number) for number in around[:count]]
    # Differences of adjacent samples are nearly independent, so that few sweeps solve the equations.
    regressors = []
    for own, number in pairs:
        subtracted = (ROUTES[number, 0], ROUTES[number, 0]) if number > NORTH else (WEST, NORTH)
        regressors.append((own, number, *subtracted))
    return np.array(regressors, np.uint32)


@kernel
def fill_linear(image: np.ndarray, places: np.ndarray, regressors: np.ndarray, inputs: np.ndarray) -> None:
    """The first of `inputs`, from `linear_regressors`: twice a neighbour, less the two that go with it."""
    for n in range(len(regressors)):
        band = regressors[n, 0]
        own = regressors[n, 1]
        one = regressors[n, 2]
        other = regressors[n, 3]
        inputs[n] = 2 * signed(image[band, places[own]]) - image[band, places[one]] - image[band, places[other]]


@inline
def _like_the_guide(own: np.ndarray, guide: np.ndarray, errors: np.ndarray, places: np.ndarray) -> tuple[int, int]:
    """The mean of the neighbours that resemble the sample in an earlier band, and what a line through them adds."""
    usual = 2 * errors[places[0]]
    for n in range(WEST, NORTH_EAST + 1):
        usual += errors[places[n]]
    factor = (1 << 20) // (usual // 600 + 1)
    nearest = signed(own[places[WEST]]) + own[places[NORTH]]
    total = values = gaps = products = squares = signed(0)
    for n in range(WEST, EAST):
        gap = clip((signed(guide[places[n]]) - guide[places[0]]) * factor >> 16, 4096)
        weight = _LIKENESS[unsigned(abs(gap))] * (4 if n <= NORTH else 2 if n <= NORTH_EAST else 1) + 1
        value = weight * (2 * signed(own[places[n]]) - nearest)
        total = total + weight
        values = values + value
        gaps = gaps + weight * gap
        products = products + value * gap
        squares = squares + weight * gap * gap
    value = values // total
    gap = 16 * gaps // total
    covariance = products // total - (value * gap >> 4)
    variance = max(squares // total - (gap * gap >> 8), 0)
    return value, clip(covariance * gap // (16 * variance + 1024), INPUT_LIMIT)


@kernel
def fill_guided(image: np.ndarray, errors: np.ndarray, places: np.ndarray, band: int, inputs: np.ndarray) -> None:
    """The last GUIDED regressors, which lie before the last of `inputs`. The first band has those that find edges."""
    own = image[band]
    first = len(inputs) - 1 - GUIDED
    for back in range(min(band, 2)):
        guide = band - 1 - back
        inputs[first + 2 * back], inputs[first + 2 * back + 1] = _like_the_guide(
            own, image[guide], errors[guide % 3], places
        )
    if band == 0:
        west = signed(own[places[WEST]])
        north = signed(own[places[NORTH]])
        inputs[first] = clip(west + north - 2 * signed(own[places[NORTH_WEST]]), abs(west - north))
        inputs[first + 1] = abs(west - north)
        inputs[first + 2] = (errors[0, places[WEST]] + errors[0, places[NORTH]]) >> 6


@kernel
def correction(
    weights: np.ndarray,
    inputs: np.ndarray,
    misses: np.ndarray,
    places: np.ndarray,
    band: int,
    known: tuple[int, int, int],
) -> int:
    """Fills `inputs`, and returns their weighted sum. All are in 1/64.

    `misses` is a ring of two bands, of signed errors. `known` has how far the block's prediction lies from the band's,
    how far that lies from the mean of the two nearest samples, and the mean of their errors' magnitudes.
    """
    own = misses[band % 2]
    last = misses[1 - band % 2]
    gap, lift, usual = known
    inputs[0] = gap
    inputs[1] = clip(lift, usual + 64)
    inputs[2] = min(usual, INPUT_LIMIT)
    for n in range(WEST, NORTH_EAST + 1):
        inputs[2 + n] = own[places[n]]
    inputs[7] = 0
    for n in range(NORTH_EAST + 1, 11):
        inputs[7] += own[places[n]] >> 1
    inputs[8] = last[places[0]]
    inputs[9] = last[places[WEST]] + last[places[NORTH]]
    inputs[10] = last[places[EAST]] + last[places[SOUTH]]
    total = signed(0)
    for n in range(CORRECTIONS):
        total += weights[n] * inputs[n]
    return total >> 20


@kernel
def learn_correction(weights: np.ndarray, inputs: np.ndarray, miss: int, factor: int) -> None:
    """Least mean squares, in units of the noise. `factor` is 2³⁴ over that."""
    step = miss * factor >> 24
    for n in range(CORRECTIONS):
        change = step * clip(inputs[n] * factor >> 24, 3072)
        weights[n] = clip(weights[n] + ((change + 1024) >> 11 if n else change >> 8), 5 << 18)
