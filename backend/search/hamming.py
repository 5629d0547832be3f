"""Exhaustive nearest-neighbour search over binary codes.

FAISS does the same, but its macOS wheels bring a second OpenMP runtime, and the process aborts beside PyTorch's.
"""

from __future__ import annotations

import numpy as np

from ..jit import inline, kernel, unsigned


@inline
def _popcount(word: int) -> int:
    """LLVM turns this idiom into the processor's own instruction."""
    word -= (word >> unsigned(1)) & unsigned(0x5555555555555555)
    word = (word & unsigned(0x3333333333333333)) + ((word >> unsigned(2)) & unsigned(0x3333333333333333))
    word = (word + (word >> unsigned(4))) & unsigned(0x0F0F0F0F0F0F0F0F)
    return (word * unsigned(0x0101010101010101)) >> unsigned(56)


@kernel
def _distances(query: np.ndarray, words: np.ndarray, out: np.ndarray) -> None:
    """`words` holds the codes end to end. Each is one word or two, like `query`."""
    first, last = unsigned(query[0]), unsigned(query[-1])
    if len(query) == 1:
        for row in range(len(out)):
            out[row] = _popcount(unsigned(words[row]) ^ first)
    else:
        for row in range(len(out)):
            out[row] = _popcount(unsigned(words[2 * row]) ^ first) + _popcount(unsigned(words[2 * row + 1]) ^ last)


def nearest_codes(query: np.ndarray, codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the `count` codes nearest to `query`, and their Hamming distances. Ties go to the earlier row.

    `codes` is uint8 (n, bytes) and `query` is uint8 (bytes,), with 2, 4, 8 or 16 bytes.
    """
    word_type = f"u{min(len(query), 8)}"
    distances = np.empty(len(codes), np.uint8)
    _distances(query.view(word_type), codes.view(word_type).ravel(), distances)
    low, high = 0, 8 * len(query)
    while low < high:  # the smallest radius that holds `count` codes
        radius = (low + high) // 2
        if np.count_nonzero(distances <= radius) >= count:
            high = radius
        else:
            low = radius + 1
    rows = np.flatnonzero(distances <= high)
    rows = rows[np.argsort(distances[rows], kind="stable")[:count]]
    return rows, distances[rows].astype(np.int64)
