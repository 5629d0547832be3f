"""The near-optimal parsing of libdeflate's levels 10 to 12: shortest paths, each under the codes of the last."""

from __future__ import annotations

import numpy as np

from ...jit import inline, kernel, signed, unsigned
from .headers import content_bits, make_header
from .huffman import LIBDEFLATE_STYLE
from .predictor import OBSERVATIONS, PLAN_BYTES, PLAN_MATCHES
from .records import Record
from .symbols import (
    DISTANCES,
    END_OF_BLOCK,
    EXTRA_BITS,
    LITERAL,
    MAX_LENGTH,
    SYMBOLS,
    distance_of,
    distance_symbol,
    length_of,
    length_symbol,
    match,
    tally,
)
from .trees import plant
from .variety import first_min_length, frequent_literals, min_length_for

_CURRENT, _SAVED = range(2)
_EARLY_OBSERVATIONS = 512
_BIT = 16
# The first costs, where a quarter, a half or three quarters of the tokens are expected to be matches.
_LITERAL_COSTS = np.array(
    [[((4 * max(variety, 1)) ** _BIT // share**_BIT).bit_length() - 1 for variety in range(257)] for share in (3, 2, 1)]
)
_LENGTH_COSTS = np.array([109, 93, 84])
_DISTANCE_COST = 78


@kernel
def _survey(predictor: Record, start: int, size: int) -> None:
    """Fill `matches`, and take the statistics of a greedy parse."""
    for index in range(OBSERVATIONS):
        predictor.observations[_CURRENT, index] = 0
    for length in range(MAX_LENGTH + 1):
        predictor.match_counts[length] = 0
    min_length = MAX_LENGTH + 1 if predictor.was_literal else first_min_length(predictor, start)
    # libdeflate sees that a block should have ended only after these observations, which are made for the last one.
    early_min_length = predictor.plan_min_length or min_length
    predictor.plan_min_length = min_length
    observed = 0
    for position in range(predictor.planted, start):
        plant(predictor, position, signed(0))
    predictor.planted = start + size
    count = signed(0)
    next_search = start
    next_observation = start
    for position in range(start, start + size):
        first = count
        predictor.first_match[unsigned(position - start)] = first
        count = plant(predictor, position, first)
        if position < next_search or first >= PLAN_MATCHES:
            count = first
            continue
        length = length_of(predictor.matches[unsigned(count - 1)]) if count > first else 0
        if length >= min(predictor.nice, predictor.end - position):
            next_search = position + length
        if position < next_observation:
            continue
        observed += 1
        if length >= (early_min_length if observed <= _EARLY_OBSERVATIONS else min_length):
            predictor.observations[_CURRENT, 8 + (length >= 9)] += 1
            predictor.match_counts[length] += 1
            next_observation = position + length
        else:
            byte = signed(predictor.data[unsigned(position)])
            predictor.observations[_CURRENT, byte >> 5 & 6 | byte & 1] += 1
    predictor.first_match[size] = count


@inline
def _default_share(predictor: Record) -> int:
    """The eighths by which the defaults replace the last plan's costs: the more, the more the data has changed."""
    observations = predictor.observations
    total = 0
    last_total = 0
    for index in range(OBSERVATIONS):
        total += observations[_CURRENT, index]
        last_total += observations[_SAVED, index]
    change = 0
    for index in range(OBSERVATIONS):
        change += abs(observations[_SAVED, index] * total - observations[_CURRENT, index] * last_total)
        observations[_SAVED, index] = observations[_CURRENT, index]
    cutoff = total * last_total * 200 // 512
    if last_total == 0 or change > 3 * cutoff:
        return 8
    return 2 + 2 * (2 * change > cutoff) + (2 * change > 3 * cutoff) + (4 * change > 9 * cutoff)


@inline
def _set_first_costs(predictor: Record, codes: Record, size: int) -> None:
    """`codes` has the counts of the plan's bytes."""
    variety = max(frequent_literals(codes, size >> 11), 1)
    matches = 0
    literals = size
    for length in range(min_length_for(variety, predictor.depth), MAX_LENGTH + 1):
        matches += predictor.match_counts[length]
        literals -= length * predictor.match_counts[length]
    literals = max(literals, 0)
    level = signed(matches > literals) + signed(4 * matches > literals)
    share = _default_share(predictor)
    for symbol in range(SYMBOLS):
        if symbol < END_OF_BLOCK:
            cost = _LITERAL_COSTS[level, variety]
        else:
            cost = (_LENGTH_COSTS[level] if symbol < DISTANCES else _DISTANCE_COST) + _BIT * EXTRA_BITS[symbol]
        predictor.costs[_CURRENT, symbol] = (share * cost + (8 - share) * predictor.costs[_CURRENT, symbol]) >> 3


@kernel
def _adopt_codes(predictor: Record, codes: Record) -> None:
    for symbol in range(SYMBOLS):
        length = codes.lengths[symbol] or (13 if symbol < DISTANCES else 10)
        predictor.costs[_CURRENT, symbol] = _BIT * (length + EXTRA_BITS[symbol])


@kernel
def _find_path(predictor: Record, start: int, size: int, row: int) -> None:
    """Fill `plan` with the first token of the cheapest path from each position, under a row of `costs`."""
    costs = predictor.costs[row]
    best = 0
    predictor.costs_to_end[size] = 0
    for offset in range(size - 1, -1, -1):
        best += costs[predictor.data[unsigned(start + offset)]]
        choice = LITERAL
        length = 3
        for index in range(predictor.first_match[unsigned(offset)], predictor.first_match[unsigned(offset + 1)]):
            token = predictor.matches[unsigned(index)]
            distance_cost = costs[unsigned(distance_symbol(token))]
            while length <= min(length_of(token), size - offset):
                cost = distance_cost + costs[unsigned(length_symbol(length))]
                cost += predictor.costs_to_end[unsigned(offset + length)]
                if cost < best:
                    best = cost
                    choice = match(length, distance_of(token))
                length += 1
        predictor.costs_to_end[unsigned(offset)] = best
        predictor.plan[unsigned(offset)] = choice


@kernel
def _plan_bits(predictor: Record, codes: Record, start: int, size: int) -> int:
    """The size of `plan` as a dynamic block, whose counts and lengths are left in `codes`."""
    for symbol in range(SYMBOLS):
        codes.counts[symbol] = symbol == END_OF_BLOCK
    offset = 0
    while offset < size:
        token = predictor.plan[unsigned(offset)]
        tally(codes.counts, token, predictor.data[unsigned(start + offset)])
        offset += length_of(token)
    return make_header(codes, signed(LIBDEFLATE_STYLE), predictor.header) + content_bits(codes.counts, codes.lengths)


@kernel
def _plan_literals(predictor: Record, codes: Record, start: int, size: int) -> int:
    for offset in range(size):
        predictor.plan[offset] = LITERAL
    return _plan_bits(predictor, codes, start, size)


@kernel
def make_plan(predictor: Record, codes: Record, start: int, limit: int) -> None:
    """Choose a token for each position from `start` to `plan_end`. The `counts` of `codes` are kept."""
    for symbol in range(SYMBOLS):
        predictor.kept_counts[symbol] = codes.counts[symbol]
    size = min(limit - start, PLAN_BYTES)
    predictor.plan_start = start
    predictor.plan_end = start + size
    _survey(predictor, start, size)
    literal_bits = _plan_literals(predictor, codes, start, size)
    _set_first_costs(predictor, codes, size)
    best_bits = 1 << 40
    bits = 0
    for _ in range(predictor.passes):
        _find_path(predictor, start, size, signed(_CURRENT))
        bits = _plan_bits(predictor, codes, start, size)
        if predictor.gain and bits + predictor.gain > best_bits:
            break
        best_bits = bits
        for symbol in range(SYMBOLS):
            predictor.costs[_SAVED, symbol] = predictor.costs[_CURRENT, symbol]
        _adopt_codes(predictor, codes)
    predictor.was_literal = predictor.gain > 0 and literal_bits < best_bits
    if predictor.was_literal:
        _plan_literals(predictor, codes, start, size)
        _adopt_codes(predictor, codes)
    elif predictor.gain and bits >= best_bits + predictor.gain:
        _find_path(predictor, start, size, signed(_SAVED))
        _plan_bits(predictor, codes, start, size)
        _adopt_codes(predictor, codes)
    for symbol in range(SYMBOLS):
        codes.counts[symbol] = predictor.kept_counts[symbol]
