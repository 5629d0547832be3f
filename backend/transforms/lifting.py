"""The CDF 9/7 wavelet in fixed point, scaled near orthonormal.

Arrays are float64 (bands, height, width) and hold integers, so every machine computes the same values.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..jit import borrowed, inline, kernel

ONE = 16384.0
STEPS = (-25987.0, -868.0, 14466.0, 7266.0)  # predict, update, predict, update
SHRINK, GROW = 14252.0, 18835.0  # 1 / 1.1496 and 1.1496
ORIENTATIONS = ((0, 1), (1, 0), (1, 1))  # of the three detail subbands: high-pass down, high-pass across
# Mirroring piles error onto a tile's outermost samples, which would show as seams. So the high-pass details there
# are enlarged, and thereby quantised more finely. In 1/16: where the edge sample is even, and where it is odd.
EDGE_GAINS = (22.0, 31.0)


def subband_shape(shape: tuple[int, int], corner: tuple[int, int]) -> tuple[int, int]:
    """Of one subband of an image of `shape`. `corner` is one of ORIENTATIONS, or (0, 0) for the low-pass image."""
    return (shape[0] - corner[0] + 1) // 2, (shape[1] - corner[1] + 1) // 2


def level_shapes(shape: tuple[int, int]) -> list[tuple[int, int]]:
    """The image's shape at each level, from `shape` down to 1 × 1."""
    shapes = [shape]
    while shapes[-1] != (1, 1):
        shapes.append(subband_shape(shapes[-1], (0, 0)))
    return shapes


@inline
def _times(value: float, factor: float) -> float:
    return np.floor(value * (factor / ONE) + 0.5)


@kernel
def _lift_across(low: np.ndarray, high: np.ndarray, forward: bool) -> None:
    """All four steps in one row. Each adds to a sample a multiple of its two neighbours, mirrored at the edges."""
    low = borrowed(low)
    high = borrowed(high)
    sign = 1.0 if forward else -1.0
    for count in range(4 if len(high) else 0):
        step = count if forward else 3 - count
        factor = STEPS[step]
        back = step & 1
        row, other = (low, high) if back else (high, low)
        last = len(other) - 1
        inner = row[back:]
        for x in range(last):
            inner[x] += sign * _times(other[x] + other[x + 1], factor)
        if back:
            row[0] += sign * _times(2 * other[0], factor)
        if last < len(inner):
            inner[last] += sign * _times(2 * other[last], factor)


@kernel
def _lift_down(low: np.ndarray, high: np.ndarray, front: int, forward: bool) -> None:
    """The steps that become possible with row `front` of both. No later one needs row `front` − 3."""
    low = borrowed(low)
    high = borrowed(high)
    sign = 1.0 if forward else -1.0
    for count in range(4 if len(high) else 0):
        step = count if forward else 3 - count
        factor = STEPS[step]
        back = step & 1
        y = front - (count + 1 + forward) // 2
        target, source = (low, high) if back else (high, low)
        if 0 <= y < len(target):
            row = target[y]
            above = source[max(y - back, 0)]
            below = source[min(y - back + 1, len(source) - 1)]
            for x in range(len(row)):
                row[x] += sign * _times(above[x] + below[x], factor)


@inline
def _scale(row: np.ndarray, factor: float) -> None:
    for x in range(len(row)):
        row[x] = _times(row[x], factor)


@kernel
def _transform(image: np.ndarray, corners: tuple[np.ndarray, ...], factors: np.ndarray, forward: bool) -> None:
    """Between `image` and its four subbands, corners[2 × down + right]. The inverse overwrites the subbands.

    All steps go down the image together, a few rows apart, so that those stay in the first-level cache.
    """
    image = borrowed(image)
    corners = borrowed(corners)
    for band in range(len(image)):
        for front in range(corners[0].shape[1] + 3):
            for stage in range(3):
                action = stage if forward else 2 - stage
                y = front - 3 * (stage == 2)
                for half in range(2):
                    if action == 1:
                        _lift_down(corners[half][band], corners[half + 2][band], front, forward)
                    if action == 1 or not 0 <= y < corners[2 * half].shape[1]:
                        continue
                    full = image[band, 2 * y + half]
                    low = corners[2 * half][band, y]
                    high = corners[2 * half + 1][band, y]
                    if action == 2:
                        if forward:
                            _lift_across(low, high, forward)
                        _scale(low, factors[2 * half])
                        _scale(high, factors[2 * half + 1])
                        if not forward:
                            _lift_across(low, high, forward)
                    elif forward:
                        low[-1] = full[2 * len(low) - 2]
                        for x in range(len(high)):
                            low[x] = full[2 * x]
                            high[x] = full[2 * x + 1]
                    else:
                        full[2 * len(low) - 2] = low[-1]
                        for x in range(len(high)):
                            full[2 * x] = low[x]
                            full[2 * x + 1] = high[x]


@kernel
def _weigh_edges(detail: np.ndarray, corner: tuple[int, int], shape: tuple[int, int], forward: bool) -> None:
    for axis in range(2):
        lines = detail.transpose(1, 0, 2) if axis == 0 else detail.transpose(2, 0, 1)
        if not corner[axis] or len(lines) < 4:
            continue
        for line, gain in ((0, EDGE_GAINS[0]), (len(lines) - 1, EDGE_GAINS[1 - shape[axis] % 2])):
            for band in range(lines.shape[1]):
                for i in range(lines.shape[2]):
                    value = lines[line, band, i]
                    lines[line, band, i] = np.floor((value * gain / 16 if forward else value * 16 / gain) + 0.5)


@lru_cache(256)
def _inverse_factors(shape: tuple[int, int]) -> np.ndarray:
    down, across = ((SHRINK if side > 1 else ONE, GROW) for side in shape)
    return np.floor(np.outer(down, across).ravel() / ONE + 0.5)


def weigh_edges(details: list[np.ndarray], shape: tuple[int, int], forward: bool) -> None:
    """Apply EDGE_GAINS to the details of an image of `shape`, or take them off, in place."""
    for detail, corner in zip(details, ORIENTATIONS):
        _weigh_edges(detail, corner, shape, forward)


def analyse(image: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """One level: the low-pass image, and the details in the order of ORIENTATIONS."""
    shape = image.shape[1], image.shape[2]
    corners = tuple(np.empty((len(image), *subband_shape(shape, corner))) for corner in ((0, 0), *ORIENTATIONS))
    _transform(image, corners, ONE * ONE / _inverse_factors(shape), True)
    return corners[0], list(corners[1:])


def synthesise(low: np.ndarray, details: list[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """The inverse of `analyse`. It overwrites its arguments."""
    image = np.empty((len(low), *shape))
    _transform(image, (low, *details), _inverse_factors(shape), False)
    return image


def stacked(low: np.ndarray, details: list[np.ndarray], gain: float) -> np.ndarray:
    """float32 (bands, 4, height, width), divided by `gain`. Details that are a sample short are padded with zero."""
    result = np.zeros((len(low), 4, *low.shape[1:]), np.float32)
    for index, subband in enumerate((low, *details)):
        result[:, index, : subband.shape[1], : subband.shape[2]] = subband / gain
    return result


def low_pass_gain(shapes: list[tuple[int, int]], level: int) -> float:
    """How much a constant image has grown at `level`: √2 for each side that was halved."""
    return float(np.sqrt(2.0 ** sum(side > 1 for shape in shapes[:level] for side in shape)))
