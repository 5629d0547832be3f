"""A binary range coder under a logistic model, whose weights learn by a diagonal extended Kalman filter.

Each decision has six contexts. Each context has a weight and its variance, and the weights add up to the logit.
The same code encodes and decodes: an encoder writes the value that it is given, and a decoder ignores it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import signed, unsigned
from .subroutines import inlined, subroutine

INPUTS = 6
CONTEXTS = 1024  # of one input
SLOTS = 32  # the decisions that one context tells apart
SIGN_SLOT = 31
KINDS = 3  # of numbers, each with its own weights
FIRST_VARIANCE = 1 << 22  # in units of 2**-24
LEAST_VARIANCE = 1 << 14
LEAST_ERROR = 32  # in units of 2**-16; nothing is learnt from one that is no larger
LOGITS = 640  # on each side of 0, in steps of about 1/64
LONGEST = 17  # bits of a number
LOW, HIGH, CODE, POSITION, DECISIONS, IS_DECODING = range(6)
WORD = (1 << 32) - 1

Contexts = tuple[int, int, int, int, int, int]


def _logistic() -> np.ndarray:
    upper = []
    odds = 1 << 32
    for _ in range(LOGITS):
        upper.append((1 << 48) // ((1 << 32) + odds))
        odds -= odds >> 6
    return np.array([65536 - own for own in reversed(upper)] + upper, np.int32)


LOGISTIC = _logistic()


class Coder(NamedTuple):
    """`model` has pairs of a weight and of how far its variance has fallen. `state[DECISIONS]` counts down."""

    model: np.ndarray
    data: np.ndarray
    state: np.ndarray


def _new_coder(data: np.ndarray, decisions: int) -> Coder:
    state = np.zeros(6, np.int64)
    state[HIGH] = WORD
    state[DECISIONS] = decisions
    return Coder(np.zeros(KINDS * INPUTS * CONTEXTS * SLOTS * 2, np.int32), data, state)


def new_encoder(capacity: int, decisions: int) -> Coder:
    """One that has room for so many bytes and decisions."""
    return _new_coder(np.zeros(capacity, np.uint8), decisions)


def new_decoder(data: bytes, decisions: int) -> Coder:
    """One that may read so many decisions."""
    coder = _new_coder(np.frombuffer(bytearray(data), np.uint8), decisions)
    coder.state[CODE] = int.from_bytes(data[:4].ljust(4, b"\0"), "big")
    coder.state[IS_DECODING] = 1
    return coder


def finish(coder: Coder) -> bytes:
    """An encoder's bytes. Raises ValueError if it had no room for them."""
    if coder.state[POSITION] > len(coder.data):
        raise ValueError("its JPEG does not shrink")
    return coder.data[: coder.state[POSITION]].tobytes() + bytes([(int(coder.state[LOW]) >> 24) + 1])


@inlined
def _code_bit(data: np.ndarray, state: np.ndarray, probability: int, bit: int) -> int:
    low, high = state[LOW], state[HIGH]
    middle = low + ((high - low) * probability >> 16)
    if state[IS_DECODING]:
        bit = 1 if state[CODE] <= middle else 0
    low = low if bit else middle + 1
    high = middle if bit else high
    while (low ^ high) >> 24 == 0:
        position = state[POSITION]
        if state[IS_DECODING]:
            following = data[position + 4] if position + 4 < len(data) else 0
            state[CODE] = (state[CODE] << 8 & WORD) | following
        elif position < len(data):
            data[position] = low >> 24
        state[POSITION] = position + 1
        low = low << 8 & WORD
        high = (high << 8 & WORD) | 255
    state[LOW], state[HIGH] = low, high
    state[DECISIONS] -= 1
    return bit


@inlined
def _place(kind: int, contexts: Contexts, number: int, slot: int) -> int:
    return 2 * (((kind * INPUTS + number) * CONTEXTS + contexts[number]) * SLOTS + slot)


@inlined
def _decide(coder: Coder, kind: int, contexts: Contexts, slot: int, bit: int) -> int:
    model = coder.model
    logit = 0
    variances = INPUTS * FIRST_VARIANCE
    for number in range(INPUTS):
        place = _place(kind, contexts, number, slot)
        logit += model[unsigned(place)]
        variances -= model[unsigned(place + 1)]
    probability = LOGISTIC[unsigned(min(max((logit >> 14) + LOGITS, 0), 2 * LOGITS - 1))]
    curvature = probability * (65536 - probability) >> 16
    gain = signed(np.uint32(1 << 31) // np.uint32(65536 + (curvature * variances >> 24)))
    bit = _code_bit(coder.data, coder.state, probability, bit)
    error = (bit << 16) - probability
    if abs(error) > LEAST_ERROR:
        step = error * gain >> 15
        shrinkage = curvature * gain >> 15
        for number in range(INPUTS):
            place = _place(kind, contexts, number, slot)
            variance = FIRST_VARIANCE - model[unsigned(place + 1)]
            model[unsigned(place)] += variance * step >> 20
            variance = max(variance - (variance * variance * shrinkage >> 40), LEAST_VARIANCE)
            model[unsigned(place + 1)] = FIRST_VARIANCE - variance
    return bit


@subroutine
def code_sign(coder: Coder, kind: int, contexts: Contexts, value: int) -> int:
    """-1 if `value` is negative, and else 1."""
    return 1 - 2 * _decide(coder, kind, contexts, SIGN_SLOT, 1 if value < 0 else 0)


@subroutine
def code_number(coder: Coder, kind: int, contexts: Contexts, value: int) -> int:
    """An unsigned number as an Elias gamma code: its length in unary, and then its bits below the highest."""
    length = 0
    while length < LONGEST and _decide(coder, kind, contexts, min(length, 11), 1 if value >> length else 0):
        length += 1
    result = min(length, 1)
    for shift in range(length - 2, -1, -1):
        slot = 30
        if result == 1:
            slot = 10 + min(length, 11)
        elif result < 4:
            slot = 14 + 2 * min(length, 6) + result
        result = 2 * result + _decide(coder, kind, contexts, slot, value >> shift & 1)
    return result
