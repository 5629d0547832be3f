"""Hash chains, and the search for the longest match along them."""

from __future__ import annotations

from ...jit import inline, kernel, unsigned
from .bits import load_word, trailing_zeros
from .models import LIBDEFLATE, ZLIB
from .predictor import RING
from .records import Record
from .symbols import MAX_DISTANCE, MAX_LENGTH, NO_TOKEN, match

MAIN, SHORT = range(2)
_NO_LINK = 65535
_AHEAD = 512  # where all positions are listed, it changes nothing to insert many at once, and is faster
_LIBDEFLATE_FACTOR = 0x1E35A7BD
_ZLIB_NG_FACTOR = 2654435761


@inline
def libdeflate_hash(word: int, bits: int) -> int:
    """A hash of the low four bytes of `word`."""
    return (word * _LIBDEFLATE_FACTOR & 0xFFFFFFFF) >> (32 - bits)


@inline
def _link(predictor: Record, chain: int, position: int, key: int, is_listed: bool) -> None:
    gap = position - predictor.heads[chain, unsigned(key)]
    predictor.links[chain, unsigned(position & (RING - 1))] = min(gap, _NO_LINK)
    if is_listed:
        predictor.heads[chain, unsigned(key)] = position


@inline
def _link_up_to(predictor: Record, stop: int, is_listed: bool) -> None:
    stop = min(stop, predictor.end - predictor.width + 1)
    start = max(predictor.inserted, stop - _AHEAD - MAX_DISTANCE - 1)
    bits = predictor.hash_bits
    short_bits = predictor.short_hash_bits
    if predictor.family == LIBDEFLATE:
        for position in range(start, stop):
            word = load_word(predictor.data, position) if position else 0
            _link(predictor, MAIN, position, libdeflate_hash(word, bits), is_listed)
            if short_bits:
                _link(predictor, SHORT, position, libdeflate_hash(word & 0xFFFFFF, short_bits), is_listed)
    else:
        shift = (bits + 2) // 3
        for position in range(start, stop):
            word = load_word(predictor.data, position)
            if predictor.family == ZLIB:
                key = ((word & 255) << 2 * shift ^ (word >> 8 & 255) << shift ^ word >> 16 & 255) & ((1 << bits) - 1)
            else:
                key = (word * _ZLIB_NG_FACTOR & 0xFFFFFFFF) >> 16
            _link(predictor, MAIN, position, key, is_listed and position > 0)
    predictor.inserted = max(start, stop)


@kernel
def insert(predictor: Record, stop: int) -> None:
    """Put the positions before `stop` into their chains."""
    _link_up_to(predictor, stop, True)


@kernel
def skip(predictor: Record, stop: int) -> None:
    """Pass over the positions before `stop`. A search can start at them, but does not find them."""
    _link_up_to(predictor, stop, False)


@inline
def next_distance(predictor: Record, chain: int, position: int, distance: int) -> int:
    """The distance from `position` to the candidate after the one at `distance`. The walk starts at 0."""
    return distance + predictor.links[chain, unsigned((position - distance) & (RING - 1))]


@kernel
def common_length(predictor: Record, position: int, distance: int, most: int) -> int:
    """For how many bytes, up to `most`, the data at `position` repeats that `distance` before."""
    length = 0
    while length < most:
        difference = load_word(predictor.data, position + length)
        difference ^= load_word(predictor.data, position + length - distance)
        if difference:
            return min(length + (trailing_zeros(difference) >> 3), most)
        length += 8
    return most


@inline
def may_exceed(predictor: Record, position: int, distance: int, length: int) -> bool:
    """A quick test that every match of more than `length` bytes passes. `length` is at least 2."""
    last = position + length - 2
    return (load_word(predictor.data, last) ^ load_word(predictor.data, last - distance)) & 0xFFFFFF == 0


@kernel
def longest_match(predictor: Record, position: int, length: int, depth: int) -> int:
    """The best match of more than `length` bytes among `depth` candidates, or `NO_TOKEN`."""
    if position >= predictor.inserted:
        insert(predictor, position + (_AHEAD if predictor.indexed == MAX_LENGTH else 1))
    most = min(predictor.end - position, MAX_LENGTH)
    if most < predictor.width or length >= most:
        return NO_TOKEN
    best = NO_TOKEN
    if predictor.short_hash_bits and length < 3:
        length = 3
        distance = next_distance(predictor, SHORT, position, 0)
        if distance <= predictor.reach and may_exceed(predictor, position, distance, 2):
            best = match(3, distance)
    reach = predictor.reach + (predictor.family != LIBDEFLATE)  # zlib lets the first candidate be one further
    distance = 0
    for _ in range(depth):
        distance = next_distance(predictor, MAIN, position, distance)
        if distance > reach:
            break
        reach = predictor.reach
        if may_exceed(predictor, position, distance, length):
            found = common_length(predictor, position, distance, most)
            if found > length:
                length = found
                best = match(length, distance)
                if length >= min(predictor.nice, most):
                    break
    return best
