"""The coder `text` of docs/specification/format-text-grib.md: samples as decimal numbers."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from decimal import ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from tfold_chunks import Chunk, fields, integers, runs, varints
from tfold_decode import require

PLUS, COMMA, CAPITAL, NO_LONE_ZERO, ALWAYS_MARK = 1, 2, 4, 8, 16  # a style's flags
LITERAL = 255  # in place of a style's number
EXACT = Context(prec=1100, rounding=ROUND_HALF_EVEN)  # it has room for every Float64


class Style(NamedTuple):
    """How a value is printed."""

    digits: int
    decimals: int
    lowest: int
    highest: int
    exponent_digits: int
    flags: int


def significant(number: Decimal, digits: int) -> Decimal:
    """Rounded to so many significant digits."""
    return Context(prec=digits, rounding=ROUND_HALF_EVEN).plus(number)


def shortest(magnitude: float, mantissa_bits: int) -> Decimal:
    """Rounded to the fewest digits that tell it from its neighbours."""
    mantissa, exponent = math.frexp(magnitude)
    unit = Fraction(2) ** (exponent - mantissa_bits - (mantissa == 0.5))
    tolerance = unit * (1 - Fraction(1, 2**20)) / 2
    exact = Decimal(magnitude)
    fewest = max(exact.adjusted() + 1, 1) if magnitude < 1e16 else 1
    for digits in range(fewest, 17):
        if abs(Fraction(significant(exact, digits)) - Fraction(magnitude)) < tolerance:
            return significant(exact, digits)
    return significant(exact, 17)


def rounded(magnitude: float, style: Style, mantissa_bits: int) -> Decimal:
    """Rounded as a style says."""
    if style.digits == 0:
        return shortest(magnitude, mantissa_bits)
    exact = Decimal(magnitude)
    if style.digits > 0:
        return significant(exact, style.digits)
    if exact.adjusted() >= 40:
        return significant(exact, 40 + style.decimals)
    return EXACT.quantize(exact, Decimal(1).scaleb(-style.decimals))


def printed(value: float, style: Style, mantissa_bits: int) -> str:
    """The token of a value."""
    sign = "+" if style.flags & PLUS else ""
    if math.copysign(1, value) < 0 and not math.isnan(value):
        sign = "-"
    if not math.isfinite(value):
        return sign + str(abs(value))
    number = rounded(abs(value), style, mantissa_bits)
    exponent = number.adjusted() if number else 0
    suffix = ""
    if not style.lowest <= exponent < style.highest:
        number = EXACT.scaleb(number, -exponent)
        suffix = "E" if style.flags & CAPITAL else "e"
        suffix += f"{exponent:+0{1 + max(min(style.exponent_digits, 3), 1)}d}"
    whole, _, decimals = f"{number:f}".partition(".")
    decimals = decimals.rstrip("0").ljust(style.decimals, "0")
    if whole == "0" and decimals and style.flags & NO_LONE_ZERO:
        whole = ""
    mark = "," if style.flags & COMMA else "."
    return sign + whole + (mark if decimals or style.flags & ALWAYS_MARK else "") + decimals + suffix


def corrected(values: np.ndarray, corrections: bytes) -> np.ndarray:
    """Step 2, on Float64."""
    if not corrections:
        return values
    decimals = corrections[0]
    changes = integers(corrections[1:], len(values))
    if decimals == 255:
        result = (values.view(np.int64) + changes).view(np.float64)
    else:
        require(decimals <= 15, "its corrections have too many decimals")
        scale = float(10**decimals)
        result = (np.rint(values * scale).clip(-(2.0**53), 2.0**53).astype(np.int64) + changes) / scale
    return np.where(np.isfinite(values), result, values)


def series_texts(values: np.ndarray, template: bytes, nodata: float = math.nan, mantissa_bits: int = 53) -> list[bytes]:
    """For each value of a series: its gap, its padding and its token."""
    packed_width, packed_styles, words, new_gaps, codes, packed_gaps, packed_literals = fields(template, 7)
    (width,) = varints(packed_width)
    styles = [Style(*numbers) for numbers in struct.iter_unpack("6b", packed_styles)]
    require(width <= 64 and len(styles) <= 32, "a template is out of range")
    nan_word, nodata_word, zero_word = fields(words, 3)
    gaps = packed_gaps.split(b"\0")[-2::-1]  # the next one is at the end
    literals = packed_literals.split(b"\0")[-2::-1]
    gap = b""
    texts = []
    for value, is_new, code in zip(values.tolist(), runs(new_gaps, len(values)), runs(codes, len(values))):
        if is_new:
            gap = gaps.pop()
        if code == LITERAL:
            token = literals.pop()
        else:
            if math.isnan(value):
                word = nan_word
            elif value == nodata:
                word = nodata_word
            else:
                word = b"" if value else zero_word
            token = word or printed(value, styles[code], mantissa_bits).encode()
        texts.append(gap + token.rjust(width))
    return texts


def encode(chunk: Chunk, record: bytes) -> Iterator[bytes]:
    """The text of some rows or columns."""
    require(chunk.samples.ndim == 2 and chunk.samples.size <= 2**20, "a chunk of text is out of range")
    columns = chunk.options.get("columns")
    tail, unexpected, *series_fields = fields(record, 8 if columns else 4)
    corrections = series_fields[::2]
    templates = series_fields[1::2]
    is_single = chunk.samples.dtype == np.float32
    nodata = float(chunk.options.get("nodata", "nan"))
    if is_single:
        nodata = float(np.float32(nodata))

    samples = chunk.samples.astype(np.float64)
    is_expected = samples != nodata if columns else np.ones(samples.shape, bool)
    cells = np.nonzero(is_expected ^ (runs(unexpected, samples.size) != 0).reshape(samples.shape))
    texts = []
    for series, name in enumerate("xy" if columns else ""):
        axis = chunk.axes.lower().index(name)
        first, step = map(float, chunk.options[name])
        predicted = first + step * (chunk.corner[axis] + np.arange(samples.shape[axis]))
        texts.append(series_texts(corrected(predicted, corrections[series])[cells[axis]], templates[series]))
    mantissa_bits = 24 if is_single and not corrections[-1] else 53
    texts.append(series_texts(corrected(samples[cells], corrections[-1]), templates[-1], nodata, mantissa_bits))

    by_column = [texts[series] for series in np.argsort(columns or [0])]
    yield b"".join(text for cell in zip(*by_column) for text in cell)
    yield tail
