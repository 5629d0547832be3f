"""The reversible transforms: of colours (T.800, G.2), and one level of the 5/3 wavelet (F.4)."""

from __future__ import annotations

import numpy as np

from ...jit import borrowed, inline, kernel, unsigned

REACH = 2  # samples on either side that a coefficient depends on


@kernel
def transform_colours(samples: np.ndarray) -> None:
    """The first three of (components, height, width), in place."""
    for row in range(samples.shape[1]):
        reds = samples[0, row]
        greens = samples[1, row]
        blues = samples[2, row]
        for column in range(len(reds)):
            red, green, blue = reds[column], greens[column], blues[column]
            reds[column] = (red + 2 * green + blue) >> 2
            greens[column] = blue - green
            blues[column] = red - green


@inline
def _mirrored(place: int, length: int) -> tuple[int, int]:
    """The neighbours on either side."""
    return abs(place - 1), place + 1 if place + 1 < length else place - 1


@kernel
def _lift_columns(plane: np.ndarray, parity: int) -> None:
    height, width = plane.shape
    for row in range(1 - parity, height, 2):
        above, below = _mirrored(row, height)
        own = plane[row]
        first = plane[above]
        second = plane[below]
        for column in range(width):
            own[column] -= (first[column] + second[column]) >> 1
    for row in range(parity, height, 2):
        above, below = _mirrored(row, height)
        own = plane[row]
        first = plane[above]
        second = plane[below]
        for column in range(width):
            own[column] += (first[column] + second[column] + 2) >> 2


@kernel
def _lift_row(line: np.ndarray, parity: int) -> None:
    for place in range(1 - parity, len(line), 2):
        before, after = _mirrored(place, len(line))
        line[unsigned(place)] -= (line[unsigned(before)] + line[unsigned(after)]) >> 1
    for place in range(parity, len(line), 2):
        before, after = _mirrored(place, len(line))
        line[unsigned(place)] += (line[unsigned(before)] + line[unsigned(after)] + 2) >> 2


@kernel
def analyse(samples: np.ndarray, top: int, left: int) -> None:
    """(components, height, width) in place, so that the subbands are interleaved: high where a coordinate is odd."""
    samples = borrowed(samples)
    components, height, width = samples.shape
    for component in range(components):
        plane = samples[component]
        if height > 1:
            _lift_columns(plane, top & 1)
        else:
            for column in range(width):
                plane[0, column] <<= top & 1
        for row in range(height):
            if width > 1:
                _lift_row(plane[row], left & 1)
            else:
                plane[row, 0] <<= left & 1
