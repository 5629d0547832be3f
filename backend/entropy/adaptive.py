"""Side information and label maps, coded bit by bit with probabilities that adapt as they go.

Every function here both writes and reads: it takes the values when writing, and returns them either way.
"""

from __future__ import annotations

import numpy as np

from ..jit import inline, kernel, signed
from .ans import CHECKSUM, POSITION, STATE, WRITING, Stream, advance, mix
from .constants import TOTAL

_LENGTH_LIMIT = 40  # numbers stay below 2**40
_LABEL_CONTEXTS = 2048 + 3 * 8 + 256


@inline
def _bit(words: np.ndarray, coder_state: np.ndarray, counts: np.ndarray, context: int, bit: int) -> int:
    zeros = counts[context, 0]
    ones = counts[context, 1]
    split = (3 * zeros + 1) * TOTAL // (3 * (zeros + ones) + 2)
    if coder_state[WRITING]:
        words[coder_state[POSITION]] = ((split << 32) | (TOTAL - split)) if bit else split
        coder_state[POSITION] += 1
    else:
        bit = 1 if coder_state[STATE] & (TOTAL - 1) >= split else 0
        position, state = advance(
            words, coder_state[POSITION], coder_state[STATE], split * bit, TOTAL - split if bit else split
        )
        coder_state[POSITION] = position
        coder_state[STATE] = state
    counts[context, bit] += 1
    if zeros + ones >= 65535:
        counts[context, 0] >>= 1
        counts[context, 1] >>= 1
    return bit


@kernel
def _rare_bit(words: np.ndarray, coder_state: np.ndarray, counts: np.ndarray, context: int, bit: int) -> int:
    """`_bit` as a call, for paths that are too cold to be worth compiling again."""
    return _bit(words, coder_state, counts, context, bit)


@kernel
def _numbers(words: np.ndarray, coder_state: np.ndarray, counts: np.ndarray, values: np.ndarray, expected: int) -> int:
    """Code each value's bit length as a walk from the running `expected` length, then its bits and sign."""
    for i in range(len(values)):
        magnitude = abs(values[i])
        wanted = 0
        while magnitude >> wanted:
            wanted += 1
        length = (expected + 8) >> 4
        up = 1 if length == 0 else _rare_bit(words, coder_state, counts, signed(0), signed(wanted >= length))
        length -= 1 - up
        walked = 0
        while (length < _LENGTH_LIMIT) if up else (length > 0):
            context = 1 + 4 * up + min(walked, 3)
            if _rare_bit(words, coder_state, counts, context, signed(wanted == length)):
                break
            length += 2 * up - 1
            walked += 1
        value = min(length, 1)
        for shift in range(length - 2, -1, -1):
            context = 9 if shift == length - 2 else 10
            value = 2 * value + _rare_bit(words, coder_state, counts, context, (magnitude >> shift) & 1)
        if value and _rare_bit(words, coder_state, counts, signed(11), signed(values[i] < 0)):
            value = -value
        values[i] = value
        coder_state[CHECKSUM] = mix(coder_state[CHECKSUM], value)
        expected += (16 * length - expected) >> 2
    return expected


class AdaptiveIntCoder:
    """A run of signed integers of one kind, whose statistics are learned across calls and streams."""

    def __init__(self) -> None:
        self._counts = np.zeros((12, 2), np.int64)
        self._expected = 32

    def many(self, stream: Stream, count: int, values: np.ndarray | None = None) -> np.ndarray:
        """Write `values`, or read `count` of them. Returns them as int64. Magnitudes are below 2**40."""
        coded = np.zeros(count, np.int64) if values is None else np.array(values, np.int64)
        stream.reserve(count * (2 * _LENGTH_LIMIT + 2))
        self._expected = _numbers(stream.words, stream.coder_state, self._counts, coded, self._expected)
        return coded

    def one(self, stream: Stream, value: int = 0) -> int:
        """Write `value`, which a reader ignores. Returns what was coded."""
        return int(self.many(stream, 1, np.array([value]))[0])


@kernel
def _label_rows(
    words: np.ndarray,
    coder_state: np.ndarray,
    counts: np.ndarray,
    labels: np.ndarray,
    earlier: np.ndarray,
    rows: tuple[int, int],
    depth: int,
) -> None:
    """Both maps have a margin of two. Asks "as on the left?", then tries three more candidates, then spells it."""
    for y in range(rows[0], rows[1]):
        for x in range(2, labels.shape[1] - 2):
            actual = labels[y, x]
            west = labels[y, x - 1]
            north = labels[y - 1, x]
            east = labels[y - 1, x + 1]
            below = earlier[y, x]
            context = (
                (north == west)
                | (labels[y - 1, x - 1] == west) << 1
                | (east == west) << 2
                | (labels[y, x - 2] == west) << 3
                | (labels[y - 2, x] == west) << 4
                | (labels[y - 1, x + 2] == west) << 5
                | (labels[y - 1, x - 2] == west) << 6
                | (labels[y - 2, x + 1] == west) << 7
                | (below == west) << 8
                | (below == earlier[y, x - 1]) << 9
                | (west == 0) << 10
            )
            label = signed(west)
            if _bit(words, coder_state, counts, context, signed(actual != west)):
                label = 1 - label if depth == 1 else -1
                for rank, candidate in enumerate((north, east, below)):
                    fresh = candidate != west and (rank < 1 or candidate != north) and (rank < 2 or candidate != east)
                    slot = 2048 + 8 * rank + ((context >> 1) & 3) + 4 * (north == east)
                    if label < 0 and fresh and _rare_bit(words, coder_state, counts, slot, signed(actual == candidate)):
                        label = signed(candidate)
                if label < 0:
                    node = 1
                    for shift in range(depth - 1, -1, -1):
                        node = 2 * node + _rare_bit(words, coder_state, counts, 2072 + node, (actual >> shift) & 1)
                    label = node - (1 << depth)
            labels[y, x] = label
            coder_state[CHECKSUM] = mix(coder_state[CHECKSUM], label)


class LabelMapCoder:
    """Maps of one shape with labels below 2**depth ≤ 256. Each is context for the next."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._counts = np.zeros((_LABEL_CONTEXTS, 2), np.int64)
        self._earlier = np.zeros((shape[0] + 2, shape[1] + 4), np.uint8)

    def code(self, stream: Stream, depth: int, labels: np.ndarray | None = None) -> np.ndarray:
        """Write `labels` (height, width), or read them. Returns them as uint8."""
        padded = np.zeros_like(self._earlier)
        if labels is not None:
            padded[2:, 2:-2] = labels
        for top in range(2, len(padded), 64):
            stream.reserve(64 * padded.shape[1] * (4 + depth))
            rows = top, min(top + 64, len(padded))
            _label_rows(stream.words, stream.coder_state, self._counts, padded, self._earlier, rows, depth)
        self._earlier = padded
        return padded[2:, 2:-2]
