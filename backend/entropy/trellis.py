"""Trellis-coded quantisation (Marcellin and Fischer, 1990), with the entropy coder's own rates.

Two quantisers alternate as `ans.next_state` dictates: even multiples of the step, or odd multiples and zero.
All distributions of a pass are known before it is coded, so the Viterbi search minimises exactly
error² + RATE_WEIGHT × bits over the pass.
"""

from __future__ import annotations

import numpy as np

from ..jit import inline, kernel
from .ans import next_state, tokenise
from .layout import UNIT
from .model import Tables

RATE_WEIGHT = 0.30  # steps² a bit


@inline
def magnitude_of(count: int, table: int, offsets: np.ndarray) -> int:
    """What a symbol of magnitude `count` stands for, in 1/UNIT steps. Odd tables are the odd quantiser's."""
    return max(2 * count - (table & 1), 0) * UNIT + offsets[table, min(count, 2)]


@inline
def _cost(size: float, count: int, table: int, bits: np.ndarray, offsets: np.ndarray, weight: float) -> float:
    error = (size - magnitude_of(count, table, offsets)) * (1 / UNIT)
    token, raw = tokenise(2 * count)
    return error * error + weight * (bits[table, token] + raw)


@inline
def _below(size: float, odd: int) -> int:
    return (int(size) + odd * UNIT) // (2 * UNIT)


@inline
def _better(stay: float, flip: float, state: int) -> tuple[float, int]:
    return min(stay, flip), (flip < stay) << state


@kernel
def search(residuals: np.ndarray, tables: np.ndarray, model: Tables, weight: float, symbols: np.ndarray) -> None:
    """Choose `symbols` for `residuals` (1/UNIT steps), and move each of `tables` to its quantiser's variant."""
    bits, offsets = model.bits, model.offsets
    parities = np.empty(len(residuals), np.uint8)  # bit s: the parity of the best way into state s
    c0 = 0.0
    c1 = c2 = c3 = c4 = c5 = c6 = c7 = 1e30
    for i in range(len(residuals)):
        size, table = abs(residuals[i]), tables[i]
        low = _below(size, 0)
        even0 = _cost(size, low + (low & 1), table, bits, offsets, weight)
        even1 = _cost(size, low | 1, table, bits, offsets, weight)
        low = _below(size, 1)
        odd0 = _cost(size, low + (low & 1), table + 1, bits, offsets, weight)
        odd1 = _cost(size, low | 1, table + 1, bits, offsets, weight)
        n0, p0 = _better(c0 + even0, c4 + even1, 0)
        n1, p1 = _better(c2 + even0, c6 + even1, 1)
        n2, p2 = _better(c4 + even0, c0 + even1, 2)
        n3, p3 = _better(c6 + even0, c2 + even1, 3)
        n4, p4 = _better(c3 + odd0, c7 + odd1, 4)
        n5, p5 = _better(c1 + odd0, c5 + odd1, 5)
        n6, p6 = _better(c7 + odd0, c3 + odd1, 6)
        n7, p7 = _better(c5 + odd0, c1 + odd1, 7)
        c0, c1, c2, c3, c4, c5, c6, c7 = n0, n1, n2, n3, n4, n5, n6, n7
        parities[i] = p0 | p1 | p2 | p3 | p4 | p5 | p6 | p7

    before = np.empty(16, np.int64)
    for state in range(8):
        for parity in range(2):
            before[2 * next_state(state, parity) + parity] = state
    state, best = 0, c0
    for candidate, cost in enumerate((c0, c1, c2, c3, c4, c5, c6, c7)):
        if cost < best:
            state, best = candidate, cost
    for i in range(len(residuals) - 1, -1, -1):
        parity = (parities[i] >> state) & 1
        state = before[2 * state + parity]
        low = _below(abs(residuals[i]), state & 1)
        count = low + ((low ^ parity) & 1)
        symbols[i] = count if residuals[i] >= 0 else -count
        tables[i] += state & 1
