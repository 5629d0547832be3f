"""A template is all that a series of tokens and the gaps before them hold besides their values."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, pack_varints, unpack_fields, unpack_varint
from ..coders.sequences import pack_runs, unpack_runs
from .printing import HAS_COMMA, SHORTEST, Style, printed
from .styles import LITERAL, STYLE_LIMIT, find_styles
from .tokens import COMMA, Tokens, as_text, read_numbers, terminated, trailing_spaces

WIDTH_LIMIT = 64  # of a field that is aligned to the right, and of a word
TEXT_LIMIT = 256 << 20  # bytes of a chunk
NULL_WORD = re.compile(rb"[+-]?(nan|inf|infinity)|null|na|\*", re.I)


class Series(NamedTuple):
    """The values that tokens stand for.

    Attributes:
        is_single: They are read as Float32.
        is_whole: They are read as integers.
    """

    values: np.ndarray
    is_single: bool = False
    is_whole: bool = False
    nodata: float = np.nan

    def special(self) -> list[np.ndarray]:
        """Where the values are that often have a word of their own: NaN, nodata and zero."""
        is_nodata = self.values == self.nodata
        return [np.isnan(self.values), is_nodata, (self.values == 0) & ~is_nodata]


def is_near(numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether the values are the numbers, but for the rounding to Float32."""
    with np.errstate(all="ignore"):
        return np.abs(numbers - values) <= 2.0**-23 * np.abs(values) + 2.0**-149


def _field_width(lengths: np.ndarray, spaces: np.ndarray) -> int:
    """To which tokens are padded on the left. It leaves a space in each gap, for tokens that grow under loss."""
    widths = lengths + spaces
    if np.count_nonzero(np.diff(widths)) >= np.count_nonzero(np.diff(spaces)):
        return 0
    return min(int(widths.min()) - 1, WIDTH_LIMIT)


def _find_words(tokens: Tokens, series: Series) -> tuple[list[bytes], np.ndarray, np.ndarray]:
    """The word for each special value, where those with a word are, and which of these tokens are that word."""
    words = []
    has_word = np.zeros(len(series.values), bool)
    is_word = has_word.copy()
    for is_special in series.special():
        places = np.flatnonzero(is_special)
        middle = np.full(len(places), places[len(places) // 2] if len(places) else 0)
        word = tokens.word(middle[0]) if len(places) else b""
        if len(word) > WIDTH_LIMIT or not (NULL_WORD.fullmatch(word) or re.fullmatch(rb"[-+.,\deE]*\d\.?", word)):
            word = b""
        words.append(word)
        if word:
            has_word[places] = True
            is_word[places] = tokens.at(places).equal(tokens.at(middle))
    return words, has_word, is_word


def _lossy_styles(tokens: Tokens, series: Series) -> tuple[list[Style], np.ndarray]:
    """Like `find_styles`, for values that will be replaced."""
    flags = HAS_COMMA if COMMA in tokens.joined() else 0
    fits = is_near(read_numbers(tokens)[1], series.values)
    return [Style(SHORTEST, 0 if series.is_whole else 1, flags=flags)], np.where(fits, 0, LITERAL)


def make_template(gaps: Tokens, tokens: Tokens, series: Series, is_lossy: bool = False) -> bytes:
    """There is at least one token, and the text has no zero byte."""
    words, has_word, is_word = _find_words(tokens, series)
    numbers = tokens.at(~has_word)
    codes = np.where(is_word, 0, LITERAL).astype(np.uint8)
    if is_lossy:
        styles, codes[~has_word] = _lossy_styles(numbers, series._replace(values=series.values[~has_word]))
        codes[has_word & is_near(read_numbers(tokens)[1], series.values)] = 0
    else:
        styles, codes[~has_word] = find_styles(numbers, series.values[~has_word], series.is_single)

    lengths = tokens.ends - tokens.starts
    width = _field_width(lengths, trailing_spaces(*gaps))
    gaps = gaps._replace(ends=gaps.ends - np.maximum(width - lengths, 0))
    is_new = np.append(True, ~gaps.at(slice(1, None)).equal(gaps.at(slice(-1))))
    return pack_fields(
        [
            pack_varints(width),
            np.array(styles, np.int8).tobytes(),
            pack_fields(words),
            pack_runs(is_new),
            pack_runs(codes),
            gaps.at(is_new).joined(is_terminated=True),
            tokens.at(codes == LITERAL).joined(is_terminated=True),
        ]
    )


class Composer:
    """Puts a text together from the series of its columns, which have the same length."""

    def __init__(self) -> None:
        self._texts = [as_text(b" " * WIDTH_LIMIT)]
        self._edges: list[np.ndarray] = []

    def _pooled(self, tokens: Tokens) -> np.ndarray:
        """(tokens, 2): their starts and ends among all texts."""
        offset = sum(map(len, self._texts))
        self._texts.append(tokens.text)
        return np.stack([tokens.starts, tokens.ends], 1) + offset

    def add(self, template: bytes, series: Series) -> None:
        """The next column. Raises ValueError."""
        width_field, table, words, news, runs, gaps, literals = unpack_fields(template, 7)
        count = len(series.values)
        width = unpack_varint(width_field, 0)[0]
        styles = [Style(*row) for row in np.frombuffer(table, np.int8).reshape(-1, len(Style._fields)).tolist()]
        require(width <= WIDTH_LIMIT and len(styles) <= STYLE_LIMIT, "a template is out of range")
        codes = unpack_runs(runs, count)
        is_number = codes != LITERAL
        tokens = np.empty((count, 2), np.int64)
        tokens[~is_number] = self._pooled(terminated(literals))
        for word, is_special in zip(unpack_fields(words, 3), series.special()):
            if word:
                tokens[is_special & is_number] = self._pooled(terminated(word + b"\0"))
                is_number &= ~is_special
        if is_number.any():
            numbers = printed(series.values[is_number], styles, codes[is_number], series.is_single)
            tokens[is_number] = self._pooled(numbers)
        padding = np.zeros_like(tokens)
        padding[:, 1] = np.maximum(width - (tokens[:, 1] - tokens[:, 0]), 0)
        self._edges += [self._pooled(terminated(gaps))[np.cumsum(unpack_runs(news, count) > 0) - 1], padding, tokens]

    def result(self) -> bytes:
        """Row by row: each column's gap, padding and token. Raises ValueError."""
        starts, ends = (np.stack([own[:, side] for own in self._edges], 1).ravel() for side in (0, 1))
        require(int((ends - starts).sum()) <= TEXT_LIMIT, "a chunk is too large")
        return Tokens(np.concatenate(self._texts), starts, ends).joined()
