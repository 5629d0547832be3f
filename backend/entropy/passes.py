"""Quantises and codes the passes of one subband. Encoder and decoder run the same code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import borrowed, kernel, signed, unsigned
from .ans import WRITING, read_symbols, write_symbols
from .constants import PASSES, PHASES, RESIDUAL, UNIT, VALUE
from .context import Grid, absorb, limit, origin, regress
from .model import Tables, Weights
from .network import predict
from .simd import CHUNK, address, copy_spaced, prefetch
from .trellis import read_residuals, search, write_residuals


class Subband(NamedTuple):
    """Arrays are (height, width) and contiguous; float64 ones hold integers."""

    values: np.ndarray  # the encoder's input; both sides leave the reconstruction here
    base: np.ndarray  # exact coding: a first prediction, in 1/UNIT of a sample
    live: np.ndarray  # exact coding: False where a sample is not coded and takes its prediction
    spacing: int  # exact coding: 2 × the error bound + 1. Zero selects trellis coding, in 1/UNIT steps
    rate_weight: float  # trellis coding: the encoder's price of a bit


@kernel
def positions(grid: Grid, band: Subband, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The coded positions of a pass in raster order, as flat indices: of their cells, and into the subband."""
    down, right = PHASES[index & 3]
    height, width = band.values.shape
    rows, columns = (height - down + 1) // 2, (width - right + 1) // 2
    cells = np.empty(rows * columns, np.uint32)
    places = np.empty(rows * columns, np.uint32)
    count = 0
    live = band.live
    masked = band.spacing > 0
    for y in range(rows):
        for x in range(columns):
            cells[unsigned(count)] = y * grid.stride + x
            places[unsigned(count)] = (2 * y + down) * width + 2 * x + right
            count += live[2 * y + down, 2 * x + right] if masked else 1
    return cells[:count], places[:count]


@kernel
def _trellis_pass(
    words: np.ndarray, coder_state: np.ndarray, model: Tables, grid: Grid, band: Subband, index: int
) -> tuple[np.ndarray, np.ndarray]:
    down, right = PHASES[index & 3]
    values = band.values
    means = grid.means
    stack = grid.stack
    rows, columns = (values.shape[0] - down + 1) // 2, (values.shape[1] - right + 1) // 2
    tables = np.empty(rows * columns, np.uint32)
    symbols = np.empty(rows * columns, np.int64)
    residuals = np.empty(len(tables), np.int64)
    line = np.empty(columns)
    width = values.shape[1]
    for y in range(rows):
        for x in range(columns):
            tables[unsigned(y * columns + x)] = grid.tables[unsigned(y * grid.stride + x)]
    if coder_state[WRITING]:
        for y in range(rows):
            copy_spaced(address(line, 0), 1, address(values, (2 * y + down) * width + right), 2, columns)
            for x in range(columns):
                residuals[unsigned(y * columns + x)] = line[x] - means[unsigned(y * grid.stride + x)]
        search(residuals, tables, model, band.rate_weight, symbols)
        write_residuals(words, coder_state, model, tables, symbols, residuals)
    node = signed(0)
    halves = values.view(np.int32)
    for y in range(rows):
        at = origin(grid.stride) + y * grid.stride
        first = y * columns
        if not coder_state[WRITING]:
            # Reading leaves memory idle, so that fetches meanwhile what the row will be stored to.
            for x in range(0, columns, CHUNK):
                prefetch(address(stack, (VALUE + index) * stack.shape[1] + at + x))
                prefetch(address(stack, (RESIDUAL + index) * stack.shape[1] + at + x))
            for x in range(0, 2 * width, CHUNK):
                prefetch(address(halves, (2 * y + down) * 2 * width + x))
            row = slice(first, first + columns)
            node = read_residuals(words, coder_state, model, tables[row], symbols[row], residuals[:columns], node)
            first = 0
        for x in range(columns):
            residual = residuals[unsigned(first + x)]
            line[x] = value = means[unsigned(y * grid.stride + x)] + residual
            stack[unsigned(VALUE + index), unsigned(at + x)] = limit(value)
            stack[unsigned(RESIDUAL + index), unsigned(at + x)] = limit(residual)
        copy_spaced(address(values, (2 * y + down) * width + right), 2, address(line, 0), 1, columns)
    return tables, symbols


@kernel
def _exact_pass(
    words: np.ndarray, coder_state: np.ndarray, model: Tables, grid: Grid, band: Subband, index: int
) -> tuple[np.ndarray, np.ndarray]:
    cells, places = positions(grid, band, index)
    values = band.values.reshape(-1)
    base = band.base.reshape(-1)
    means = grid.means
    spacing = band.spacing
    tables = np.empty(len(cells), np.uint32)
    symbols = np.empty(len(cells), np.int64)
    centres = np.empty(len(cells), np.int64)
    signs = np.empty(len(cells), np.int64)
    for i in range(len(cells)):
        prediction = np.int64(base[places[i]]) + means[cells[i]] * spacing
        centres[i] = (prediction + UNIT // 2) >> 6
        fraction = prediction - centres[i] * UNIT
        # Symbols are mirrored so that the prediction leans to the positive side; how far picks the table.
        signs[i] = 1 - 2 * (fraction < 0)
        tables[i] = grid.tables[cells[i]] + (1 + abs(fraction) // 11 if spacing == 1 else 0)
    if coder_state[WRITING]:
        for i in range(len(cells)):
            symbols[i] = signs[i] * np.int64(np.floor((values[places[i]] - centres[i] + spacing // 2) / spacing))
        write_symbols(words, coder_state, model.cdf, tables, symbols)
    else:
        read_symbols(words, coder_state, model.cdf, model.first_token, tables, symbols, spacing == 0)
    at = origin(grid.stride)
    value_plane = grid.stack[VALUE + index, at:]
    residual_plane = grid.stack[RESIDUAL + index, at:]
    for i in range(len(cells)):
        sample = centres[i] + signs[i] * symbols[i] * spacing
        values[places[i]] = sample
        value = sample * UNIT - np.int64(base[places[i]])
        if spacing > 1:
            value //= spacing
        value_plane[cells[i]] = limit(value)
        residual_plane[cells[i]] = limit(value - means[cells[i]])
    return tables, symbols


@kernel
def code_pass(
    words: np.ndarray, coder_state: np.ndarray, model: Tables, grid: Grid, band: Subband, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Code pass `index` under `grid.means` and `grid.tables`. Returns the table and symbol of each position."""
    if band.spacing:
        return _exact_pass(words, coder_state, model, grid, band, index)
    return _trellis_pass(words, coder_state, model, grid, band, index)


@kernel
def correct_pass(grid: Grid, band: Subband, index: int) -> None:
    """Add the filter's `grid.means` to the decoded values. The context keeps the values as they were coded."""
    cells, places = positions(grid, band, index)
    values = band.values.reshape(-1)
    for i in range(len(cells)):
        values[places[i]] += grid.means[cells[i]]


@kernel
def code_subband(
    words: np.ndarray,
    coder_state: np.ndarray,
    weights: Weights,
    model: Tables,
    grid: Grid,
    band: Subband,
    first: int,
    component: int,
) -> None:
    """Run the four networks from `first` on. Those below PASSES code a pass, and the others filter one."""
    words, coder_state, weights, model, grid, band = borrowed((words, coder_state, weights, model, grid, band))
    references = min(component, 2) * weights.regressed
    for index in range(first, first + 4):
        regress(grid, index % PASSES, references)
        predict(grid, weights, index)
        if index < PASSES:
            code_pass(words, coder_state, model, grid, band, index)
            absorb(grid, index, references)
        else:
            correct_pass(grid, band, index)
