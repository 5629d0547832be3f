"""From the context stack to a mean and a probability table for every position of a pass, on the CPU.

features   = log2 of sums of magnitudes            (taps on the stack)
predictors = sums of signed values                 (taps on the stack)
scale, shape, gates = network(features)
mean       = Σ gate × predictor
"""

from __future__ import annotations

import numpy as np

from ..jit import inline, kernel, unsigned
from .context import Grid, origin
from .layout import GATE_LIMIT, PREDICTOR_LIMIT, SCALES, SHAPES, VARIANTS
from .model import Weights
from .simd import CHUNK, LANES, OUTPUTS, hidden_block, output_block, sum_magnitudes, sum_values


@inline
def _log(total: int) -> int:
    """16 × log2(1 + total / 16), linear within each octave: the exponent and four leading bits of a float."""
    return (np.float32(np.int32(min(total + 16, (1 << 24) - 1))).view(np.int32) >> 19) - 16 * 131  # type: ignore[return-value]


@kernel
def _offsets(stack: np.ndarray, stride: int, weights: Weights, index: int) -> np.ndarray:
    offsets = np.empty(len(weights.taps), np.int64)
    for t in range(weights.tap_starts[index, 0], weights.tap_starts[index, -1]):
        offsets[t] = weights.taps[t, 0] * stack.shape[1] + weights.taps[t, 1] * stride + weights.taps[t, 2]
    return offsets


@inline
def _chunk_rows(count: int) -> np.ndarray:
    """(count, CHUNK) int32 that starts on a cache line."""
    spare = np.empty(count * CHUNK + 16, np.int32)
    skip = (-np.int64(spare.ctypes.data) & 63) >> 2
    return spare[skip : skip + count * CHUNK].reshape(count, CHUNK)


@kernel
def predict(grid: Grid, weights: Weights, index: int) -> None:
    """Fill the grid's `means` and `tables` from network `index`."""
    stack, stride, means, tables = grid.stack, grid.stride, grid.means, grid.tables
    offsets, starts, widths = _offsets(stack, stride, weights, index), weights.tap_starts[index], weights.widths
    packed, features = weights.packed[index], widths[0]
    sums, even, odd = _chunk_rows(2), _chunk_rows(widths.max()), _chunk_rows(widths.max())
    for first in range(0, len(means), CHUNK):
        at = origin(stride) + first
        for pair in range(features // 2):
            sum_magnitudes(stack, at, offsets, starts[2 * pair], starts[2 * pair + 1], sums, 0)
            sum_magnitudes(stack, at, offsets, starts[2 * pair + 1], starts[2 * pair + 2], sums, 1)
            for i in range(CHUNK):
                even[pair, i] = _log(sums[0, i]) | (_log(sums[1, i]) << 16)
        cursor = 0
        for layer in range(3):
            pairs = widths[layer] // 2
            for row in range(0, widths[layer + 1], OUTPUTS):
                for lane in range(0, min(grid.rows * stride - first, CHUNK), LANES):
                    if layer == 0:
                        hidden_block(packed, cursor, pairs, even, odd, row, lane)
                    elif layer == 1:
                        hidden_block(packed, cursor, pairs, odd, even, row, lane)
                    else:
                        output_block(packed, cursor, pairs, even, odd, row, lane)
                cursor += OUTPUTS * (pairs + 1)
        for i in range(CHUNK):
            sums[1, i] = 128
        for gate in range(2, widths[3]):
            sum_values(stack, at, offsets, starts[features + gate - 2], starts[features + gate - 1], sums, 0)
            for i in range(CHUNK):
                predictor = np.int32(min(max(sums[0, i], -PREDICTOR_LIMIT), PREDICTOR_LIMIT))
                sums[1, i] += predictor * np.int32(min(max(odd[gate, i], -GATE_LIMIT), GATE_LIMIT))
        for i in range(CHUNK):
            scale, shape = min(max(odd[0, i] >> 2, 0), SCALES - 1), min(max(odd[1, i] >> 6, 0), SHAPES - 1)
            means[unsigned(first + i)] = sums[1, i] >> 8
            tables[unsigned(first + i)] = (scale * SHAPES + shape) * VARIANTS


@kernel
def inputs(stack: np.ndarray, stride: int, weights: Weights, index: int, length: int) -> np.ndarray:
    """The features, then the predictors, that `predict` works from: (length, sums), for other evaluators."""
    offsets, starts = _offsets(stack, stride, weights, index), weights.tap_starts[index]
    sums, result = _chunk_rows(1), np.empty((length, len(starts) - 1), np.int32)
    for first in range(0, length, CHUNK):
        at = origin(stride) + first
        for row in range(len(starts) - 1):
            if row < weights.widths[0]:
                sum_magnitudes(stack, at, offsets, starts[row], starts[row + 1], sums, 0)
                for i in range(CHUNK):
                    result[first + i, row] = _log(sums[0, i])
            else:
                sum_values(stack, at, offsets, starts[row], starts[row + 1], sums, 0)
                for i in range(CHUNK):
                    result[first + i, row] = min(max(sums[0, i], -PREDICTOR_LIMIT), PREDICTOR_LIMIT)
    return result
