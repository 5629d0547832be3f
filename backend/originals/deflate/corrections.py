"""A token that was predicted wrongly. A match is named by its place in the hash chain, which is cheaper."""

from __future__ import annotations

from ...jit import kernel, signed
from .chains import MAIN, SHORT, common_length, longest_match, next_distance
from .hints import CHOICE, DISTANCE, LENGTH, RANK, Hints, exchange
from .records import Record
from .symbols import LITERAL, LONG_FORM, MAX_DISTANCE, MAX_LENGTH, NO_TOKEN, distance_of, length_of, match

_A_LITERAL, _SPELLED_OUT, _IN_CHAIN = range(3)
_DEPTH = 256
_ABSENT = -1


@kernel
def _candidate(predictor: Record, position: int, token: int, rank: int) -> tuple[int, int]:
    """Among the chain's matches of a token's length, the rank and distance of the one with that distance or `rank`."""
    length = length_of(token)
    if predictor.end - position < max(length, predictor.width):
        return _ABSENT, 0
    chain = SHORT if length == 3 and predictor.short_hash_bits else MAIN
    passed = 0
    distance = 0
    for _ in range(_DEPTH):
        distance = next_distance(predictor, chain, position, distance)
        if distance > MAX_DISTANCE:
            break
        if common_length(predictor, position, distance, length) == length:
            if passed == rank or distance == distance_of(token):
                return passed, distance
            passed += 1
    return _ABSENT, 0


@kernel
def code_correction(predictor: Record, hints: Hints, position: int, predicted: int, token: int) -> int:
    """Exchange the true `token` at `position`. A reader passes `LITERAL`."""
    predictor.held = NO_TOKEN
    longest = max(length_of(longest_match(predictor, position, signed(3), signed(_DEPTH))), 3)
    choice = _A_LITERAL
    rank = _ABSENT
    if token != LITERAL:
        if length_of(token) <= longest and not token & LONG_FORM:
            rank, _ = _candidate(predictor, position, token, signed(_ABSENT))
        choice = _SPELLED_OUT if rank == _ABSENT else _IN_CHAIN + longest - length_of(token)

    choice = exchange(hints, CHOICE + (predicted != LITERAL), choice)
    if choice == _A_LITERAL:
        return LITERAL
    if choice == _SPELLED_OUT:
        length = 3 + exchange(hints, LENGTH, length_of(token) - 3 + (token & LONG_FORM != 0))
        distance = 1 + exchange(hints, DISTANCE, distance_of(token) - 1)
        if length > MAX_LENGTH + 1 or distance > min(position, MAX_DISTANCE):
            raise ValueError("the hints of a Deflate stream give an impossible match")
        return match(length if length <= MAX_LENGTH else MAX_LENGTH | LONG_FORM, distance)
    length = longest - (choice - _IN_CHAIN)
    rank = exchange(hints, RANK, rank)
    distance = _candidate(predictor, position, length, rank)[1] if length >= 3 else 0
    if distance == 0:
        raise ValueError("the hints of a Deflate stream do not fit its data")
    return match(length, distance)
