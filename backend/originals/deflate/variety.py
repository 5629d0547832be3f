"""libdeflate's rule for the least length of a match: the fewer literals there are, the cheaper they are."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel
from .records import Record

_MIN_LENGTHS = np.repeat([9, 8, 7, 6, 5, 4, 3], [6, 2, 2, 6, 29, 35, 177])


@inline
def min_length_for(variety: int, depth: int) -> int:
    """The least length for a number of different literals. A shallow search would not find long matches."""
    return min(_MIN_LENGTHS[variety], 5 if depth < 10 else 7 if depth < 16 else 9)


@inline
def frequent_literals(codes: Record, cutoff: int) -> int:
    """How many literals were counted more than `cutoff` times."""
    variety = 0
    for byte in range(256):
        variety += codes.counts[byte] > cutoff
    return variety


@kernel
def first_min_length(predictor: Record, position: int) -> int:
    """The least length at the start of a block."""
    size = min(predictor.end - position, 4096)
    if size < 512:
        return 3
    for byte in range(256):
        predictor.is_used[byte] = 0
    for index in range(position, position + size):
        predictor.is_used[predictor.data[index]] = 1
    variety = 0
    for byte in range(256):
        variety += predictor.is_used[byte]
    return min_length_for(variety, predictor.depth)


@kernel
def reviewed_min_length(predictor: Record, codes: Record) -> int:
    """The least length within a block, from its literals so far."""
    literals = 0
    for byte in range(256):
        literals += codes.counts[byte]
    return min_length_for(frequent_literals(codes, literals >> 10), predictor.depth)
