"""Codes the components of one wavelet level, each guided by its own low-pass image."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...entropy.ans import Stream
from ...entropy.context import Grid, begin_subband, limit, new_grid, new_guides, next_component
from ...entropy.engine import Engine, SteppedEngine
from ...entropy.layout import GUIDES, PASSES
from ...entropy.model import Tables, Weights
from ...entropy.passes import Subband, code_subband
from ...entropy.trellis import RATE_WEIGHT
from ...jit import inline, kernel, unsigned
from ...transforms.lifting import ORIENTATIONS

FILTERED_BANDS = 32  # on hyperspectral cubes the filter does more harm than good


class Level(NamedTuple):
    subbands: tuple[np.ndarray, np.ndarray, np.ndarray]  # each (components, h, w); they become the decoded ones
    hints: np.ndarray  # (components, 3); −1 where a subband is left out as empty
    low: np.ndarray  # (components, h, w); only if the model is guided
    gains: np.ndarray  # of this level's samples (see `emphasis`), or empty
    top: int


@kernel
def _guides(level: Level, component: int, orientation: int) -> np.ndarray:
    """Curvatures and slopes of the low-pass image at the positions of one subband."""
    (down, right), low = ORIENTATIONS[orientation], level.low[component]
    (_, height, width), (rows, columns) = level.subbands[orientation].shape, low.shape
    around, line = np.empty((height + 2, width + 2), np.int64), np.empty(columns + 3, np.int64)
    for y in range(height + 2):
        upper, lower = low[min(max(y - 1, 0), rows - 1)], low[min(max(y - 1 + down, 0), rows - 1)]
        for x in range(columns):
            line[x + 1] = upper[x] + lower[x]
        line[0], line[-2], line[-1] = line[1], line[columns], line[columns]
        for x in range(width + 2):
            around[y, x] = (line[x] + line[unsigned(x + right)]) >> 3
    guides = new_guides(height, width)
    for y in range(height):
        above, middle, below = around[y], around[y + 1], around[y + 2]
        for x in range(width):
            guides[0, y, x] = limit(middle[x] + middle[x + 2] - 2 * middle[x + 1])
            guides[1, y, x] = limit(above[x + 1] + below[x + 1] - 2 * middle[x + 1])
        for x in range(width):
            guides[2, y, x] = limit(below[x + 2] - above[x])
            guides[3, y, x] = limit(below[x] - above[x + 2])
        for x in range(width):
            guides[4, y, x] = limit(middle[x + 2] - middle[x])
            guides[5, y, x] = limit(below[x + 1] - above[x + 1])
        for guide in range(GUIDES if level.top else 0):
            for x in range(width):
                gain = level.gains[2 * y + down, 2 * x + right]
                guides[guide, y, x] = np.floor(guides[guide, y, x] * gain / level.top + 0.5)
    return guides


@inline
def _walk(
    code: Callable[..., None],
    tape: np.ndarray,
    registers: np.ndarray,
    weights: Weights,
    tables: Tables,
    grid: Grid,
    level: Level,
) -> None:
    no_base, no_mask, no_guides = np.empty((0, 0)), np.empty((0, 0), np.bool_), np.empty((0, 0, 0), np.int32)
    for component in range(len(level.hints)):
        for turn in range(6 if weights.filtered else 3):  # code the three subbands, then filter them
            orientation = turn % 3
            values, hint = level.subbands[orientation][component], level.hints[component, orientation]
            if hint < 0 or values.size == 0:
                values[:] = 0
                continue
            begin_subband(grid, _guides(level, component, orientation) if weights.guided else no_guides, hint)
            band = Subband(values, no_base, no_mask, 0, RATE_WEIGHT)
            code(tape, registers, weights, tables, grid, band, 4 * orientation + PASSES * (turn // 3), component)
        if component + 1 < len(level.hints) and level.hints[component + 1 :].max() >= 0:
            next_component(grid, component + 1, True, weights.regressed)


@kernel
def _fused_walk(
    tape: np.ndarray, registers: np.ndarray, weights: Weights, tables: Tables, grid: Grid, level: Level
) -> None:
    _walk(code_subband, tape, registers, weights, tables, grid, level)


def code_components(
    engine: Engine, stream: Stream, shape: tuple[int, int], number: int, level: Level, bands: int
) -> None:
    """`shape` is that of the low-pass image of level `number`."""
    stream.reserve(3 * sum(subband.size for subband in level.subbands))
    weights = engine.model.weights._replace(filtered=engine.model.weights.filtered and bands <= FILTERED_BANDS)
    arguments = stream.tape, stream.registers, weights, engine.model.tables, new_grid(shape, number), level
    if isinstance(engine, SteppedEngine):
        _walk.py_func(engine.code, *arguments)  # type: ignore[attr-defined]
    else:
        _fused_walk(*arguments)
