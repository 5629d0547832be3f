"""Trellis-coded quantisation (Marcellin and Fischer, 1990), with the entropy coder's own rates.

Two quantisers alternate as `ans.next_state` dictates: even multiples of the step, or odd multiples and zero.
All distributions of a pass are known before it is coded, so the Viterbi search minimises exactly
error² + RATE_WEIGHT × bits over the pass.
"""

from __future__ import annotations

import numpy as np

from ..jit import borrowed, inline, kernel, signed, unsigned
from .ans import CHECKSUM, POSITION, STATE, fold, mix, next_state, put_symbol, refill, take_symbol, tokenise, unfold
from .constants import PRECISION, TOTAL, UNIT, VARIANTS
from .model import LISTED_STEPS, Tables
from .simd import trellis_steps

RATE_WEIGHT = 0.30  # steps² a bit
_RUN = 64  # positions whose costs may add up in float32


@inline
def magnitude_of(count: int, table: int, offsets: np.ndarray) -> int:
    """What a symbol of magnitude `count` stands for, in 1/UNIT steps. Odd tables are the odd quantiser's."""
    return max(2 * count - (signed(table) & 1), 0) * UNIT + offsets[table, unsigned(min(count, 2))]


@inline
def _below(size: int, odd: int) -> int:
    """The count of the quantiser's point at or below `size`."""
    return (size + odd * UNIT) >> 7


@kernel
def _unlisted_choices(residuals: np.ndarray, tables: np.ndarray, model: Tables) -> np.ndarray:
    """`Tables.choices` by position, for those residuals that are too large to be listed there."""
    bits = model.bits
    offsets = model.offsets
    choices = np.empty((len(residuals), 2, 4), np.float32)
    for i in range(len(residuals)):
        size = abs(residuals[i])
        for odd in range(2 if size >= LISTED_STEPS * UNIT else 0):
            table = unsigned(tables[i] + odd)
            low = _below(size, odd)
            for count in range(low, low + 2):
                token, raw = tokenise(2 * count)
                place = unsigned(2 * odd + (count & 1))
                choices[i, 0, place] = (magnitude_of(count, table, offsets) - (size & -UNIT)) / UNIT
                choices[i, 1, place] = bits[table, unsigned(token)] + raw
    return choices


@kernel
def search(residuals: np.ndarray, tables: np.ndarray, model: Tables, weight: float, symbols: np.ndarray) -> None:
    """Choose `symbols` for `residuals` (whole, in 1/UNIT steps), and move `tables` to their quantiser's variant."""
    model = borrowed(model)
    count = len(residuals)
    largest = 0
    rows = np.empty(count, np.int32)
    rests = np.empty(count, np.float32)
    parities = np.empty(count, np.uint8)
    for i in range(count):
        size = abs(residuals[i])
        rows[i] = tables[i] // VARIANTS * LISTED_STEPS + (size >> 6) if size < LISTED_STEPS * UNIT else -1
        rests[i] = np.float32(np.int32(size & (UNIT - 1))) * np.float32(1 / UNIT)
        largest = max(largest, size)
    unlisted = _unlisted_choices(residuals[: count * (largest >= LISTED_STEPS * UNIT)], tables, model)
    totals = np.full(8, 1e6, np.float32)
    totals[0] = 0
    for first in range(0, count, _RUN):
        span = first, min(first + _RUN, count)
        trellis_steps((model.choices, unlisted), rows, rests, span, weight, parities, totals)

    before = 0  # four bits for each state and parity: the state that led there
    for state in range(8):
        for parity in range(2):
            before |= state << 4 * (2 * next_state(state, parity) + parity)
    state = int(totals.argmin())
    for back in range(count):
        at = unsigned(count - 1 - back)
        parity = (parities[at] >> state) & 1
        state = ((before >> 8 * state) >> 4 * parity) & 7
        parities[at] = 2 * state + parity
    for i in range(count):
        odd = (parities[i] >> 1) & 1
        low = _below(abs(residuals[i]), odd)
        size = low + ((low ^ parities[i]) & 1)
        symbols[i] = -size if residuals[i] < 0 else size
        tables[i] += odd


@kernel
def write_residuals(
    words: np.ndarray, coder_state: np.ndarray, model: Tables, tables: np.ndarray, symbols: np.ndarray, out: np.ndarray
) -> None:
    """Write what `search` has chosen. `out` gets the residuals that the symbols stand for."""
    words, cdf, offsets = borrowed((words, model.cdf, model.offsets))
    position = coder_state[POSITION]
    checksum = coder_state[CHECKSUM]
    for i in range(len(symbols)):
        out[i] = fold(symbols[i])
    for i in range(len(symbols)):
        table = tables[i]
        folded = out[i]
        position = put_symbol(words, position, cdf, table, folded)
        checksum = mix(checksum, folded)
        out[i] = offsets[table, unsigned(min((folded + 1) >> 1, 2))]
    for i in range(len(symbols)):  # `magnitude_of`, with all but the look-up in vector code
        size = max(2 * abs(symbols[i]) - (signed(tables[i]) & 1), 0) * UNIT + out[i]
        out[i] = -size if symbols[i] < 0 else size
    coder_state[POSITION] = position
    coder_state[CHECKSUM] = checksum


@kernel
def read_residuals(
    words: np.ndarray,
    coder_state: np.ndarray,
    model: Tables,
    tables: np.ndarray,
    symbols: np.ndarray,
    out: np.ndarray,
    node: int,
) -> int:
    """The inverse of `write_residuals`, for a run that the trellis enters in state `node`. Returns its next state.

    It fills `symbols`, and moves `tables` to their quantiser's variant.
    """
    words, cdf, first_token, offsets = borrowed((words, model.cdf, model.first_token, model.offsets))
    zeros = model.zeros
    position = coder_state[POSITION]
    state = coder_state[STATE]
    checksum = coder_state[CHECKSUM]
    for i in range(len(symbols)):
        tables[i] = table = unsigned(tables[i] + (node & 1))
        if (state & (TOTAL - 1)) < zeros[table]:  # most symbols are zero, which needs no search
            position, state = refill(words, position, zeros[table] * (state >> PRECISION) + (state & (TOTAL - 1)))
            symbols[i] = 0
            out[i] = offsets[table, 0]
            checksum = mix(checksum, 0)
            node = next_state(node, 0)
            continue
        position, state, folded = take_symbol(words, position, state, cdf, first_token, table)
        symbols[i] = symbol = unfold(folded)
        out[i] = magnitude_of((folded + 1) >> 1, table, offsets) * (2 * (folded & 1) - 1)
        checksum = mix(checksum, folded)
        node = next_state(node, symbol)
    coder_state[POSITION] = position
    coder_state[STATE] = state
    coder_state[CHECKSUM] = checksum
    return node
