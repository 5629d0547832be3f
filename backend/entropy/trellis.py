"""Trellis-coded quantisation (Marcellin and Fischer, 1990), with the entropy coder's own rates.

Two quantisers alternate as `ans.next_state` dictates: even multiples of the step, or odd multiples and zero.
All distributions of a pass are known before it is coded, so the Viterbi search minimises exactly
error² + RATE_WEIGHT × bits over the pass.
"""

from __future__ import annotations

import numpy as np

from ..jit import inline, kernel, signed, unsigned
from .ans import next_state, tokenise
from .layout import UNIT
from .model import Tables
from .simd import trellis_steps

RATE_WEIGHT = 0.30  # steps² a bit


@inline
def magnitude_of(count: int, table: int, offsets: np.ndarray) -> int:
    """What a symbol of magnitude `count` stands for, in 1/UNIT steps. Odd tables are the odd quantiser's."""
    return max(2 * count - (signed(table) & 1), 0) * UNIT + offsets[table, unsigned(min(count, 2))]


@inline
def _below(size: int, odd: int) -> int:
    """The count of the quantiser's point at or below `size`."""
    return (size + odd * UNIT) >> 7


@kernel
def search(residuals: np.ndarray, tables: np.ndarray, model: Tables, weight: float, symbols: np.ndarray) -> None:
    """Choose `symbols` for `residuals` (whole, in 1/UNIT steps), and move `tables` to their quantiser's variant."""
    bits, offsets, count = model.bits, model.offsets, len(residuals)
    costs, parities = np.empty((count, 4), np.float32), np.empty(count, np.uint8)
    price, scale = np.float32(weight), np.float32(1 / UNIT**2)
    for i in range(count):
        size = abs(residuals[i])
        for odd in range(2):
            table, low = unsigned(tables[i] + odd), _below(size, odd)
            for up in range(2):
                error = np.float32(size - magnitude_of(low + up, table, offsets))
                token, raw = tokenise(2 * (low + up))
                rate = bits[table, unsigned(token)] + np.float32(raw)
                costs[i, unsigned(2 * odd + ((low + up) & 1))] = error * error * scale + price * rate
    totals = np.full(8, 1e6, np.float32)
    totals[0] = 0
    trellis_steps(costs, count, parities, totals)  # type: ignore[call-arg]

    before = 0  # four bits for each state and parity: the state that led there
    for state in range(8):
        for parity in range(2):
            before |= state << 4 * (2 * next_state(state, parity) + parity)
    state = int(totals.argmin())
    for back in range(count):
        at = unsigned(count - 1 - back)
        parity = (parities[at] >> state) & 1
        state = (before >> 4 * (2 * state + parity)) & 7
        low = _below(abs(residuals[at]), state & 1)
        symbols[at] = (low + ((low ^ parity) & 1)) * (1 - 2 * (residuals[at] < 0))
        tables[at] += state & 1
