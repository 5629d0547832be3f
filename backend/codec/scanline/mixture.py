"""Codes a residual under a mixture whose weights learn: three bell curves, a heavy tail, and spikes at likely values.

A residual is first placed in a bin, which is a token. Bins of 2**shift residuals keep the spread below 8 tokens.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ...entropy.ans import POSITION, STATE, WRITING, advance
from ...entropy.constants import PRECISION, TOTAL
from ...jit import inline, kernel, signed, unsigned

CURVES = 4
SPIKES = 6
PARTS = CURVES + SPIKES
CONTEXTS = 384
RADIUS = 255  # the first and last token are escapes
ESCAPE_BITS = 28
WIDTHS = (9, 15, 26, 32)  # of the curves, in 1/16 of the spread
BIN = 4096  # positions and spreads are in 1/BIN of a bin

# The sum of twelve uniform variables stands in for a Gaussian, since it is exact in integers. σ is 32 entries.
_DENSITY = np.pad(reduce(np.convolve, [np.ones(32, np.int64)] * 12), 1)
_BELL = _DENSITY[:-1].cumsum() >> 36
_STRETCH = (2 * np.arange(374) - 373) * ((_DENSITY[:-1] + _DENSITY[1:]) >> 38)  # −d _BELL / d log σ


class Mixture(NamedTuple):
    """By part and context."""

    logits: np.ndarray  # log₂ of the weight, in 1/2²⁰
    counts: np.ndarray  # of updates, which slow down as they add up


def new_mixture() -> Mixture:
    """As a tile starts: nearly all weight is on the curves, and most of that on the two narrowest."""
    logits = np.full((PARTS, CONTEXTS), 13 << 20, np.int64)
    logits[:CURVES] = np.array([[40], [39], [32], [26]]) << 19
    return Mixture(logits, np.zeros_like(logits))


@inline
def log2(value: int) -> int:
    """In 1/256, linear within each octave: the exponent and eight leading bits of a float. `value` is 1 to 2⁵³."""
    return (np.float64(value).view(np.int64) >> 44) - 1023 * 256  # type: ignore[return-value]


@inline
def exp2(log: int) -> int:
    """The inverse of `log2`, rounded down."""
    return ((256 + (log & 255)) << (log >> 8)) >> 8


@inline
def _interpolated(table: np.ndarray, z: int) -> int:
    """`z` is in 1/2¹⁵ of σ."""
    at = min(max(z + (373 << 9), 0), (373 << 10) - 1)
    low = table[unsigned(at >> 10)]
    return low + ((table[unsigned((at >> 10) + 1)] - low) * (at & 1023) >> 10)


@inline
def _curves(token: int, offset: int, inverses: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    """The share of each curve, in 1/TOTAL, that lies before `token`."""
    if token == 0 or token > 2 * RADIUS:
        end = min(token, 1) * TOTAL
        return end, end, end, end
    edge = (token - RADIUS) * BIN - offset
    z = edge * inverses[3] >> 16
    return (
        _interpolated(_BELL, edge * inverses[0] >> 16),
        _interpolated(_BELL, edge * inverses[1] >> 16),
        _interpolated(_BELL, edge * inverses[2] >> 16),
        TOTAL // 2 + (z << (PRECISION - 1)) // (abs(z) + (1 << 15)),
    )


@inline
def _start(token: int, curves: tuple[int, int, int, int], weights: np.ndarray, tokens: np.ndarray) -> int:
    start = (weights[0] * curves[0] + weights[1] * curves[1] + weights[2] * curves[2] + weights[3] * curves[3]) >> 24
    for spike in range(SPIKES):
        start += weights[CURVES + spike] * (tokens[spike] < token)
    return start + token


@inline
def _token(residual: int, shift: int) -> int:
    return min(max(((residual + (1 << shift >> 1)) >> shift) + RADIUS, 0), 2 * RADIUS)


@inline
def _interval(words: np.ndarray, coder_state: np.ndarray, start: int, size: int) -> None:
    if coder_state[WRITING]:
        words[coder_state[POSITION]] = (start << 32) | size
        coder_state[POSITION] += 1
    else:
        coder_state[POSITION], coder_state[STATE] = advance(
            words, coder_state[POSITION], coder_state[STATE], start, size
        )


@kernel
def _within_bin(
    words: np.ndarray,
    coder_state: np.ndarray,
    weights: np.ndarray,
    spikes: np.ndarray,
    tokens: np.ndarray,
    place: tuple[int, int, int],
    residual: int,
) -> int:
    """Halves the bin for as long as spikes matter in what is left, and spells out the rest."""
    token, size, shift = place
    lowest = ((token - RADIUS) << shift) - (1 << shift >> 1)
    left = shift
    value = 0
    if token % (2 * RADIUS) == 0:
        lowest = -(1 << (ESCAPE_BITS - 1))
        left = ESCAPE_BITS
    for spike in range(SPIKES):
        size -= weights[CURVES + spike] * (tokens[spike] == token)
    while left > 0:
        lower = 0
        upper = 0
        for spike in range(SPIKES):
            half = (spikes[spike] - lowest) >> (left - 1) if tokens[spike] == token else -1
            lower += weights[CURVES + spike] * (half == 0)
            upper += weights[CURVES + spike] * (half == 1)
        if 16 * (lower + upper) <= size:
            break
        left -= 1
        size = (size + 1) >> 1
        split = 1 + (lower + size) * (TOTAL - 2) // (lower + upper + 2 * size)
        slot = coder_state[STATE] & (TOTAL - 1)
        is_upper = ((residual - lowest) >> left) != 0 if coder_state[WRITING] else slot >= split
        if is_upper:
            _interval(words, coder_state, split, TOTAL - split)
            lowest += 1 << left
        else:
            _interval(words, coder_state, 0, split)
    while left > 0:
        bits = min(left, 16)
        left -= bits
        piece = (residual - lowest) >> left if coder_state[WRITING] else coder_state[STATE] >> (PRECISION - bits)
        piece &= (1 << bits) - 1
        _interval(words, coder_state, piece * (TOTAL >> bits), TOTAL >> bits)
        value = (value << bits) | piece
    return lowest + value


@kernel
def code_residual(
    words: np.ndarray,
    coder_state: np.ndarray,
    mixture: Mixture,
    contexts: np.ndarray,
    spikes: np.ndarray,
    scratch: np.ndarray,
    curve: tuple[int, int, int],
    residual: int,
) -> tuple[int, int]:
    """Write or read `residual`, and learn from it. Also returns d log(probability) / d log(spread), in 1/256.

    `curve` is the mean's offset from the start of the middle bin, the spread, and the shift. `scratch` is (3, PARTS).
    """
    offset, spread, shift = curve
    logits, counts = mixture
    weights = scratch[0]
    tokens = scratch[1]
    masses = scratch[2]
    total = 0
    for part in range(PARTS):
        weights[part] = exp2(logits[part, unsigned(contexts[part])] >> 12)
        total += weights[part]
    factor = ((TOTAL - 2 * RADIUS - 1) << 32) // total
    for part in range(PARTS):
        weights[part] = weights[part] * factor >> 32
    for spike in range(SPIKES):
        tokens[spike] = _token(spikes[spike], shift)
    inverse = (1 << 35) // spread
    inverses = inverse // WIDTHS[0], inverse // WIDTHS[1], inverse // WIDTHS[2], inverse // WIDTHS[3]

    token = _token(residual, shift)
    if not coder_state[WRITING]:
        slot = coder_state[STATE] & (TOTAL - 1)
        token = 0
        beyond = 2 * RADIUS + 1
        reach = spread // BIN + 1
        probe = RADIUS
        while beyond - token > 1:  # outwards from the middle in growing steps, and then by halves
            if _start(probe, _curves(probe, offset, inverses), weights, tokens) <= slot:
                token = probe
                probe = min(probe + reach, (probe + beyond) >> 1)
            else:
                beyond = probe
                probe = max(probe - reach, (probe + token) >> 1)
            reach *= 2
    before, after = _curves(token, offset, inverses), _curves(token + 1, offset, inverses)
    start = _start(token, before, weights, tokens)
    size = _start(token + 1, after, weights, tokens) - start
    _interval(words, coder_state, start, size)
    if shift or token % (2 * RADIUS) == 0:
        residual = _within_bin(words, coder_state, weights, spikes, tokens, (token, size, shift), residual)
    else:
        residual = token - RADIUS

    edge = (token - RADIUS) * BIN - offset
    total = 1
    slope = signed(0)
    for part in range(CURVES):
        masses[part] = weights[part] * (after[part] - before[part]) >> shift
    for part in range(CURVES - 1):
        ends = edge * inverses[part] >> 16, (edge + BIN) * inverses[part] >> 16
        slope += weights[part] * (_interpolated(_STRETCH, ends[0]) - _interpolated(_STRETCH, ends[1])) >> shift
    slope += masses[CURVES - 1] * (abs(edge + BIN // 2) > 2 * spread)
    for spike in range(SPIKES):
        masses[CURVES + spike] = (weights[CURVES + spike] << PRECISION) * (spikes[spike] == residual)
    for part in range(PARTS):
        total += masses[part]
    factor = (1 << 60) // total
    for part in range(PARTS):
        context = unsigned(contexts[part])
        # Dividing by the root of the weight lets parts that are seldom right fade as fast as others grow.
        root = exp2(log2(weights[part] + (1 << 17)) >> 1)
        surprise = ((masses[part] * factor >> 36) - weights[part]) << 13
        step = min(max(surprise // (root * (counts[part, context] + 24)), -1 << 21), 1 << 21)
        logits[part, context] = min(max(logits[part, context] + step, 3 << 20), 28 << 20)
        counts[part, context] = min(counts[part, context] + 1, 200)
    return residual, min(max((slope << 8) // total, -512), 1024)
