"""The learned entropy coder as the codecs see it, on the CPU kernels or on torch."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import constants as layout
from . import context, network
from .context import Grid
from .model import ContextModel
from .passes import Subband, code_pass, code_subband, correct_pass

# (pass, features (n, F) int32) → the network's outputs (n, 2 + predictors) as integers
Evaluate = Callable[[int, np.ndarray], np.ndarray]


class Engine:
    """Runs a context model in the fused CPU kernels."""

    def __init__(self, model: ContextModel) -> None:
        self.model = model

    def code(self, *arguments: Any) -> None:
        """See `passes.code_subband`."""
        code_subband(*arguments)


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

    def code(self, *arguments: Any) -> None:
        tape, registers, weights, tables, grid, band, first, component = arguments
        references = min(component, 2) * weights.regressed
        for index in range(first, first + 4):
            context.regress(grid, index % layout.PASSES, references)
            self.predict(grid, band, index)
            if index < layout.PASSES:
                self.coded(grid, *code_pass(tape, registers, tables, grid, band, index))
                context.absorb(grid, index, references)
            else:
                correct_pass(grid, band, index)

    def coded(self, grid: Grid, tables: np.ndarray, symbols: np.ndarray) -> None:
        """Called after each pass, for training."""

    def predict(self, grid: Grid, band: Subband, index: int) -> None:
        weights = self.model.weights
        sums = network.inputs(grid.stack, grid.stride, weights, index, len(grid.means))
        features, predictors = np.split(sums, [weights.widths[0]], axis=1)
        outputs = self.evaluate(index, features)
        gates = outputs[:, 2:].clip(-layout.GATE_LIMIT, layout.GATE_LIMIT)
        grid.means[:] = ((gates * predictors).sum(1) + 128) >> 8
        scale = (outputs[:, 0] >> 2).clip(0, layout.SCALES - 1)
        shape = (outputs[:, 1] >> 6).clip(0, layout.SHAPES - 1)
        grid.tables[:] = (scale * layout.SHAPES + shape) * layout.VARIANTS


def hint_for(mean_magnitude: float) -> int:
    """The hint, 1 to 40, for a subband whose values have this mean magnitude in 1/UNIT steps."""
    return min(max(round(2 * math.log2(max(mean_magnitude, 1))), 1), 40)
