"""The learned entropy coder as the codecs see it: subbands in, level by level and component by component."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from . import context, layout, network
from .ans import Stream
from .model import ContextModel, find_model
from .passes import Grid, Subband, code_pass, code_subband
from .simd import CHUNK

# (pass, features (n, F) int32) → the network's outputs (n, 2 + predictors) as integers
Evaluate = Callable[[int, np.ndarray], np.ndarray]


class Engine:
    """Runs a context model in the fused CPU kernels."""

    def __init__(self, model: ContextModel) -> None:
        self.model = model

    def code(self, stream: Stream, grid: Grid, band: Subband, orientation: int, references: int) -> None:
        weights, tables = self.model.weights, self.model.tables
        code_subband(stream.tape, stream.registers, weights, tables, grid, band, orientation, references)


class SteppedEngine(Engine):
    """Goes pass by pass, and leaves the network to `evaluate`: torch on any device, or plain int64."""

    def __init__(self, model: ContextModel, evaluate: Evaluate | None = None) -> None:
        super().__init__(model)
        self.evaluate = evaluate or self._in_int64

    def _in_int64(self, index: int, features: np.ndarray) -> np.ndarray:
        values = features.astype(np.int64)
        for depth, (weight, bias) in enumerate(self.model.layers):
            values = values.clip(0, layout.ACTIVATION_LIMIT) if depth else values
            values = (values @ weight[index].astype(np.int64).T + bias[index]) >> 8
        return values

    def code(self, stream: Stream, grid: Grid, band: Subband, orientation: int, references: int) -> None:
        for index in range(4 * orientation, 4 * orientation + 4):
            context.regress(grid.stack, grid.moments, grid.stride, grid.rows, index, references)
            self.step(stream, grid, band, index)
            context.absorb(grid.stack, grid.moments, index, references)

    def step(self, stream: Stream, grid: Grid, band: Subband, index: int) -> None:
        weights = self.model.weights
        sums = network.inputs(grid.stack, grid.stride, weights, index, len(grid.means))
        features, predictors = np.split(sums, [weights.widths[0]], axis=1)
        outputs = self.evaluate(index, features)
        gates = outputs[:, 2:].clip(-layout.GATE_LIMIT, layout.GATE_LIMIT)
        grid.means[:] = ((gates * predictors).sum(1) + 128) >> 8
        scale, shape = (outputs[:, 0] >> 2).clip(0, layout.SCALES - 1), (outputs[:, 1] >> 6).clip(0, layout.SHAPES - 1)
        grid.tables[:] = (scale * layout.SHAPES + shape) * layout.VARIANTS
        code_pass(stream.tape, stream.registers, self.model.tables, grid, band, index)


def make_engine(model_hash: str, device: str) -> Engine:
    """The fused kernels for "auto" and "cpu"; torch for any other device, and for "torch" (its CPU)."""
    model = find_model(bytes.fromhex(model_hash))
    if device in ("auto", "cpu"):
        return Engine(model)
    from ..networks.context import TorchEvaluator
    from ..networks.device import torch_device

    return SteppedEngine(model, TorchEvaluator(model, torch_device(device)))


def hint_for(mean_magnitude: float) -> int:
    """The hint, 1 to 40, for a subband whose values have this mean magnitude in 1/UNIT steps."""
    return int(np.clip(np.rint(2 * np.log2(max(mean_magnitude, 1))), 1, 40))


class LevelCoder:
    """Codes one level of a tile. `shape` is that of the coarser image, which no subband exceeds."""

    def __init__(self, engine: Engine, stream: Stream, shape: tuple[int, int], level: int) -> None:
        self._engine, self._stream, self._component = engine, stream, 0
        rows, columns = (shape[0] + 1) // 2, (shape[1] + 1) // 2
        stride = columns + layout.MARGIN
        length, origin = -(-rows * stride // CHUNK) * CHUNK, layout.MARGIN * (stride + 1)
        stack = np.zeros((layout.PLANES, length + 2 * origin), np.int32)
        stack[layout.INSIDE, origin : origin + rows * stride].reshape(rows, stride)[:, :columns] = 64
        stack[layout.LEVEL] = 16 << min(level, 6)
        means, tables = np.empty(length, np.int32), np.empty(length, np.int32)
        self._grid = Grid(stack, np.zeros((5, stack.shape[1])), means, tables, stride, rows)

    def code(self, orientation: int, band: Subband, guides: np.ndarray, hint: int) -> None:
        """`guides` is int32 (GUIDES, height, width); `hint` is from `hint_for`, or 0 for none."""
        grid = self._grid
        grid.stack[layout.HINT] = (2 + (hint & 1)) << (hint >> 1) if hint else 0
        context.set_guides(grid.stack, grid.stride, grid.rows, guides)
        self._stream.reserve(3 * band.values.size)
        self._engine.code(self._stream, grid, band, orientation, min(self._component, 2))

    def next_component(self, keep_first: bool) -> None:
        """With `keep_first`, the second reference stays the first component instead of the last but one."""
        self._component += 1
        context.next_component(self._grid.stack, self._grid.moments, self._component == 2 or not keep_first)
        self._grid.stack[layout.COMPONENT] = 16 * min(self._component, 32)
