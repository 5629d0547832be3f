"""Which token each encoder chooses next. One that looks ahead leaves what it found there in `held`."""

from __future__ import annotations

from ...jit import inline, kernel, signed, unsigned
from .bits import floor_log2
from .chains import common_length, insert, longest_match, skip
from .models import GREEDY, LAZY, MEDIUM, OPTIMAL, RUNS, SCORED, SCORED_TWICE, ZLIB_NG
from .optimal import make_plan
from .records import Record
from .symbols import LITERAL, MAX_LENGTH, NO_TOKEN, distance_of, length_of, match
from .variety import first_min_length, reviewed_min_length

_FIRST_REVIEW = 10000
_MEDIUM_LOOKAHEAD = 262
_MEDIUM_LONGEST = 256


@inline
def _hold(predictor: Record, token: int, position: int) -> None:
    predictor.held = token
    predictor.held_position = position


@kernel
def _pass_over(predictor: Record, position: int, token: int) -> None:
    """Keep the inside of a long match out of the chains."""
    if length_of(token) > predictor.indexed:
        keeps_last = predictor.family == ZLIB_NG and predictor.indexed > 0
        insert(predictor, position + 1)
        skip(predictor, position + length_of(token) - keeps_last)


@inline
def _lazy(predictor: Record, position: int, token: int) -> int:
    """zlib's lazy matching: any longer match at the next position wins."""
    length = length_of(token)
    if length >= predictor.lazy:
        return token
    depth = predictor.depth >> 2 if length >= predictor.good else predictor.depth
    rival = longest_match(predictor, position + 1, length, depth)
    _hold(predictor, rival, position + 1)
    return token if rival == NO_TOKEN else LITERAL


@inline
def _scored(predictor: Record, position: int, token: int) -> int:
    """libdeflate's lazy matching, which weighs length against distance."""
    length = length_of(token)
    if length >= predictor.nice:
        return token
    for step in range(1, 3 if predictor.parser == SCORED_TWICE else 2):
        rival = longest_match(predictor, position + step, length - 1, predictor.depth >> step)
        if rival != NO_TOKEN:
            score = 4 * (length_of(rival) - length) + floor_log2(distance_of(token)) - floor_log2(distance_of(rival))
            if score > 4 * step - 2:
                _hold(predictor, rival, position + step)
                return LITERAL
    return token


@kernel
def _medium(predictor: Record, position: int, token: int) -> int:
    """zlib-ng's way: the next match grows backwards, if that leaves at most a literal of this one."""
    data = predictor.data
    while True:
        _pass_over(predictor, position, token)
        if predictor.end - position <= _MEDIUM_LOOKAHEAD:
            return token
        after = position + length_of(token)
        rival = longest_match(predictor, after, signed(3), predictor.depth)
        _hold(predictor, rival, after)
        if rival == NO_TOKEN:
            return token
        distance = distance_of(rival)
        most = min(length_of(token), _MEDIUM_LONGEST - length_of(rival), after - distance - 1)
        growth = 0
        while growth < most and data[after - growth - 1] == data[after - growth - 1 - distance]:
            growth += 1
        if growth < length_of(token) - 1:
            return token
        if growth < length_of(token):
            _hold(predictor, rival + growth, position + 1)
            return LITERAL
        token = rival + growth
        predictor.held = NO_TOKEN


@inline
def start_parsing(predictor: Record) -> None:
    """Begin a span at `position`."""
    predictor.min_length = predictor.shortest or first_min_length(predictor, predictor.position)
    predictor.next_review = predictor.position + _FIRST_REVIEW
    predictor.plan_end = predictor.position


@inline
def predict(predictor: Record, codes: Record, position: int, limit: int) -> int:
    """The token at `position` of a span that ends by `limit`. `codes` has the counts of the span so far."""
    parser = predictor.parser
    if parser == OPTIMAL:
        if position >= predictor.plan_end:
            make_plan(predictor, codes, position, limit)
        return predictor.plan[unsigned(position - predictor.plan_start)]
    if parser == RUNS:
        most = min(predictor.end - position, MAX_LENGTH) if position else 0
        length = common_length(predictor, position, signed(1), most)
        return match(length, 1) if length >= 3 else LITERAL

    token = predictor.held
    if token == NO_TOKEN:
        if position >= predictor.next_review and SCORED <= parser <= SCORED_TWICE:
            predictor.min_length = reviewed_min_length(predictor, codes)
            predictor.next_review += position - predictor.position
        token = longest_match(predictor, position, predictor.min_length - 1, predictor.depth)
        if token == NO_TOKEN or (length_of(token) == 3 and distance_of(token) > predictor.far):
            return LITERAL
    elif position < predictor.held_position:
        return LITERAL
    predictor.held = NO_TOKEN

    if parser == GREEDY:
        _pass_over(predictor, position, token)
        return token
    if parser == LAZY:
        return _lazy(predictor, position, token)
    if parser == MEDIUM:
        return _medium(predictor, position, token)
    return _scored(predictor, position, token)
