"""Finds the styles in which a text's numbers were printed."""

from __future__ import annotations

import re

import numpy as np

from .printing import (
    DIGIT_LIMIT,
    FIXED,
    HAS_BARE_MARK,
    HAS_COMMA,
    HAS_PLUS,
    IS_UPPER,
    LACKS_ZERO,
    SHORTEST,
    Style,
    printed,
)
from .tokens import Tokens

STYLE_LIMIT = 32
LITERAL = 255  # in place of a style's code
TRIAL_TOKENS = 200
EXAMPLES = 5  # of those, from which candidates are made
_NUMBER = re.compile(rb"([+-]?)(\d*)([.,]?)(\d*)(?:([eE])[+-](\d{1,3}))?")


def _spread(count: int, most: int) -> np.ndarray:
    """Places among `count`, in steps of the golden ratio so that they follow no period of the text."""
    return np.arange(count) if count <= most else (np.arange(1, most + 1) * 0.618034 % 1 * count).astype(np.int64)


def _candidates(words: list[bytes]) -> list[Style]:
    """Styles that might print some of the words, the quickest first."""
    numbers = [match.groups(b"") for word in words if len(word) <= DIGIT_LIMIT and (match := _NUMBER.fullmatch(word))]
    flags = longest = 0
    exponent_digits = 3
    for sign, whole, mark, fraction, letter, exponent in numbers:
        flags |= HAS_PLUS * (sign == b"+") | HAS_COMMA * (mark == b",") | IS_UPPER * (letter == b"E")
        flags |= LACKS_ZERO * (not whole) | HAS_BARE_MARK * bool(mark and not fraction)
        longest = max(longest, len((whole + fraction).lstrip(b"0")))
        exponent_digits = min(exponent_digits, len(exponent) or 3)
    if not any(letter for *_, letter, _ in numbers):
        exponent_digits = 2
    styles = []
    for sign, _, mark, fraction, letter, exponent in numbers[:: -(-len(numbers) // EXAMPLES) or 1]:
        decimals = len(fraction)
        own = flags & ~(HAS_PLUS * (not sign) | HAS_COMMA * (mark == b".") | IS_UPPER * (letter == b"e"))
        if letter:
            styles += [Style(digits, decimals, 0, 0, len(exponent), own) for digits in (decimals + 1, SHORTEST)]
        else:
            styles += [Style(digits, decimals, flags=own) for digits in (FIXED, SHORTEST)]
    for own in (flags, flags & (HAS_COMMA | IS_UPPER)):
        for digits in (longest, 6, 15, 17, 20, SHORTEST):
            styles += [Style(digits, decimals, -4, digits or 16, exponent_digits, own) for decimals in (0, 1)]
        styles += [Style(digits, decimals, flags=own) for digits in (longest, SHORTEST) for decimals in (0, 1)]
    return list(dict.fromkeys(styles))


def _best_style(tokens: Tokens, values: np.ndarray, is_single: bool) -> Style | None:
    """By a trial on some of the tokens."""
    trial = _spread(len(values), TRIAL_TOKENS)
    styles = _candidates([tokens.word(place) for place in trial.tolist()])
    places = np.tile(trial, len(styles))
    codes = np.repeat(np.arange(len(styles)), len(trial))
    hits = printed(values[places], styles, codes, is_single).equal(tokens.at(places)).reshape(len(styles), -1).sum(1)
    return styles[int(hits.argmax())] if hits.any() else None


def find_styles(tokens: Tokens, values: np.ndarray, is_single: bool) -> tuple[list[Style], np.ndarray]:
    """The styles, the most common first, and each token's code: a place among them, or LITERAL."""
    styles: list[Style] = []
    codes = np.full(len(values), LITERAL, np.uint8)
    left = np.arange(len(values))
    while len(left) and len(styles) < STYLE_LIMIT:
        rest = tokens.at(left)
        style = _best_style(rest, values[left], is_single)
        if style is None:
            break
        fits = printed(values[left], [style], np.zeros(len(left), np.uint8), is_single).equal(rest)
        codes[left[fits]] = len(styles)
        styles.append(style)
        left = left[~fits]
        if np.count_nonzero(fits) < len(left) / STYLE_LIMIT:
            break
    return styles, codes
