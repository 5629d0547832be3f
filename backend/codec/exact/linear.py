"""The linear codec: one pass with fixed weights, for arrays so small that other codecs spend most time on starting.

Each sample is predicted from its neighbours and two earlier bands, and its table follows from the errors around it.
Predictions and errors are in 1/UNIT of a sample. The specification is in format-codecs.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import CHECKSUM, POSITION, STATE, WRITING, Stream, fold, mix, put_symbol, take_symbol, unfold
from ...entropy.constants import SCALES, SCALES_PER_OCTAVE, SHAPES, UNIT, VARIANTS
from ...entropy.model import Tables
from ...jit import borrowed, inline, kernel
from ..predictive.regressors import SAMPLE_LIMIT

OWN, OF_EARLIER = 5, 4  # inputs from the band itself, and from each of the two before it
INPUTS = OWN + 2 * OF_EARLIER
WEIGHT_LIMIT = 1 << 15  # weights are in 1/UNIT
ERROR_LIMIT = UNIT * SAMPLE_LIMIT
SHAPE = 1  # of the context model's tables; this and the next were chosen on chunks of the training scenes
WIDER = 3  # scales, from a mean error to a table's width


class _Band(NamedTuple):
    """Arrays of samples are int64 (height, width)."""

    number: int
    live: np.ndarray
    spacing: int
    weights: np.ndarray
    usual_error: int
    gain: int  # of the previous band's errors, in 1/256
    errors: np.ndarray  # each holds the previous band's until its own sample is coded


@inline
def _neighbours(plane: np.ndarray, y: int, x: int, first: int) -> tuple[int, int, int, int, int, int]:
    """West, north, north-west, north-east, and two steps west and north. At the edges, nearer ones stand in."""
    west = first
    if x > 0:
        west = plane[y, x - 1]
    elif y > 0:
        west = plane[y - 1, 0]
    north = plane[y - 1, x] if y > 0 else west
    north_west = plane[y - 1, x - 1] if y > 0 and x > 0 else north
    north_east = plane[y - 1, x + 1] if y > 0 and x + 1 < plane.shape[1] else north
    far_west = plane[y, x - 2] if x > 1 else west
    far_north = plane[y - 2, x] if y > 1 else north
    return west, north, north_west, north_east, far_west, far_north


@inline
def _gather(image: np.ndarray, firsts: np.ndarray, number: int, y: int, x: int, inputs: np.ndarray) -> int:
    """Fill `inputs` with differences from the sample to the west, each in its own band. Returns that sample."""
    for back in range(1, min(number, 2) + 1):
        plane = image[number - back]
        west, north, north_west, north_east, _, _ = _neighbours(plane, y, x, firsts[number - back])
        at = OWN + OF_EARLIER * (back - 1)
        inputs[at] = plane[y, x] - west
        inputs[at + 1] = north - west
        inputs[at + 2] = north_west - west
        inputs[at + 3] = north_east - west
    west, north, north_west, north_east, far_west, far_north = _neighbours(image[number], y, x, firsts[number])
    inputs[0] = north - west
    inputs[1] = north_west - west
    inputs[2] = north_east - west
    inputs[3] = far_west - west
    inputs[4] = far_north - west
    return west


@kernel
def _products(image: np.ndarray, firsts: np.ndarray, live: np.ndarray) -> np.ndarray:
    """For each band, the mean products of its inputs and, last, its target, over half of the samples."""
    products = np.zeros((len(image), INPUTS + 1, INPUTS + 1))
    for number in range(len(image)):
        row = np.zeros(INPUTS + 1)
        sums = products[number]
        count = 0
        for y in range(image.shape[1]):
            for x in range(y & 1, image.shape[2], 2):
                if not (live[number, y, x] and live[number, max(y - 1, 0), x] and live[number, y, max(x - 1, 0)]):
                    continue
                row[INPUTS] = image[number, y, x] - _gather(image, firsts, number, y, x, row)
                count += 1
                for i in range(INPUTS + 1):
                    for j in range(INPUTS + 1):
                        sums[i, j] += row[i] * row[j]
        for i in range(INPUTS + 1):
            for j in range(INPUTS + 1):
                sums[i, j] /= max(count, 1)
    return products


def _fit(image: np.ndarray, firsts: np.ndarray, live: np.ndarray, spacings: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The weights (bands, INPUTS) by ridge regression, and each band's usual error."""
    products = _products(image, firsts, live)
    inputs = products[:, :-1, :-1]
    crossed = products[:, :-1, -1]
    noise = np.square(spacings) / 12  # of rounding
    ridge = 1e-6 * inputs.diagonal(0, 1, 2) + noise[:, None] / 4
    weights = np.linalg.solve(inputs + ridge[:, None] * np.eye(INPUTS), crossed[..., None])[..., 0]
    variances = np.maximum(products[:, -1, -1] - (weights * crossed).sum(1), 0) + noise
    usual_errors = np.rint(0.6 * UNIT * np.sqrt(variances)).clip(1, ERROR_LIMIT)
    return np.rint(UNIT * weights).clip(-WEIGHT_LIMIT, WEIGHT_LIMIT).astype(np.int64), usual_errors.astype(np.int64)


@inline
def _scale(error: int) -> int:
    """The tables' scale for an expected error in 1/UNIT steps: its logarithm, on a line within each octave."""
    error = max(error, 1)
    octave = 0
    while error >> (octave + 1):
        octave += 1
    logarithm = SCALES_PER_OCTAVE * (octave - 1) + ((SCALES_PER_OCTAVE * error) >> octave)
    return min(logarithm + WIDER, SCALES - 1)


@kernel
def _code_band(
    words: np.ndarray, coder_state: np.ndarray, tables: Tables, image: np.ndarray, firsts: np.ndarray, band: _Band
) -> None:
    """A writer finds its source in `image`. Both sides leave the decoded samples there."""
    words, tables, image, firsts, band = borrowed((words, tables, image, firsts, band))
    position = coder_state[POSITION]
    state = coder_state[STATE]
    checksum = coder_state[CHECKSUM]
    spacing = band.spacing
    errors = band.errors
    inputs = np.zeros(INPUTS, np.int64)
    for y in range(image.shape[1]):
        for x in range(image.shape[2]):
            west = _gather(image, firsts, band.number, y, x, inputs)
            if not band.live[y, x]:
                image[band.number, y, x] = west
                errors[y, x] = band.usual_error
                continue
            prediction = UNIT * west
            for i in range(INPUTS):
                prediction += band.weights[i] * inputs[i]
            prediction = min(max(prediction, 0), ERROR_LIMIT)
            near = _neighbours(errors, y, x, band.usual_error)
            around = 2 * (near[0] + near[1]) + near[2] + near[3] + near[4] + near[5]
            expected = (3 * around + 4 * band.usual_error + ((band.gain * errors[y, x]) >> 6)) >> 5
            centre = (prediction + UNIT // 2) >> 6
            fraction = prediction - UNIT * centre
            sign = -1 if fraction < 0 else 1
            if spacing == 1:
                table = (_scale(expected) * SHAPES + SHAPE) * VARIANTS + 1 + abs(fraction) // 11
            else:
                table = (_scale(expected // spacing) * SHAPES + SHAPE) * VARIANTS
            if coder_state[WRITING]:
                residual = image[band.number, y, x] - centre
                folded = fold(sign * (residual if spacing == 1 else (residual + spacing // 2) // spacing))
                position = put_symbol(words, position, tables.cdf, table, folded)
            else:
                position, state, folded = take_symbol(words, position, state, tables.cdf, tables.first_token, table)
            checksum = mix(checksum, folded)
            sample = min(max(centre + sign * unfold(folded) * spacing, 0), SAMPLE_LIMIT)
            image[band.number, y, x] = sample
            errors[y, x] = abs(UNIT * sample - prediction)
    coder_state[POSITION] = position
    coder_state[STATE] = state
    coder_state[CHECKSUM] = checksum


def code_linear(
    stream: Stream, tables: Tables, live: np.ndarray, spacings: list[int], source: np.ndarray | None
) -> np.ndarray:
    """Write `source` (bands, height, width), or read. Returns the decoded image."""
    count = len(live)
    live = np.ascontiguousarray(live)
    image = np.zeros(live.shape, np.int64) if source is None else source.astype(np.int64, order="C")
    firsts = weights = usual_errors = None
    if source is not None:
        firsts = image.reshape(count, -1)[range(count), live.reshape(count, -1).argmax(1)]
        weights, usual_errors = _fit(image, firsts, live, spacings)
    is_used = np.arange(INPUTS) < OWN + OF_EARLIER * np.arange(count)[:, None]
    firsts = AdaptiveIntCoder().many(stream, count, firsts)
    usual_errors = AdaptiveIntCoder().many(stream, count, usual_errors)
    used = AdaptiveIntCoder().many(stream, int(is_used.sum()), None if weights is None else weights[is_used])
    is_in_range = 0 <= firsts.min() <= firsts.max() <= SAMPLE_LIMIT and np.abs(used).max() <= WEIGHT_LIMIT
    if not (is_in_range and 1 <= usual_errors.min() <= usual_errors.max() <= ERROR_LIMIT):
        raise ArchiveError("a linear predictor is out of range")
    weights = np.zeros(is_used.shape, np.int64)
    weights[is_used] = used
    usual = usual_errors.tolist()
    errors = np.full(live.shape[1:], usual[0], np.int64)
    stream.reserve(3 * live.size)
    for number, spacing in enumerate(spacings):
        gain = min(256 * usual[number] // usual[max(number - 1, 0)], 1 << 16)
        band = _Band(number, live[number], int(spacing), weights[number], usual[number], gain, errors)
        _code_band(stream.words, stream.coder_state, tables, image, firsts, band)
    return image
