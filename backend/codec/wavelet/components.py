"""Codes the components of one wavelet level, each guided by its own low-pass image."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...entropy.ans import POSITION, WRITING, Stream
from ...entropy.constants import GUIDE, GUIDES, MARGIN, PASSES, PHASES, VALUE_LIMIT
from ...entropy.context import Grid, begin_subband, new_grid, next_component, origin
from ...entropy.engine import Engine
from ...entropy.model import Tables, Weights
from ...entropy.passes import Subband, code_subband
from ...entropy.simd import address, copy_spaced
from ...entropy.trellis import RATE_WEIGHT
from ...jit import borrowed, inline, kernel, unsigned
from ...transforms.lifting import ORIENTATIONS

FILTERED_BANDS = 32  # on hyperspectral cubes the filter does more harm than good
_MOST_INTERVALS = 3  # that a symbol adds to a writer's words
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 1), (1, 0))  # of the guides: two curvatures, then four slopes


class Level(NamedTuple):
    """The details of one wavelet level, by spectral component, and what guides their coding."""

    subbands: tuple[np.ndarray, np.ndarray, np.ndarray]  # each (components, h, w); they become the decoded ones
    hints: np.ndarray  # (components, 3); −1 where a subband is left out as empty
    low: np.ndarray  # (components, h, w); only if the model is guided
    gains: np.ndarray  # from `spread_gains`; only if the model is guided and `top` is not 0
    top: int


@kernel
def _sample_low(low: np.ndarray, orientation: int, stride: int, around: np.ndarray) -> None:
    """Fill `around` with the low-pass image at a subband's positions, by the parities of their rows and columns.

    Its planes are like the grid's, with a margin of one cell.
    """
    down, right = ORIENTATIONS[orientation]
    height, width = low.shape
    low = borrowed(low)
    line = np.empty(2 * stride + 1)
    means = np.empty(2 * stride, around.dtype)
    for y in range(2 * (around.shape[2] // stride)):
        upper = low[min(max(y - 2, 0), height - 1)]
        lower = low[min(max(y - 2 + down, 0), height - 1)]
        for x in range(width):
            line[x + 2] = upper[x] + lower[x]
        line[0] = line[1] = line[2]
        for x in range(width + 2, len(line)):
            line[x] = line[width + 1]
        for x in range(len(means)):
            means[x] = np.floor((line[x] + line[unsigned(x + right)]) / 8)
        for x in range(stride):
            cell = unsigned(y // 2 * stride + x)
            around[y & 1, 0, cell] = means[2 * x]
            around[y & 1, 1, cell] = means[2 * x + 1]


@kernel
def spread_gains(gains: np.ndarray) -> np.ndarray:
    """A level's gains (see `emphasis`) as planes like the grid's: (orientation, phase, cells)."""
    height, width = gains.shape
    gains = borrowed(gains)
    stride = (width + 3) // 4 + MARGIN
    planes = np.zeros((3, 4, (height + 3) // 4 * stride))
    for y in range(height):
        for orientation in range(3):
            for phase in range(4):
                top = ORIENTATIONS[orientation][0] + 2 * PHASES[phase][0]
                left = ORIENTATIONS[orientation][1] + 2 * PHASES[phase][1]
                if y % 4 == top:
                    copy_spaced(
                        address(planes, (4 * orientation + phase) * planes.shape[2] + y // 4 * stride),
                        1,
                        address(gains, y * width + left),
                        4,
                        (width - left + 3) // 4,
                    )
    return planes


@inline
def _shifted(around: np.ndarray, stride: int, y: int, x: int) -> np.ndarray:
    return around[y & 1, x & 1, (1 + (y >> 1)) * stride + 1 + (x >> 1) :]


@kernel
def _guides(grid: Grid, level: Level, component: int, orientation: int, around: np.ndarray) -> None:
    """`around` is room to work in, of a type that holds every sum."""
    stack = borrowed(grid.stack)
    stride = grid.stride
    level = borrowed(level)
    around = borrowed(around)
    kind = around.dtype.type
    _, height, width = level.subbands[orientation].shape
    _sample_low(level.low[component], orientation, stride, around)
    for phase in range(4):
        y, x = PHASES[phase]
        rows, columns = (height - y + 1) // 2, (width - x + 1) // 2
        gains = level.gains[orientation, phase] if level.top else level.gains.reshape(-1)
        for guide in range(GUIDES):
            dy, dx = _DIRECTIONS[guide]
            is_curvature = guide < 2
            first = _shifted(around, stride, y + dy, x + dx)
            second = _shifted(around, stride, y - dy, x - dx)
            centre = _shifted(around, stride, y, x)
            plane = stack[GUIDE + 4 * guide + phase, origin(stride) :]
            for i in range(rows * stride):
                value = kind(first[i] + second[i] - 2 * centre[i] if is_curvature else first[i] - second[i])
                plane[i] = np.int32(min(max(value, kind(-VALUE_LIMIT)), kind(VALUE_LIMIT)))
            for i in range(rows * stride if level.top else 0):
                # Rounds value × gain / top, ties upwards. The quarter covers the reciprocal's error.
                plane[i] = np.int32(np.floor((plane[i] * gains[i] + (level.top / 2 + 0.25)) * (1 / level.top)))
            for column in range(columns, stride):
                for row in range(rows):
                    plane[unsigned(row * stride + column)] = 0
            plane[rows * stride : grid.rows * stride] = 0


@kernel
def _set_guides(grid: Grid, level: Level, component: int, orientation: int) -> None:
    """Curvatures and slopes of the low-pass image at the positions of one subband. Cells that it lacks become zero."""
    low = level.low[component].reshape(-1)
    large = 0
    shape = (2, 2, (grid.rows + 2) * grid.stride + 2)
    for i in range(len(low)):
        large += abs(low[i]) >= 2.0**29
    if large:
        _guides(grid, level, component, orientation, np.zeros(shape))
    else:
        _guides(grid, level, component, orientation, np.zeros(shape, np.int32))


@inline
def _walk(
    code: Callable[..., None],
    words: np.ndarray,
    coder_state: np.ndarray,
    weights: Weights,
    tables: Tables,
    grid: Grid,
    level: Level,
    first: int,
) -> int:
    """Goes on from turn `first`. Returns the turn for which a writer's words lack room, or −1 at the end."""
    no_base = np.empty((0, 0))
    no_mask = np.empty((0, 0), np.bool_)
    no_guides = np.empty((0, 0, 0), np.int32)
    turns = 6 if weights.filtered else 3  # of a component: code its three subbands, then filter them
    for number in range(first, turns * len(level.hints)):
        component, turn = divmod(number, turns)
        orientation = number % 3
        values = level.subbands[orientation][component]
        hint = level.hints[component, orientation]
        if coder_state[WRITING] and coder_state[POSITION] + _MOST_INTERVALS * values.size > len(words):
            return number
        if hint < 0 or values.size == 0:
            values[:] = 0
        else:
            begin_subband(grid, no_guides, hint)
            if weights.guided:
                _set_guides(grid, level, component, orientation)
            band = Subband(values, no_base, no_mask, 0, RATE_WEIGHT)
            code(words, coder_state, weights, tables, grid, band, 4 * orientation + PASSES * (turn // 3), component)
        if turn + 1 == turns and component + 1 < len(level.hints) and level.hints[component + 1 :].max() >= 0:
            next_component(grid, component + 1, True, weights.regressed)
    return -1


@kernel
def _fused_walk(
    words: np.ndarray, coder_state: np.ndarray, weights: Weights, tables: Tables, grid: Grid, level: Level, first: int
) -> int:
    return _walk(code_subband, words, coder_state, weights, tables, grid, level, first)


def _stepped_walk(engine: Engine, stream: Stream) -> Callable[..., int]:
    """Like `_fused_walk`, but in Python, so that it can call the engine for each subband."""

    def code(
        words: np.ndarray,
        coder_state: np.ndarray,
        weights: Weights,
        tables: Tables,
        grid: Grid,
        band: Subband,
        first: int,
        component: int,
    ) -> None:
        engine.code(stream, grid, band, first=first, component=component)

    return partial(_walk.py_func, code)  # type: ignore[attr-defined]


def code_components(
    engine: Engine, stream: Stream, shape: tuple[int, int], number: int, level: Level, bands: int
) -> None:
    """Write or read the subbands of `level`, in place. `shape` is that of the low-pass image of level `number`."""
    weights = engine.model.weights._replace(filtered=engine.model.weights.filtered and bands <= FILTERED_BANDS)
    grid = new_grid(shape, number, weights.guided, weights.regressed)
    walk = _fused_walk if engine.is_fused else _stepped_walk(engine, stream)
    turn = 0
    room = sum(subband.size for subband in level.subbands) + _MOST_INTERVALS * shape[0] * shape[1]
    while turn >= 0:  # most symbols take one interval, and room for the worst case would be most of a tile's memory
        stream.reserve(room)
        turn = walk(stream.words, stream.coder_state, weights, engine.model.tables, grid, level, turn)
