"""The lines of an XYZ file, each of which names a cell by its coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from .tokens import BLANKS, Tokens, read_numbers, split

COLUMN_LIMIT = 1 << 12


class Points(NamedTuple):
    """The lines that have numbers as coordinates.

    Attributes:
        tokens: Of x, y and z.
        line_starts: In the text.
    """

    tokens: list[Tokens]
    x: np.ndarray
    y: np.ndarray
    line_starts: np.ndarray


def separators(has_decimal_comma: bool) -> bytes:
    """Of the columns."""
    return BLANKS + (b";" if has_decimal_comma else b";,")


def read_points(data: bytes, columns: Sequence[int], has_decimal_comma: bool) -> Points:
    """`data` starts with a line. `columns` are those of x, y and z, from 0. Raises ValueError."""
    require(len(set(columns)) == len(columns) == 3, "its columns are wrong")
    require(all(0 <= column < COLUMN_LIMIT for column in columns), "it has too many columns")
    tokens = split(data, separators(has_decimal_comma))
    line_starts = np.append(0, np.flatnonzero((tokens.text == ord("\n")) | (tokens.text == ord("\r"))) + 1)
    firsts = np.searchsorted(tokens.starts, line_starts)
    is_full = np.diff(firsts, append=len(tokens.starts)) > max(columns)
    (x_tokens, x), (y_tokens, y), (z_tokens, _) = (read_numbers(tokens.at(firsts[is_full] + own)) for own in columns)
    is_point = np.isfinite(x) & np.isfinite(y)
    found = [own.at(is_point) for own in (x_tokens, y_tokens, z_tokens)]
    return Points(found, x[is_point], y[is_point], line_starts[is_full][is_point])


def places_on(axis: Sequence[float], coordinates: np.ndarray) -> np.ndarray:
    """The nearest cells of an axis that is given by its first coordinate and its step."""
    first, step = axis
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.rint((coordinates - first) / step)).clip(-1, 2**31).astype(np.int64)
