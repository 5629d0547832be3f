"""From the context stack to a mean and a probability table for every position of a pass, on the CPU.

features   = log2 of sums of magnitudes            (taps on the stack)
predictors = sums of signed values                 (taps on the stack)
scale, shape, gates = network(features)
mean       = Σ gate × predictor
"""

from __future__ import annotations

import numpy as np

from ..jit import borrowed, inline, kernel, unsigned
from .constants import COMPONENT, PLANES, PREDICTOR_LIMIT, SCALES, SHAPES, VARIANTS
from .context import Grid, origin
from .model import Weights
from .simd import (
    BLOCK,
    CHUNK,
    LINE,
    LOG_OFFSET,
    OUTPUTS,
    address,
    first_outputs,
    further_outputs,
    hidden_block,
    log_pair,
    prefetch,
)


@inline
def _log(total: int) -> int:
    """16 × log2(1 + total / 16), linear within each octave: the exponent and four leading bits of a float."""
    return (np.float32(np.int32(min(total + 16, (1 << 24) - 1))).view(np.int32) >> 19) - LOG_OFFSET  # type: ignore[return-value]


@kernel
def _taps(grid: Grid, weights: Weights, index: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The taps of the sums in `order` as flat offsets into the stack, and where those of each sum start."""
    taps = weights.taps
    own = weights.tap_starts
    offsets = np.empty(own[index, -1] - own[index, 0], np.int64)
    starts = np.zeros(len(order) + 1, np.int64)
    count = 0
    for place in range(len(order)):
        for t in range(own[index, order[place]], own[index, order[place] + 1]):
            offsets[count] = taps[t, 0] * grid.stack.shape[1] + taps[t, 1] * grid.stride + taps[t, 2]
            count += 1
        starts[place + 1] = count
    return offsets, starts


@inline
def _chunk_rows(count: int) -> np.ndarray:
    """(count, CHUNK) int32 that starts on a cache line."""
    spare = np.empty(count * CHUNK + LINE, np.int32)
    skip = (-np.int64(spare.ctypes.data) & 63) >> 2
    return spare[skip : skip + count * CHUNK].reshape(count, CHUNK)


@kernel
def _first_layer(
    packed: np.ndarray, widths: np.ndarray, pairs: int, cells: np.ndarray, offsets: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """A copy of it, with the features after the first `pairs` in its biases. They are the same for all `cells`."""
    size = OUTPUTS * (widths[0] // 2 + 1)
    layer = packed[: widths[1] // OUTPUTS * size].copy()
    for feature in range(2 * pairs, widths[0]):
        total = 0
        for t in range(starts[feature], starts[feature + 1]):
            total += cells[offsets[t]]
        for at in range(0, len(layer) if total else 0, size):
            for output in range(at, at + OUTPUTS):
                weight = np.int16(packed[output + OUTPUTS * (feature // 2 + 1)] >> 16 * (feature & 1))
                layer[output] += weight * _log(total)
    return layer


@kernel
def _foremost(offsets: np.ndarray, start: int, cells: int) -> np.ndarray:
    """Of the taps on each plane of `cells`, the one that comes to new cells first."""
    foremost = np.full(PLANES, -1)
    for offset in offsets:
        foremost[(start + offset) // cells] = max(foremost[(start + offset) // cells], start + offset)
    return foremost[foremost >= 0]


@kernel
def predict(grid: Grid, weights: Weights, index: int) -> None:
    """Fill the grid's `means` and `tables` from network `index`."""
    grid = borrowed(grid)
    weights = borrowed(weights)
    stack = grid.stack
    means = grid.means
    tables = grid.tables
    widths = weights.widths
    plan = min(stack[COMPONENT, 0] >> 4, 2)
    start = origin(grid.stride)
    cells = grid.rows * grid.stride
    offsets, starts = _taps(grid, weights, index, weights.order[plan, index])
    pairs, gates = weights.varying[plan, index]
    packed = weights.packed[plan, index]
    first_layer = _first_layer(packed, widths, pairs, stack.reshape(-1), offsets + start, starts)
    ahead = _foremost(offsets[: len(offsets) * (cells > 8 * CHUNK)], start, stack.shape[1])
    share = -(-len(ahead) // (widths[1] // OUTPUTS * (CHUNK // BLOCK)))  # that is fetched while a block is computed
    even, odd = _chunk_rows(widths.max()), _chunk_rows(widths.max())
    for first in range(0, len(means), CHUNK):
        at = start + first
        fetched = 0
        taps = address(offsets, 0)  # within the loop, which keeps `offsets` alive
        for pair in range(pairs):
            log_pair(address(stack, at), taps, address(starts, 2 * pair), address(even, pair * CHUNK))
        for lane in range(0, min(cells - first, CHUNK), BLOCK):
            source = address(even, lane)
            cursor = 0
            for row in range(0, widths[1] // 2, OUTPUTS // 2):
                for _ in range(min(share, len(ahead) - fetched)):
                    prefetch(address(stack, first + CHUNK + ahead[unsigned(fetched)]))
                    fetched += 1
                hidden_block(address(first_layer, cursor), pairs, source, address(odd, row * CHUNK + lane))
                cursor += OUTPUTS * (widths[0] // 2 + 1)
            source = address(odd, lane)
            count = widths[1] // 2
            for row in range(0, widths[2] // 2, OUTPUTS // 2):
                hidden_block(address(packed, cursor), count, source, address(even, row * CHUNK + lane))
                cursor += OUTPUTS * (count + 1)
            source = address(even, lane)
            count = widths[2] // 2
            own = address(stack, at + lane)
            out = address(odd, lane)
            first_outputs(address(packed, cursor), count, source, own, taps, address(starts, widths[0] - 2), out)
            for gate in range(widths[0] + OUTPUTS - 2, widths[0] + gates, OUTPUTS):
                cursor += OUTPUTS * (count + 1)
                further_outputs(address(packed, cursor), count, source, own, taps, address(starts, gate), out)
        for i in range(CHUNK):
            scale = min(max(odd[1, i] >> 10, 0), SCALES - 1)
            shape = min(max(odd[2, i] >> 14, 0), SHAPES - 1)
            tables[unsigned(first + i)] = (scale * SHAPES + shape) * VARIANTS
        for i in range(CHUNK):
            means[unsigned(first + i)] = odd[0, i] >> 8


@kernel
def inputs(stack: np.ndarray, stride: int, weights: Weights, index: int, length: int) -> np.ndarray:
    """The features, then the predictors, that `predict` works from: (length, sums), for other evaluators."""
    starts = weights.tap_starts[index]
    sums = np.empty(CHUNK, np.int32)
    result = np.empty((length, len(starts) - 1), np.int32)
    for first in range(0, length, CHUNK):
        for row in range(len(starts) - 1):
            is_feature = row < weights.widths[0]
            sums[:] = 0
            for t in range(starts[row], starts[row + 1]):
                plane = weights.taps[t, 0]
                at = origin(stride) + first + weights.taps[t, 1] * stride + weights.taps[t, 2]
                for i in range(CHUNK):
                    value = stack[plane, unsigned(at + i)]
                    sums[i] += abs(value) if is_feature else value
            for i in range(CHUNK):
                sums[i] = _log(sums[i]) if is_feature else min(max(sums[i], -PREDICTOR_LIMIT), PREDICTOR_LIMIT)
            for i in range(CHUNK):
                result[first + i, row] = sums[i]
    return result
