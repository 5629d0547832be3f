"""The learned entropy coder as the codecs see it, on the CPU kernels or on torch."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from . import context, network
from .ans import Stream
from .constants import ACTIVATION_LIMIT, GATE_LIMIT, PASSES, SCALES, SHAPES, VARIANTS
from .context import Grid
from .model import ContextModel
from .passes import Subband, code_pass, code_subband, correct_pass

# (pass, features (n, F) int32) → the network's outputs (n, 2 + predictors) as integers
Evaluate = Callable[[int, np.ndarray], np.ndarray]


class Engine:
    """Runs a context model in the fused CPU kernels."""

    is_fused = True  # other kernels may call `passes.code_subband` in place of `code`

    def __init__(self, model: ContextModel) -> None:
        self.model = model

    def code(self, stream: Stream, grid: Grid, band: Subband, first: int, component: int) -> None:
        """Write or read one subband of `component`, with the four networks from `first` on.

        A writer's `stream` must have room for three intervals a value.
        """
        model = self.model
        code_subband(stream.words, stream.coder_state, model.weights, model.tables, grid, band, first, component)


class SteppedEngine(Engine):
    """Goes pass by pass, and leaves the network to `evaluate`: torch on any device, or plain int64."""

    is_fused = False

    def __init__(self, model: ContextModel, evaluate: Evaluate | None = None) -> None:
        super().__init__(model)
        self.evaluate = evaluate or self._in_int64

    def _in_int64(self, index: int, features: np.ndarray) -> np.ndarray:
        values = features.astype(np.int64)
        for depth, (weight, bias) in enumerate(self.model.layers):
            values = values.clip(0, ACTIVATION_LIMIT) if depth else values
            values = (values @ weight[index].astype(np.int64).T + bias[index]) >> 8
        return values

    def code(self, stream: Stream, grid: Grid, band: Subband, first: int, component: int) -> None:
        """The steps of `passes.code_subband`, with the same result."""
        references = min(component, 2) * self.model.weights.regressed
        for index in range(first, first + 4):
            context.regress(grid, index % PASSES, references)
            self.predict(grid, band, index)
            if index < PASSES:
                tables, symbols = code_pass(stream.words, stream.coder_state, self.model.tables, grid, band, index)
                self.coded(grid, tables, symbols)
                context.absorb(grid, index, references)
            else:
                correct_pass(grid, band, index)

    def coded(self, grid: Grid, tables: np.ndarray, symbols: np.ndarray) -> None:
        """Called after each pass, for training."""

    def predict(self, grid: Grid, band: Subband, index: int) -> None:
        """Fill the grid's `means` and `tables` from network `index`, as `network.predict` does."""
        weights = self.model.weights
        sums = network.inputs(grid.stack, grid.stride, weights, index, len(grid.means))
        features, predictors = np.split(sums, [weights.widths[0]], axis=1)
        outputs = self.evaluate(index, features)
        gates = outputs[:, 2:].clip(-GATE_LIMIT, GATE_LIMIT)
        grid.means[:] = ((gates * predictors).sum(1) + 128) >> 8
        scale = (outputs[:, 0] >> 2).clip(0, SCALES - 1)
        shape = (outputs[:, 1] >> 6).clip(0, SHAPES - 1)
        grid.tables[:] = (scale * SHAPES + shape) * VARIANTS


def hint_for(mean_magnitude: float) -> int:
    """The hint, 1 to 40, for a subband whose values have this mean magnitude in 1/UNIT steps."""
    return min(max(round(2 * math.log2(max(mean_magnitude, 1))), 1), 40)
