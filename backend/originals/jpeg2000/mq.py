"""The MQ arithmetic encoder (T.800, annex C), with two ways to end a codeword.

A symbol is twice its context plus its decision. The registers are a tuple (A, C, CT, the last byte's index).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...jit import inline, intrinsic, kernel, signed, unsigned

RUN, UNIFORM, CONTEXTS = 17, 18, 19
CARRY = 27  # the bit of C
MARGIN = 16  # bits below C, in which a truncation is judged

# Table C.2, by columns.
# fmt: off
_QE = (
    0x5601, 0x3401, 0x1801, 0x0AC1, 0x0521, 0x0221, 0x5601, 0x5401, 0x4801, 0x3801, 0x3001, 0x2401, 0x1C01, 0x1601,
    0x5601, 0x5401, 0x5101, 0x4801, 0x3801, 0x3401, 0x3001, 0x2801, 0x2401, 0x2201, 0x1C01, 0x1801, 0x1601, 0x1401,
    0x1201, 0x1101, 0x0AC1, 0x09C1, 0x08A1, 0x0521, 0x0441, 0x02A1, 0x0221, 0x0141, 0x0111, 0x0085, 0x0049, 0x0025,
    0x0015, 0x0009, 0x0005, 0x0001, 0x5601,
)
_AFTER_MPS = (1, 2, 3, 4, 5, 38, *range(7, 14), 29, *range(15, 46), 45, 46)
_AFTER_LPS = (1, 6, 9, 12, 29, 33, 6, 14, 14, 14, 17, 18, 20, 21, 14, 14, 15, 16, 17, 18, 19, *range(19, 44), 46)
# fmt: on
_SWITCHES = (0, 6, 14)

Registers = tuple[int, int, int, int]


def _state(index: int, likely: int) -> int:
    """Qe from bit 16, twice the state's number from bit 1, and the more probable decision in bit 0."""
    return _QE[index] << 16 | (2 * index + likely) << 1 | likely


def _transitions() -> np.ndarray:
    """At twice a state's number, the state after its more probable decision; next to it, that after the other."""
    states = []
    for index in range(len(_QE)):
        for likely in (0, 1):
            states.append(_state(_AFTER_MPS[index], likely))
            states.append(_state(_AFTER_LPS[index], likely ^ (index in _SWITCHES)))
    return np.array(states, np.int64)


TRANSITIONS = _transitions()
FIRST_STATES = np.array([_state({0: 4, RUN: 3, UNIFORM: 46}.get(own, 0), 0) for own in range(CONTEXTS)], np.int64)


@intrinsic
def leading_zeros(typing: Any, value: Any) -> Any:
    """Of an integer that is not 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], context.get_constant_generic(builder, typing.resolve_value_type(True), True))

    return value(value), generate


@inline
def _byte_out(output: np.ndarray, last: int, low: int) -> tuple[int, int]:
    """Writes the byte after `last`. Gives C and CT."""
    previous = signed(output[unsigned(last)])
    if previous != 0xFF:
        previous += low >> CARRY
        output[unsigned(last)] = previous
        low &= (1 << CARRY) - 1
    count = 7 if previous == 0xFF else 8
    output[unsigned(last + 1)] = low >> (CARRY - count)
    return low & ((1 << (CARRY - count)) - 1), count


@kernel
def start(states: np.ndarray, output: np.ndarray, before: int) -> Registers:
    """For a codeword that begins after the index `before`, where it puts a zero."""
    for context in range(CONTEXTS):
        states[context] = FIRST_STATES[context]
    output[before] = 0
    return signed(0x8000), signed(0), signed(12), before


@kernel
def encode(symbols: np.ndarray, states: np.ndarray, output: np.ndarray, registers: Registers) -> Registers:
    """Masks stand for branches, which could not be predicted."""
    width, low, count, last = registers
    for place in range(len(symbols)):
        symbol = signed(symbols[place])
        context = unsigned(symbol >> 1)
        state = states[context]
        estimate = state >> 16
        is_unlikely = (state ^ symbol) & 1
        following = TRANSITIONS[unsigned(state & 0xFFFE | is_unlikely)]
        width -= estimate
        takes_lower = ((width - estimate) >> 63) ^ -is_unlikely
        low += estimate & ~takes_lower
        width ^= (width ^ estimate) & takes_lower
        states[context] = state ^ ((state ^ following) & ((width - 0x8000) >> 63))
        shift = (leading_zeros(width) - 48) & 15
        width <<= shift
        while shift >= count:
            shift -= count
            low, count = _byte_out(output, last, low << count)
            last += 1
        low <<= shift
        count -= shift
    return width, low, count, last


@kernel
def _drain(output: np.ndarray, last: int, low: int, count: int, length: int) -> None:
    for place in range(last, last + length):
        low, count = _byte_out(output, place, low << count)


@kernel
def flush(output: np.ndarray, registers: Registers) -> int:
    """Ends the codeword as C.2.9 does. Gives the index after it."""
    width, low, count, last = registers
    filled = low | 0xFFFF
    if filled >= low + width:
        filled -= 0x8000
    _drain(output, last, filled, count, signed(2))
    return last + 2 + (output[last + 2] != 0xFF)


@kernel
def write_lower_bound(output: np.ndarray, registers: Registers) -> None:
    """Ends the codeword with all of C, for `truncate`."""
    _, low, count, last = registers
    _drain(output, last, low, count, signed(5))


@kernel
def truncate(output: np.ndarray, first: int, registers: Registers, pending: int) -> int:
    """The end of the shortest prefix that lies in an earlier interval, when a decoder continues it with ones.

    The codeword starts at `first`. `pending` is what the last byte was when the encoder had those registers.
    """
    width, low, count, end = registers
    lower = ((pending << CARRY) + (low << count)) << MARGIN
    upper = lower + (width << count << MARGIN)
    weight = CARRY + MARGIN + 8
    step = 8
    while weight >= step and not lower < 1 << weight <= upper:
        weight -= step
        byte = signed(output[end])
        lower -= byte << weight
        upper -= byte << weight
        step = 7 if byte == 0xFF else 8
        end += 1
    if end > first and output[end - 1] == 0xFF:
        end -= 1
    while end - 2 >= first and output[end - 2] == 0xFF and output[end - 1] == 0x7F:
        end -= 2
    return max(end, first)
