"""Codes integers under mixtures of three Gaussians, in integer arithmetic (docs/specification/format-codecs.md).

A mixture is int64 (3, 3): the log₂ weights, the means and the log₂ scales of its parts, all in 1/256.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..jit import inline, kernel, signed
from .ans import CHECKSUM, POSITION, STATE, WRITING, Stream, advance, mix
from .constants import TOTAL

RADIUS = 4095  # symbols this far from the first mean, or further, are stored raw
SYMBOL_LIMIT = 1 << 20
SCALES = (-4, 12)  # log₂


class LookupTables(NamedTuple):
    """Stored in each model, since `exp` and `erf` may differ between machines."""

    normal: np.ndarray  # Φ in 1/2³⁰, from −8 to 8 in steps of 1/256
    powers: np.ndarray  # 2**(15 − n / 16)
    inverses: np.ndarray  # 2²⁴ over the n-th scale
    logs: np.ndarray  # 256 log₂(1 + n)

    @staticmethod
    def computed() -> LookupTables:
        """The tables by this machine's floats, for a new model or to check a stored one."""
        normal = [2**29 * math.erfc(-n / 256 / 2**0.5) for n in range(-2048, 2049)]
        steps = np.arange(256)
        tables = (
            normal,
            2 ** (15 - steps / 16),
            2 ** (24 - SCALES[0] - (steps + 0.5) / 16),
            256 * np.log2(1 + np.arange(4096)),
        )
        return LookupTables(*(np.rint(table).astype(np.int32) for table in tables))

    def check(self) -> None:
        """A model can come from anywhere, and the kernel trusts these."""
        if any(np.abs(own.astype(np.int64) - usual).max() > 1 for own, usual in zip(self, LookupTables.computed())):
            raise ValueError("its look-up tables are wrong")
        if np.diff(self.normal).min() < 0 or self.normal[0] < 0 or self.normal[-1] > 1 << 30:
            raise ValueError("its look-up tables are out of order")


@inline
def _start(lookups: LookupTables, mixture: np.ndarray, first: int, token: int) -> int:
    """Where the interval of the symbol `first` + `token` starts."""
    if token == 0 or token > 2 * RADIUS:
        return min(token, 1) * TOTAL
    top = max(mixture[0, 0], mixture[0, 1], mixture[0, 2])
    mass = signed(0)
    total = signed(0)
    for part in range(3):
        weight = np.int64(lookups.powers[min((top - mixture[0, part]) >> 4, 255)])
        inverse = np.int64(lookups.inverses[min(max((mixture[2, part] >> 4) - 16 * SCALES[0], 0), 255)])
        z = ((256 * (first + token) - 128 - mixture[1, part]) * inverse >> 16) + (1 << 19)
        z = min(max(z, 0), (1 << 20) - 1)
        below = np.int64(lookups.normal[z >> 8])
        mass += weight * (below + ((lookups.normal[(z >> 8) + 1] - below) * (z & 255) >> 8))
        total += weight
    return (mass // total * (TOTAL - 2 * RADIUS - 1) >> 30) + token


@kernel
def _code(
    words: np.ndarray, coder_state: np.ndarray, lookups: LookupTables, mixtures: np.ndarray, tokens: np.ndarray
) -> None:
    position = coder_state[POSITION]
    state = coder_state[STATE]
    checksum = coder_state[CHECKSUM]
    for i in range(len(tokens)):
        mixture = mixtures[i]
        token = tokens[i]
        first = (mixture[1, 0] >> 8) - RADIUS
        if not coder_state[WRITING]:
            token = 0
            beyond = 2 * RADIUS + 1
            while beyond - token > 1:
                middle = (token + beyond) >> 1
                if _start(lookups, mixture, first, middle) <= state & (TOTAL - 1):
                    token = middle
                else:
                    beyond = middle
        start = _start(lookups, mixture, first, token)
        size = _start(lookups, mixture, first, token + 1) - start
        if coder_state[WRITING]:
            words[position] = (start << 32) | size
            position += 1
        else:
            position, state = advance(words, position, state, start, size)
        tokens[i] = token
        checksum = mix(checksum, token)
    coder_state[POSITION] = position
    coder_state[STATE] = state
    coder_state[CHECKSUM] = checksum


def code_mixtures(stream: Stream, lookups: LookupTables, mixtures: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """Write `symbols` (n,), or read that many, under `mixtures` (n, 3, 3)."""
    mixtures = np.ascontiguousarray(mixtures.clip(-256 * SYMBOL_LIMIT, 256 * SYMBOL_LIMIT), np.int64)
    first = (mixtures[:, 1, 0] >> 8) - RADIUS
    tokens = (symbols.astype(np.int64) - first).clip(0, 2 * RADIUS)
    stream.reserve(len(tokens))
    _code(stream.words, stream.coder_state, lookups, mixtures, tokens)
    coded = first + tokens
    far = tokens % (2 * RADIUS) == 0
    if far.any():
        coded[far] = stream.raw(np.full(far.sum(), 22), symbols[far] + SYMBOL_LIMIT).astype(np.int64) - SYMBOL_LIMIT
    return coded.clip(-SYMBOL_LIMIT, SYMBOL_LIMIT)
