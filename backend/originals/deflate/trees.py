"""Binary search trees of positions, the newest at the root, which give optimal parsing its matches."""

from __future__ import annotations

from ...jit import inline, kernel, unsigned
from .bits import load_word
from .chains import common_length, libdeflate_hash, may_exceed
from .predictor import NOWHERE
from .records import Record
from .symbols import MAX_DISTANCE, MAX_LENGTH, match


@inline
def _children(position: int) -> int:
    """The index of a node's lesser child. The greater one follows it."""
    return 2 * (position & (MAX_DISTANCE - 1))


@inline
def _short_match(predictor: Record, position: int, word: int) -> int:
    """The distance of a match of three bytes among the last two positions with their hash, or 0."""
    bucket = predictor.buckets[unsigned(libdeflate_hash(word & 0xFFFFFF, 16))]
    nearer = position - bucket[0]
    further = position - bucket[1]
    bucket[1] = bucket[0]
    bucket[0] = position
    if 0 < nearer < MAX_DISTANCE and may_exceed(predictor, position, nearer, 2):
        return nearer
    if 0 < further < MAX_DISTANCE and may_exceed(predictor, position, further, 2):
        return further
    return 0


@kernel
def plant(predictor: Record, position: int, first: int) -> int:
    """Make a position the root of its tree, and list the matches on the way, each longer than the last.

    They go to `matches` from index `first` on. Returns the next index.
    """
    most = min(predictor.end - position, MAX_LENGTH)
    if most < predictor.width:
        return first
    word = load_word(predictor.data, position) if position else 0
    count = first
    distance = _short_match(predictor, position, word)
    if distance:
        predictor.matches[unsigned(count)] = match(3, distance)
        count += 1

    children = predictor.children
    key = unsigned(libdeflate_hash(word, 16))
    node = predictor.roots[key]
    predictor.roots[key] = position
    lesser_slot = _children(position)
    greater_slot = lesser_slot + 1
    lesser_length = 0
    greater_length = 0
    longest = 3
    for _ in range(predictor.depth):
        distance = position - node
        if not 0 < distance < MAX_DISTANCE:
            break
        length = min(lesser_length, greater_length)
        length += common_length(predictor, position + length, distance, most - length)
        if length > longest:
            longest = length
            predictor.matches[unsigned(count)] = match(length, distance)
            count += 1
        if length >= min(predictor.nice, most):
            children[unsigned(lesser_slot)] = children[unsigned(_children(node))]
            children[unsigned(greater_slot)] = children[unsigned(_children(node) + 1)]
            return count
        if predictor.data[unsigned(node + length)] < predictor.data[unsigned(position + length)]:
            children[unsigned(lesser_slot)] = node
            lesser_slot = _children(node) + 1
            lesser_length = length
            node = children[unsigned(lesser_slot)]
        else:
            children[unsigned(greater_slot)] = node
            greater_slot = _children(node)
            greater_length = length
            node = children[unsigned(greater_slot)]
    children[unsigned(lesser_slot)] = NOWHERE
    children[unsigned(greater_slot)] = NOWHERE
    return count
