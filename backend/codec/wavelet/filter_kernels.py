"""The post-filter's network on the CPU. It goes down the image row by row, so its activations stay in the cache."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...entropy.simd import LANES, pair_products, splat
from ...jit import inline, intrinsic, kernel, signed, unsigned
from ...models.post_filter import (
    ACTIVATION_LIMIT,
    BLOCKS,
    HEADS,
    RESPONSE_LIMIT,
    SIGNED_INPUTS,
    UNSIGNED_INPUTS,
    WIDTH,
    PostFilter,
)

CELLS = 8 if LANES == 16 else 2  # as many as have room for their sums in the registers
RING = 8  # rows that are kept of each activation; a power of two above BLOCKS + 1
OUTPUTS = 4 * HEADS
FEATURES = WIDTH + UNSIGNED_INPUTS

_INT = ir.IntType(32)
_LONG = ir.IntType(64)


def _products(outputs: int) -> Any:
    @intrinsic
    def add(typing: Any, weights: Any, row: Any, pairs: Any, stride: Any, sums: Any, cell: Any) -> Any:
        """Add to the `sums` of CELLS cells from `cell` on. Each takes `pairs` pairs of `row`, `stride` pairs apart.

        `row` is int16, `sums` int32 (cells × outputs), and `weights` int32 (pairs × outputs), each a pair of int16.
        """

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            weights, row, sums = (
                builder.bitcast(
                    context.make_array(signature.args[n])(context, builder, arguments[n]).data, _INT.as_pointer()
                )
                for n in (0, 1, 4)
            )
            pairs = arguments[2]
            stride = arguments[3]
            cell = arguments[5]

            def vectors(data: Any, index: Any) -> list[Any]:
                start = builder.gep(data, [builder.mul(index, _LONG(outputs))])
                kind = ir.VectorType(_INT, LANES)
                return [
                    builder.bitcast(builder.gep(start, [_LONG(n)]), kind.as_pointer()) for n in range(0, outputs, LANES)
                ]

            cells = [builder.add(cell, _LONG(n)) for n in range(CELLS)]
            sources = [builder.gep(row, [builder.mul(own, stride)]) for own in cells]
            targets = [vectors(sums, own) for own in cells]
            totals = [[cgutils.alloca_once_value(builder, builder.load(at, align=4)) for at in own] for own in targets]
            with cgutils.for_range(builder, pairs) as loop:
                factors = [builder.load(at, align=4) for at in vectors(weights, loop.index)]
                for source, own in zip(sources, totals):
                    pair = splat(builder, builder.load(builder.gep(source, [loop.index]), align=2))
                    for total, factor in zip(own, factors):
                        builder.store(builder.add(builder.load(total), pair_products(builder, factor, pair)), total)
            for own, places in zip(totals, targets):
                for total, at in zip(own, places):
                    builder.store(builder.load(total), at, align=4)

        return types.void(weights, row, types.int64, types.int64, sums, types.int64), generate

    return add


_add_hidden = _products(WIDTH)
_add_heads = _products(OUTPUTS)


@inline
def _limited(value: Any) -> Any:
    return min(max(np.int32(value), np.int32(-ACTIVATION_LIMIT)), np.int32(ACTIVATION_LIMIT))


@kernel
def _layer(network: tuple[Any, ...], index: int, rows: np.ndarray, y: int, sums: np.ndarray, out: np.ndarray) -> None:
    """Row `y` of a layer, into `out`. `rows` is a ring of rows; for 3 × 3 taps they start with a cell of zeros."""
    weights = network[0][index]
    biases = network[1][index]
    side, inputs, outputs, shift = network[2][index]
    cells = len(out) // outputs
    pairs = side * inputs // 2
    for i in range(len(out)):
        sums[i] = biases[i]
    for down in range(side):
        row = rows[(y + down - side // 2) % len(rows)]
        own = weights[down * pairs * outputs :]
        for cell in range(0, cells, CELLS):
            if outputs == WIDTH:
                _add_hidden(own, row, pairs, inputs // 2, sums, cell)
            else:
                _add_heads(own, row, pairs, inputs // 2, sums, cell)
    for i in range(len(out)):
        out[i] = _limited(sums[i] >> (shift & 31))


@kernel
def _run(network: tuple[Any, ...], inputs: np.ndarray, heads: np.ndarray) -> None:
    """Each 3 × 3 layer lags a row behind the one before. Rows outside the image are zero."""
    height, width = inputs.shape[1:]
    size = width * WIDTH
    room = (width + CELLS + 2) * FEATURES
    last = 2 * BLOCKS + 3
    rings = np.zeros((BLOCKS + 4, RING, room), np.int16)
    scratch = np.zeros((2, 1, room), np.int16)
    given = rings[0]
    responses = rings[1]
    gated = rings[2]
    states = rings[3:]
    sums = np.zeros(room, np.int32)
    work = scratch[0, 0]
    result = scratch[1, 0, :size]
    for lead in range(height + BLOCKS + 2):
        row = given[lead % RING]
        for channel in range(SIGNED_INPUTS):
            for x in range(width):
                row[unsigned((x + 1) * SIGNED_INPUTS + channel)] = inputs[channel, lead, x] if lead < height else 0
        for block in range(BLOCKS + 1):
            y = lead - 1 - block
            state = states[block, y % RING, WIDTH : WIDTH + size]
            if not 0 <= y < height:
                state[:] = 0
            elif block == 0:
                own = responses[y % RING, :size]
                _layer(network, signed(0), given, y, sums, own)
                for i in range(size):
                    result[i] = (np.float32(abs(np.int32(own[i])) + 64).view(np.int32) >> 16) - 128 * 134
                for x in range(width):
                    for channel in range(WIDTH):
                        work[unsigned(x * FEATURES + channel)] = result[unsigned(x * WIDTH + channel)]
                    for channel in range(UNSIGNED_INPUTS):
                        work[unsigned(x * FEATURES + WIDTH + channel)] = inputs[SIGNED_INPUTS + channel, y, x]
                _layer(network, signed(1), scratch[0], y, sums, state)
            else:
                _layer(network, 2 * block, states[block - 1], y, sums, result)
                for i in range(size):
                    work[i] = max(result[i], 0)
                _layer(network, 2 * block + 1, scratch[0], y, sums, result)
                before = states[block - 1, y % RING, WIDTH:]
                for i in range(size):
                    state[i] = _limited(before[i] + result[i])
        y = lead - 1 - BLOCKS
        row = gated[y % RING, WIDTH:]
        state = states[BLOCKS, y % RING, WIDTH:]
        own = responses[y % RING]
        if 0 <= y < height:
            for i in range(size):
                work[i] = max(state[i], 0)
            _layer(network, signed(last - 1), scratch[0], y, sums, result)
            for i in range(size):
                row[i] = _limited(np.int32(result[i] * min(max(own[i], -RESPONSE_LIMIT), RESPONSE_LIMIT) + 16) >> 5)
        else:
            row[:] = 0
        if y > 0:
            _layer(network, signed(last), gated, y - 1, sums, heads[y - 1])


class KernelEvaluator:
    """The `Evaluate` of the CPU. It holds the weights as the kernels read them."""

    takes_batches = False

    def __init__(self, model: PostFilter) -> None:
        self._layers = model.layers
        flat = [np.ascontiguousarray(weight.reshape(len(weight), -1), "<i2") for weight, _, _ in model.layers]
        self._weights = tuple(rows.view("<i4").T.ravel() for rows in flat)
        self._shapes = np.array([(*weight.shape[2:], len(weight), shift) for weight, _, shift in model.layers])

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """From int16 (components, inputs, rows, columns) to int16 (components, rows, columns, HEADS, 4)."""
        count, _, rows, columns = inputs.shape
        biases = tuple(np.tile(layer.bias, columns) for layer in self._layers)
        heads = np.empty((count, rows, columns * OUTPUTS), np.int16)
        for own, out in zip(inputs, heads):
            _run((self._weights, biases, self._shapes), own, out)
        return heads.reshape(count, rows, columns, HEADS, 4)
