"""Keeps the context stack up to date as passes and components are coded.

The stack is int32 (PLANES, cells), each plane a flat grid with a margin of zeros. `moments` is float64 (5, cells)
and holds integers: by cell, Σ value², and for each reference Σ value × reference and Σ reference².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import borrowed, inline, kernel, unsigned
from .constants import (
    COMPONENT,
    ENERGY,
    ENERGY_1,
    ENERGY_PAST,
    GUIDE,
    GUIDES,
    HINT,
    INSIDE,
    LEVEL,
    MARGIN,
    PASSES,
    PHASES,
    PLANES,
    REGRESSION,
    RESIDUAL,
    RESIDUAL_1,
    RESIDUAL_2,
    VALUE,
    VALUE_1,
    VALUE_2,
    VALUE_LIMIT,
)
from .simd import CHUNK, LINE

_DAMPING = 4096.0  # one step, squared: keeps slopes near zero where the reference is
_RUN = 256  # cells whose sums stay in the first-level cache


class Grid(NamedTuple):
    """The context of one level."""

    stack: np.ndarray
    moments: np.ndarray
    means: np.ndarray  # of the current pass, by cell from the origin; as long as an integer of CHUNKs
    tables: np.ndarray
    stride: int
    rows: int


@inline
def origin(stride: int) -> int:
    """The index of the first cell in a plane, which is stored flat with `stride` cells a row."""
    return MARGIN * stride + MARGIN


@inline
def limit(value: int) -> int:
    """Clip to what the context stack may hold."""
    return min(max(value, -VALUE_LIMIT), VALUE_LIMIT)


def _planes(count: int, length: int, first: int, kind: type) -> np.ndarray:
    """(count, length) without values, in which cell `first` of each plane starts a cache line."""
    spare: np.ndarray = np.empty(count * length + LINE, kind)
    skip = (-spare.__array_interface__["data"][0] // spare.itemsize - first) % LINE
    return spare[skip : skip + count * length].reshape(count, length)


def new_grid(shape: tuple[int, int], level: int, guided: bool = True, regressed: bool = True) -> Grid:
    """`shape` is that of the coarser image, which no subband exceeds.

    The flags are those of the model's `Weights`. Planes that it does not look at are left without values.
    """
    rows, columns = (shape[0] + 1) // 2, (shape[1] + 1) // 2
    stride = columns + MARGIN
    length = -(-rows * stride // CHUNK) * CHUNK
    first = MARGIN * (stride + 1)
    cells = (-(-(length + 2 * first) // LINE) | 1) * LINE  # an odd number of lines spreads planes over the cache
    stack = _planes(PLANES, cells, first, np.int32)
    moments = _planes(5 * regressed, cells, first, np.float64)
    unused = []
    if not regressed:
        unused += [(VALUE_1, RESIDUAL_1), (VALUE_2, GUIDE)]
    if not guided:
        unused.append((GUIDE, ENERGY))
    ends = [0, *(end for span in unused for end in span), PLANES]
    for planes in (moments, *(stack[start:end] for start, end in zip(ends[::2], ends[1::2]))):
        planes.view(np.uint8)[:] = 0  # bytes are filled faster
    stack[INSIDE, first : first + rows * stride].reshape(rows, stride)[:, :columns] = 64
    stack[LEVEL] = 16 << min(level, 6)
    means = np.empty(length, np.int32)
    tables = np.empty(length, np.int32)
    return Grid(stack=stack, moments=moments, means=means, tables=tables, stride=stride, rows=rows)


@inline
def new_guides(height: int, width: int) -> np.ndarray:
    """Room for a subband's guides. Rows have an even length, so that they can be read two values at a time."""
    guides = np.empty((GUIDES, height, width + (width & 1)), np.int32)
    if width & 1:
        guides[:, :, width] = 0
    return guides


@kernel
def begin_subband(grid: Grid, guides: np.ndarray, hint: int) -> None:
    """Set the hint, and spread the guides over the four phases. Cells that the subband lacks become zero."""
    stack = borrowed(grid.stack)
    stride = grid.stride
    guides = borrowed(guides)
    stack[HINT] = (2 + (hint & 1)) << (hint >> 1) if hint else 0
    if guides.size == 0:
        return
    pairs = guides.view(np.int64)
    for guide in range(GUIDES):
        for phase in range(4):
            down, right = PHASES[phase]
            plane = stack[GUIDE + 4 * guide + phase]
            shift = 32 * right
            for y in range(grid.rows):
                start = origin(stride) + y * stride
                row = unsigned(2 * y + down)
                width = pairs.shape[2] if 2 * y + down < pairs.shape[1] else 0
                for x in range(width):
                    plane[unsigned(start + x)] = pairs[guide, row, x] >> shift
                if width < stride - MARGIN:
                    plane[start + width : start + stride] = 0


@inline
def _window(plane: np.ndarray, at: int, count: int, stride: int, columns: np.ndarray, out: np.ndarray) -> None:
    """Sums over 3 × 3 cells, the centre counted twice, for `count` cells from `at` on."""
    for i in range(count + 2):
        j = at - 1 + i
        columns[i] = plane[unsigned(j - stride)] + plane[unsigned(j)] + plane[unsigned(j + stride)]
    for i in range(count):
        out[i] = columns[i] + columns[i + 1] + columns[i + 2] + plane[unsigned(at + i)]


@kernel
def regress(grid: Grid, index: int, references: int) -> None:
    """Regress this component on each reference over what is known nearby, and apply the slope to pass `index`."""
    if references == 0:
        return
    stack = borrowed(grid.stack)
    moments = borrowed(grid.moments)
    stride = grid.stride
    end = grid.rows * grid.stride
    columns = np.empty(_RUN + 2)
    own = np.empty(_RUN)
    cross = np.empty(_RUN)
    other = np.empty(_RUN)
    slopes = np.empty(_RUN, np.int32)
    for first in range(0, end, _RUN):
        at = origin(stride) + first
        count = min(end - first, _RUN)
        _window(moments[0], at, count, stride, columns, own)
        for reference in range(references):
            _window(moments[1 + 2 * reference], at, count, stride, columns, cross)
            _window(moments[2 + 2 * reference], at, count, stride, columns, other)
            fit = stack[REGRESSION + 3 * reference + 2, at:]
            for i in range(count):
                # Operands are whole and below 2**52, so these floors are those of integer division.
                slope = min(max(np.floor(128.0 * cross[i] / (other[i] + _DAMPING)), -512.0), 512.0)
                fit[i] = np.int32(min(abs(slope * cross[i]) / (own[i] + _DAMPING), 128.0)) * 4
                slopes[i] = np.int32(slope)
            for kind in range(2):
                source = stack[(VALUE_1, RESIDUAL_1)[kind] + reference * (VALUE_2 - VALUE_1) + index, at:]
                target = stack[REGRESSION + 3 * reference + kind, at:]
                for i in range(count):
                    target[i] = np.int32(slopes[i] * source[i] + 64) >> 7


@inline
def _factor(value: int) -> float:
    return float(min(max(value, np.int32(-65536)), np.int32(65536)))  # type: ignore[arg-type]


@kernel
def absorb(grid: Grid, index: int, references: int) -> None:
    """Add the finished pass `index` to the sums by cell."""
    stack = borrowed(grid.stack)
    moments = borrowed(grid.moments)
    at = origin(grid.stride)
    value = stack[VALUE + index, at:]
    residual = stack[RESIDUAL + index, at:]
    energy = stack[ENERGY, at:]
    for i in range(len(grid.means)):
        energy[i] += abs(residual[i])
    for reference in range(references):
        source = stack[VALUE_1 + reference * (VALUE_2 - VALUE_1) + index, at:]
        own = moments[0, at:]
        cross = moments[1 + 2 * reference, at:]
        other = moments[2 + 2 * reference, at:]
        for i in range(len(grid.means)):
            a = _factor(value[i])
            b = _factor(source[i])
            cross[i] += a * b
            other[i] += b * b
            if reference == 0:
                own[i] += a * a


@kernel
def _move(stack: np.ndarray, target: int, source: int) -> None:
    for plane in range(PASSES):
        new = stack[target + plane]
        old = stack[source + plane]
        for i in range(len(new)):
            new[i] = old[i]


@kernel
def next_component(grid: Grid, component: int, keep_first: bool, regressed: bool) -> None:
    """Prepare for `component`. The finished one becomes the first reference, and that one the second.

    With `keep_first`, the second reference stays component 0. A model that is not `regressed` has neither the
    second reference nor the first one's values.
    """
    stack = borrowed(grid.stack)
    if regressed:
        if component == 2 or not keep_first:
            _move(stack, VALUE_2, VALUE_1)
            _move(stack, RESIDUAL_2, RESIDUAL_1)
        _move(stack, VALUE_1, VALUE)
        grid.moments[:] = 0
    _move(stack, RESIDUAL_1, RESIDUAL)
    stack[VALUE : VALUE + 2 * PASSES] = 0
    energy = stack[ENERGY]
    last = stack[ENERGY_1]
    past = stack[ENERGY_PAST]
    for i in range(len(energy)):
        past[i] = (3 * past[i] + last[i]) >> 2
        last[i] = energy[i]
        energy[i] = 0
    stack[COMPONENT] = 16 * min(component, 32)
