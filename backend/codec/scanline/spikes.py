"""The values that a sample is likely to hit exactly, and the contexts that say how likely."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed
from .mixture import CURVES, SPIKES
from .neighbours import NORTH, NORTH_2, NORTH_EAST, NORTH_WEST, WEST, WEST_2


@inline
def residual_of(sample: int, centre: int, spacing: int) -> int:
    """The nearest number of `spacing`s from `centre` to `sample`."""
    return sample - centre if spacing == 1 else (sample - centre + spacing // 2) // spacing


@kernel
def fill_spikes(image: np.ndarray, band: int, places: np.ndarray, centre: int, values: np.ndarray) -> None:
    """The prediction, and what repeating a neighbour, a neighbour's colour, or a slope would give."""
    own = image[band]
    west = signed(own[places[WEST]])
    north = signed(own[places[NORTH]])
    corner = signed(own[places[NORTH_WEST]])
    values[0] = centre
    values[4] = west
    values[5] = north
    if band:
        last = image[band - 1]
        here = last[places[0]]
        west = west + here - last[places[WEST]]
        north = north + here - last[places[NORTH]]
        corner += here - last[places[NORTH_WEST]]
    else:
        values[4] = 2 * west - own[places[WEST_2]]
        values[5] = 2 * north - own[places[NORTH_2]]
    values[1] = west
    values[2] = north
    values[3] = west + north - corner


@kernel
def fill_contexts(
    contexts: np.ndarray,
    spikes: np.ndarray,
    hits: np.ndarray,
    places: np.ndarray,
    band: int,
    curve: tuple[int, int, int],
) -> None:
    """`hits` is a ring of two bands, with a bit for each spike. `curve` is the mean, the spread and its octaves."""
    mean, spread, octaves = curve
    level = min(max((octaves - 3 * 256) >> 7, 0), 15)
    contexts[:CURVES] = level
    for spike in range(SPIKES):
        record = (hits[1 - band % 2, places[0]] >> spike) & 1
        distance = abs(64 * spikes[spike] - mean)
        for neighbour in range(WEST, NORTH_EAST + 1):
            record = 2 * record + ((hits[band % 2, places[neighbour]] >> spike) & 1)
        remoteness = signed(distance >= 40) + signed(distance >= 2 * spread + 64)
        contexts[CURVES + spike] = record + 32 * min(level >> 1, 3) + 128 * remoteness
