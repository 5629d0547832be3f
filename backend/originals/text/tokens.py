"""Finds, reads, compares and copies the tokens of a text. Text is an array of uint8."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import borrowed, inline, kernel, signed

BLANKS = b" \t\r\n\v\f"
PLUS, COMMA, MINUS, POINT, ZERO, SPACE, LETTER_E = b"+,-.0 e"
LOWER_CASE = 32  # the bit of a letter
EXACT_DIGITS = 15  # that `read_numbers` reads without a second rounding
_POWERS = np.array([float(10**power) for power in range(309)])


class Tokens(NamedTuple):
    """Stretches of a text."""

    text: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    def at(self, places: np.ndarray | slice) -> Tokens:
        """Some of them."""
        return Tokens(self.text, np.ascontiguousarray(self.starts[places]), np.ascontiguousarray(self.ends[places]))

    def word(self, place: int) -> bytes:
        """One of them."""
        return self.text[self.starts[place] : self.ends[place]].tobytes()

    def equal(self, others: Tokens) -> np.ndarray:
        """Pair by pair."""
        return _are_equal(*self, *others)

    def joined(self, is_terminated: bool = False) -> bytes:
        """One after the other, and if asked with a zero byte after each."""
        return _gather(*self, int(is_terminated)).tobytes()


def as_text(data: bytes) -> np.ndarray:
    """A writable copy, so that each kernel is compiled once."""
    return np.frombuffer(data, np.uint8).copy()


def terminated(data: bytes) -> Tokens:
    """The inverse of `Tokens.joined` with zero bytes."""
    text = as_text(data)
    ends = np.flatnonzero(text == 0)
    return Tokens(text, np.concatenate([[0], ends + 1])[:-1], ends)


def split(data: bytes, separators: bytes = BLANKS) -> Tokens:
    """The stretches between separators."""
    is_inside = data.translate(bytes(byte not in separators for byte in range(256)))
    edges = np.flatnonzero(np.diff(np.frombuffer(is_inside, bool), prepend=False, append=False))
    return Tokens(as_text(data), edges[::2].copy(), edges[1::2].copy())


def read_numbers(tokens: Tokens, is_exact: bool = False) -> tuple[Tokens, np.ndarray]:
    """The tokens cut to the decimal numbers that they begin with, and these. Others stay whole, and give NaN.

    Long numbers may be off in their last bits unless `is_exact`, which is slow for them.
    """
    ends, values, is_rounded = _parse(*tokens)
    numbers = Tokens(tokens.text, tokens.starts, ends)
    if is_exact and is_rounded.any():
        words = numbers.at(is_rounded).joined(is_terminated=True).replace(b",", b".").split(b"\0")
        values[is_rounded] = list(map(float, words[:-1]))
    return numbers, values


@inline
def _is_digit(text: np.ndarray, place: int, end: int) -> bool:
    return place < end and ZERO <= text[place] <= ZERO + 9


@inline
def _after_sign(text: np.ndarray, place: int, end: int) -> int:
    return place + 1 if place < end and text[place] in (PLUS, MINUS) else place


@inline
def _exponent(text: np.ndarray, start: int, end: int) -> tuple[int, int]:
    """Its value and its end, if one is at `start`."""
    place = _after_sign(text, start + 1, end)
    if not _is_digit(text, place, end) or text[start] | LOWER_CASE != LETTER_E:
        return 0, start
    size = 0
    while _is_digit(text, place, end):
        size = min(10 * size + signed(text[place]) - ZERO, 9999)
        place += 1
    return -size if text[start + 1] == MINUS else size, place


@kernel
def _parse(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    text = borrowed(text)
    number_ends = ends.copy()
    values = np.full(len(starts), np.nan)
    is_rounded = np.zeros(len(starts), np.bool_)
    for token in range(len(starts)):
        end = ends[token]
        place = _after_sign(text, starts[token], end)
        mantissa = power = digits = 0
        has_mark = False
        while place < end:
            if _is_digit(text, place, end):
                digits += 1
                if mantissa < 10**17:
                    mantissa = 10 * mantissa + signed(text[place]) - ZERO
                else:
                    power += 1
                power -= has_mark
            elif not has_mark and (text[place] == POINT or (text[place] == COMMA and _is_digit(text, place + 1, end))):
                has_mark = True
            else:
                break
            place += 1
        if digits:
            exponent, number_ends[token] = _exponent(text, place, end)
            power += exponent
            size = mantissa * _POWERS[min(power, 308)] if power >= 0 else mantissa / _POWERS[min(-power, 308)]
            values[token] = -size if text[starts[token]] == MINUS else size
            is_rounded[token] = mantissa >= 10**EXACT_DIGITS or abs(power) > 22
    return number_ends, values, is_rounded


@kernel
def _are_equal(
    text: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    other_text: np.ndarray,
    other_starts: np.ndarray,
    other_ends: np.ndarray,
) -> np.ndarray:
    are_equal = ends - starts == other_ends - other_starts
    for token in range(len(starts)):
        if are_equal[token]:
            for place in range(ends[token] - starts[token]):
                if text[starts[token] + place] != other_text[other_starts[token] + place]:
                    are_equal[token] = False
                    break
    return are_equal


@kernel
def _gather(text: np.ndarray, starts: np.ndarray, ends: np.ndarray, zeros: int) -> np.ndarray:
    result = np.zeros((ends - starts).sum() + zeros * len(starts), np.uint8)
    length = 0
    for token in range(len(starts)):
        for place in range(starts[token], ends[token]):
            result[length] = text[place]
            length += 1
        length += zeros
    return result


@kernel
def trailing_spaces(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """How many each token ends with."""
    counts = np.zeros(len(starts), np.int64)
    for token in range(len(starts)):
        while counts[token] < ends[token] - starts[token] and text[ends[token] - counts[token] - 1] == SPACE:
            counts[token] += 1
    return counts
