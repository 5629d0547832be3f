"""Huffman tables (ITU-T T.81, annexes C and K). A table is a row of 16 counts of codes by length, and 256 symbols."""

from __future__ import annotations

import numpy as np

from ..jit import kernel
from .subroutines import subroutine

TABLES = 8  # four for DC, and four for AC
TABLE_LENGTH = 16 + 256


def table_number(label: int) -> int:
    """From the byte that has a table's class and destination. Raises ValueError."""
    if label & 0xEC:
        raise ValueError("its Huffman table is out of range")
    return label >> 2 | label & 3


@kernel
def fill_codes(tables: np.ndarray, codes: np.ndarray) -> None:
    """Gives each symbol of each table 32 × its code + that code's length."""
    for number in range(TABLES):
        code = 0
        position = 16
        for length in range(1, 17):
            for _ in range(tables[number, length - 1]):
                codes[number, tables[number, position]] = (code & (1 << length) - 1) << 5 | length
                code += 1
                position += 1
            code <<= 1


@subroutine
def _rarest(weights: np.ndarray, count: int, other: int) -> int:
    """The last of the least weights that are not 0, apart from `other`."""
    found = -1
    least = 1 << 62
    for index in range(count):
        if 0 < weights[index] <= least and index != other:
            found = index
            least = weights[index]
    return found


@kernel
def _fill_optimal(frequencies: np.ndarray, table: np.ndarray, work: np.ndarray) -> int:
    symbols, weights, trees, lengths, counts = work[0], work[1], work[2], work[3], work[4]
    count = 0
    for symbol in range(257):  # the last is reserved, so that no code is all ones
        weight = frequencies[symbol] if symbol < 256 else 1
        if weight:
            symbols[count] = symbol
            weights[count] = weight
            trees[count] = count
            count += 1
    if count == 1:
        return 0
    for _ in range(count - 1):
        kept = _rarest(weights, count, count)
        merged = _rarest(weights, count, kept)
        weights[kept] += weights[merged]
        weights[merged] = 0
        for index in range(count):
            if trees[index] == kept or trees[index] == merged:
                trees[index] = kept
                lengths[index] += 1
    longest = 0
    for index in range(count):
        counts[lengths[index]] += 1
        longest = max(longest, lengths[index])
    position = 16
    for length in range(1, longest + 1):
        for index in range(count - 1):
            if lengths[index] == length:
                table[position] = symbols[index]
                position += 1
    while longest > 16:
        shorter = longest - 2
        while counts[shorter] == 0:
            shorter -= 1
        counts[longest] -= 2
        counts[longest - 1] += 1
        counts[shorter + 1] += 2
        counts[shorter] -= 1
        while counts[longest] == 0:
            longest -= 1
    counts[longest] -= 1
    for length in range(16):
        table[length] = counts[length + 1]
    return position


def optimal_table(frequencies: np.ndarray, is_by_frequency: bool) -> bytes:
    """The counts and symbols that annex K.2 gives for 256 frequencies. Empty if all are 0.

    Late releases of libjpeg 9 order the symbols by frequency, and the others by the length of their codes.
    """
    table = np.zeros(TABLE_LENGTH, np.uint8)
    table = table[: _fill_optimal(frequencies, table, np.zeros((5, 258), np.int64))]
    if is_by_frequency:
        table[16:] = np.argsort(-frequencies, kind="stable")[: len(table[16:])]
    return table.tobytes()
