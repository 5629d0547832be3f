"""Keeps the context stack up to date as passes and components are coded.

The stack is int32 (PLANES, cells), each plane a flat grid with a margin of zeros. `moments` is float64 (5, cells)
and holds whole numbers: by cell, Σ value², and for each reference Σ value × reference and Σ reference².
"""

from __future__ import annotations

import numpy as np

from ..jit import inline, kernel, unsigned
from .layout import (
    ENERGY,
    ENERGY_1,
    ENERGY_PAST,
    GUIDE,
    GUIDES,
    PASSES,
    PHASES,
    REGRESSION,
    RESIDUAL,
    RESIDUAL_1,
    VALUE,
    VALUE_1,
    VALUE_2,
    VALUE_LIMIT,
)
from .network import origin

_DAMPING = 4096.0  # one step, squared: keeps slopes near zero where the reference is


@inline
def limit(value: int) -> int:
    return min(max(value, -VALUE_LIMIT), VALUE_LIMIT)


@kernel
def set_guides(stack: np.ndarray, stride: int, rows: int, guides: np.ndarray) -> None:
    """Spread (GUIDES, height, width) over the four phases; cells that the subband lacks become zero."""
    for guide in range(GUIDES):
        for phase in range(4):
            down, right = PHASES[phase]
            plane = stack[GUIDE + 4 * guide + phase]
            for y in range(rows):
                start = origin(stride) + y * stride
                width = (guides.shape[2] - right + 1) // 2 if 2 * y + down < guides.shape[1] else 0
                for x in range(width):
                    plane[unsigned(start + x)] = guides[guide, unsigned(2 * y + down), unsigned(2 * x + right)]
                for x in range(width, stride):
                    plane[unsigned(start + x)] = 0


@kernel
def _window(plane: np.ndarray, stride: int, columns: np.ndarray, out: np.ndarray) -> None:
    """Sums over 3 × 3 cells, the centre counted twice."""
    at = origin(stride)
    for i in range(len(out) + 2):
        j = at - 1 + i
        columns[i] = plane[unsigned(j - stride)] + plane[unsigned(j)] + plane[unsigned(j + stride)]
    for i in range(len(out)):
        out[i] = columns[i] + columns[i + 1] + columns[i + 2] + plane[unsigned(at + i)]


@kernel
def regress(stack: np.ndarray, moments: np.ndarray, stride: int, rows: int, index: int, references: int) -> None:
    """Regress this component on each reference over what is known nearby, and apply the slope to pass `index`."""
    span, at = rows * stride, origin(stride)
    columns, own, cross, other = np.empty(span + 2), np.empty(span), np.empty(span), np.empty(span)
    for reference in range(references):
        if reference == 0:
            _window(moments[0], stride, columns, own)
        _window(moments[1 + 2 * reference], stride, columns, cross)
        _window(moments[2 + 2 * reference], stride, columns, other)
        fit = stack[REGRESSION + 3 * reference + 2, at:]
        for i in range(span):
            # Operands are whole and below 2**52, so these floors are those of integer division.
            slope = min(max(np.floor(128.0 * cross[i] / (other[i] + _DAMPING)), -512.0), 512.0)
            fit[i] = np.int32(min(np.floor(abs(slope * cross[i]) / (own[i] + _DAMPING)), 128.0)) * 4
            cross[i] = slope
        for kind in range(2):
            source = stack[(VALUE_1, RESIDUAL_1)[kind] + reference * (VALUE_2 - VALUE_1) + index, at:]
            target = stack[REGRESSION + 3 * reference + kind, at:]
            for i in range(span):
                target[i] = (np.int32(cross[i]) * source[i] + 64) >> 7


@kernel
def absorb(stack: np.ndarray, moments: np.ndarray, index: int, references: int) -> None:
    """Add the finished pass `index` to the sums by cell."""
    value, residual, energy = stack[VALUE + index], stack[RESIDUAL + index], stack[ENERGY]
    for i in range(len(value)):
        energy[i] += abs(residual[i])
    for reference in range(references):
        source = stack[VALUE_1 + reference * (VALUE_2 - VALUE_1) + index]
        own, cross, other = moments[0], moments[1 + 2 * reference], moments[2 + 2 * reference]
        for i in range(len(value)):
            a, b = float(min(max(value[i], -65536), 65536)), float(min(max(source[i], -65536), 65536))
            cross[i] += a * b
            other[i] += b * b
            if reference == 0:
                own[i] += a * a


def next_component(stack: np.ndarray, moments: np.ndarray, replace_second: bool) -> None:
    """The finished component becomes the first reference, and that one the second if `replace_second`."""
    if replace_second:
        stack[VALUE_2 : VALUE_2 + 2 * PASSES] = stack[VALUE_1 : VALUE_1 + 2 * PASSES]
    stack[VALUE_1 : VALUE_1 + 2 * PASSES] = stack[VALUE : VALUE + 2 * PASSES]
    stack[VALUE : VALUE + 2 * PASSES] = 0
    stack[ENERGY_PAST] = (3 * stack[ENERGY_PAST] + stack[ENERGY_1]) >> 2
    stack[ENERGY_1] = stack[ENERGY]
    stack[ENERGY] = 0
    moments[:] = 0
