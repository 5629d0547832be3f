"""Prints numbers as C, Fortran, Python and spreadsheets do, from their exact decimal expansions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ...jit import borrowed, inline, kernel, signed
from .tokens import COMMA, LETTER_E, LOWER_CASE, MINUS, PLUS, POINT, ZERO, Tokens

DIGIT_LIMIT = 40  # of each of a style's numbers
SHORTEST = 0  # in place of a number of digits: the fewest that read back as the same value
FIXED = -1  # likewise: as many as end at the style's decimals
HAS_PLUS, HAS_COMMA, IS_UPPER, LACKS_ZERO, HAS_BARE_MARK = 1, 2, 4, 8, 16
_LONGEST = 3 * DIGIT_LIMIT + 8  # bytes of a number
_DIGITS, _DECIMALS, _LOWEST, _HIGHEST, _EXPONENT_DIGITS, _FLAGS = range(6)  # a style as a row
_RECENT_BITS = 14
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_LIMB = 10**9
_LIMB_LIMIT = 100  # the longest expansion has 767 digits
_TENS = np.array([10**power for power in range(19)])
_FIVES = np.array([5**power for power in range(14)])
_NAN, _INFINITY = (np.frombuffer(word, np.uint8).copy() for word in (b"nan", b"inf"))


class Style(NamedTuple):
    """How numbers are printed.

    Attributes:
        digits: The significant ones to round to, SHORTEST or FIXED.
        decimals: Zeros at the end are left out, down to so many decimals.
        lowest: Numbers from 10**lowest up to 10**highest, without that, have no exponent.
        exponent_digits: The fewest.
    """

    digits: int
    decimals: int
    lowest: int = -DIGIT_LIMIT
    highest: int = DIGIT_LIMIT
    exponent_digits: int = 2
    flags: int = 0


def printed(values: np.ndarray, styles: list[Style], codes: np.ndarray, is_single: bool) -> Tokens:
    """Each value in the style of its code. `is_single` says that they are read as Float32. Raises ValueError."""
    table = np.array(styles, np.int64).reshape(-1, len(Style._fields))
    require(bool((abs(table) <= DIGIT_LIMIT).all() and (table[:, :2] >= [FIXED, 0]).all()), "a style is out of range")
    require(int(codes.max(initial=0)) < len(table), "a style is missing")
    text = np.empty(len(values) * _LONGEST, np.uint8)
    precision = 24 if is_single else 53
    scratch = np.empty(_LIMB_LIMIT, np.int64), np.empty(9 * _LIMB_LIMIT, np.int64)
    starts, ends = _print_all(np.array(values, np.float64), table, codes.astype(np.uint8), precision, text, *scratch)
    return Tokens(text[: ends.max(initial=0)].copy(), starts, ends)


@inline
def _expand(size: float, limbs: np.ndarray, digits: np.ndarray) -> tuple[int, int]:
    """Fills in all digits of a positive number. Gives their count, and how many stand before the decimal mark."""
    mantissa = signed(min(size, 2.0**53))
    twos = signed(0)
    if mantissa != size:
        fraction, exponent = math.frexp(size)
        mantissa = signed(fraction * 2.0**53)
        twos = signed(exponent) - 53
        while mantissa & 15 == 0:
            mantissa >>= 4
            twos += 4
    limbs[1], limbs[0] = divmod(mantissa, _LIMB)
    used = 2 if limbs[1] else 1
    left = abs(twos)
    while left:
        step = min(left, 12)
        factor = _FIVES[step] if twos < 0 else 1 << step
        left -= step
        carry = 0
        for limb in range(used):
            carry, limbs[limb] = divmod(limbs[limb] * factor + carry, _LIMB)
        if carry:
            limbs[used] = carry
            used += 1
    count = 0
    for limb in range(used - 1, -1, -1):
        rest = np.uint32(limbs[limb])
        length = 9
        while count == 0 and rest < _TENS[length - 1]:
            length -= 1
        for place in range(count + length - 1, count - 1, -1):
            digits[place] = rest % np.uint32(10)
            rest = np.uint32(rest // np.uint32(10))
        count += length
    point = count + min(twos, 0)
    while digits[count - 1] == 0:
        count -= 1
    return count, point


@inline
def _shortest(size: float, precision: int, digits: np.ndarray, count: int) -> int:
    """The fewest digits that are nearer to the number than to its neighbours among floats of `precision` bits."""
    leading = 0
    for place in range(18):
        leading = 10 * leading + (digits[place] if place < count else 0)
    rest = 0.0
    for place in range(min(count, 32) - 1, 17, -1):
        rest = (rest + digits[place]) / 10
    fraction = math.frexp(size)[0]
    reach = leading / (fraction * 2.0 ** (precision + 1)) * (0.5 if fraction == 0.5 else 1.0) * (1 - 2.0**-20)
    fewest = 1
    enough = min(count, 17)
    while fewest < enough:
        middle = (fewest + enough) // 2
        unit = _TENS[18 - middle]
        below = leading % unit
        if min(below + rest, unit - below - rest) < reach:
            enough = middle
        else:
            fewest = middle + 1
    return enough


@inline
def _round(digits: np.ndarray, count: int, point: int, kept: int) -> tuple[int, int]:
    """Half to even. Gives the new count, without zeros at the end, and the new place of the mark."""
    if kept >= count:
        return count, point
    if kept < 0:
        return 0, 1
    is_odd = kept > 0 and digits[kept - 1] % 2 == 1
    goes_up = digits[kept] > 5 or (digits[kept] == 5 and (count > kept + 1 or is_odd))
    while kept and digits[kept - 1] == (9 if goes_up else 0):
        kept -= 1
    if not goes_up:
        return kept, point if kept else 1
    if kept:
        digits[kept - 1] += 1
        return kept, point
    digits[0] = 1
    return 1, point + 1


@inline
def _rounded(size: float, style: np.ndarray, precision: int, limbs: np.ndarray, digits: np.ndarray) -> tuple[int, int]:
    """Like `_expand`, but with the digits that the style shows."""
    kept = style[_DIGITS]
    decimals = style[_DECIMALS]
    if kept == FIXED and decimals < len(_TENS):
        scaled = size * _TENS[decimals]
        if 1 <= scaled < 2.0**40 and abs(scaled - np.rint(scaled)) < 0.499:  # the product's error cannot matter
            count, point = _expand(np.rint(scaled), limbs, digits)
            return count, point - decimals
    if size == 0:
        return 0, 1
    count, point = _expand(size, limbs, digits)
    if kept == FIXED:
        kept = min(point, DIGIT_LIMIT) + decimals
    elif kept == SHORTEST:
        kept = max(_shortest(size, precision, digits, count), point if point <= 16 else 0)
    return _round(digits, count, point, kept)


@inline
def _put(text: np.ndarray, end: int, byte: int) -> int:
    text[end] = byte
    return end + 1


@inline
def _put_exponent(text: np.ndarray, end: int, exponent: int, fewest: int, flags: int) -> int:
    end = _put(text, end, LETTER_E - LOWER_CASE if flags & IS_UPPER else LETTER_E)
    end = _put(text, end, MINUS if exponent < 0 else PLUS)
    for place in range(2, -1, -1):
        if place < max(fewest, 1) or abs(exponent) >= _TENS[place]:
            end = _put(text, end, ZERO + abs(exponent) // _TENS[place] % 10)
    return end


@inline
def _put_finite(text: np.ndarray, end: int, digits: np.ndarray, count: int, point: int, style: np.ndarray) -> int:
    """Rounded digits, of which zero has none."""
    flags = style[_FLAGS]
    is_plain = style[_LOWEST] < point <= style[_HIGHEST]
    mark = point if is_plain else 1
    last = max(count, mark + style[_DECIMALS])
    if (mark <= 0 or count == 0) and not (flags & LACKS_ZERO and last > mark):
        end = _put(text, end, ZERO)
    for place in range(mark if count else 0):
        end = _put(text, end, ZERO + (digits[place] if place < count else 0))
    if last > mark or flags & HAS_BARE_MARK:
        end = _put(text, end, COMMA if flags & HAS_COMMA else POINT)
    for place in range(mark, last):
        end = _put(text, end, ZERO + (digits[place] if 0 <= place < count else 0))
    if not is_plain:
        end = _put_exponent(text, end, point - 1, style[_EXPONENT_DIGITS], flags)
    return end


@kernel
def _print_all(
    values: np.ndarray,
    styles: np.ndarray,
    codes: np.ndarray,
    precision: int,
    text: np.ndarray,
    limbs: np.ndarray,
    digits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates and heights recur, so a value that was printed lately gets the same stretch of text."""
    styles, text, limbs, digits = borrowed((styles, text, limbs, digits))
    starts = np.empty(len(values), np.int64)
    ends = np.empty(len(values), np.int64)
    bits = values.view(np.uint64)
    recent = np.full(1 << _RECENT_BITS, -1, np.int32)
    end = 0
    for token in range(len(values)):
        slot = (bits[token] ^ bits[token] >> np.uint64(32)) * _HASH_FACTOR >> np.uint64(64 - _RECENT_BITS)
        earlier = recent[slot]
        if earlier >= 0 and bits[earlier] == bits[token] and codes[earlier] == codes[token]:
            starts[token] = starts[earlier]
            ends[token] = ends[earlier]
            continue
        recent[slot] = token
        starts[token] = end
        style = styles[codes[token]]
        size = abs(values[token])
        if not math.isnan(size) and math.copysign(1.0, values[token]) < 0:
            end = _put(text, end, MINUS)
        elif style[_FLAGS] & HAS_PLUS:
            end = _put(text, end, PLUS)
        if math.isfinite(size):
            count, point = _rounded(size, style, precision, limbs, digits)
            end = _put_finite(text, end, digits, count, point, style)
        else:
            for place in range(3):
                end = _put(text, end, _NAN[place] if math.isnan(size) else _INFINITY[place])
        ends[token] = end
    return starts, ends
