"""Samples as decimal numbers in a text. docs/specification/format-text-grib.md specifies it.

Its options:
    nodata: As text.
    columns: Only for lines of coordinates and a sample (XYZ): the columns of x, y and z, from 0.
    x, y: The first coordinate and the step of each, in the array's direction.
    comma: The comma is a decimal mark, and no separator.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, unpack_fields
from ...raster.text_grids import survives_float32
from ..chunks import Chunk, Span
from ..file_map import Array, Fidelity
from ..text.corrections import corrected, make_corrections
from ..text.points import places_on, read_points
from ..text.templates import TEXT_LIMIT, Composer, Series, is_near, make_template
from ..text.tokens import Tokens, read_numbers, split
from . import Explained
from .sequences import pack_runs, unpack_runs

SAMPLE_LIMIT = 1 << 20  # in a chunk
STRAY_SHARE = 1 / 2  # of a chunk's tokens may be other numbers than its samples
LITERAL_SHARE = 1 / 64  # up to this share, tokens with digits that Float32 lost are kept whole, and not corrected
TRIAL_TOKENS = 4099


class ChunkText(NamedTuple):
    """A chunk's text, taken apart.

    Attributes:
        tokens: Of the samples, or of x, y and the samples.
        gaps: Before each of these.
        cells: That have a token, counted in C order.
    """

    tokens: list[Tokens]
    gaps: list[Tokens]
    tail: bytes
    cells: np.ndarray


class TextCoder:
    """See `Coder`. A record has the tail, the missing cells, and corrections and a template for each series."""

    def __init__(self, array: Array) -> None:
        require(len(array.axes) == 2, "a text grid has two axes")
        self._options = array.options
        self._nodata = float(array.options.get("nodata", "nan"))
        self._columns = [int(column) for column in array.options.get("columns", ())]
        self._axes = [array.axes.lower().index(name) for name in "xy"] if self._columns else []
        self._order = np.argsort(self._columns).tolist() or [0]
        require(len(self._columns) in (0, 3), "its columns are wrong")

    def _samples(self, chunk: Chunk) -> Series:
        require(math.prod(chunk.shape) <= SAMPLE_LIMIT, "a chunk is too large")
        dtype = chunk.planes.dtype
        require(dtype.kind in "uif", "its samples are no real numbers")
        with np.errstate(all="ignore"):
            nodata = float(np.float32(self._nodata)) if dtype == np.float32 else self._nodata
            return Series(chunk.read().astype(np.float64).ravel(), dtype == np.float32, dtype.kind != "f", nodata)

    def _coordinates(self, chunk: Chunk, series: int) -> np.ndarray:
        """As predicted for the chunk's stretch of the axis x (0) or y (1)."""
        first, step = map(float, self._options["xy"[series]])
        with np.errstate(all="ignore"):
            return first + step * np.array(chunk.box[self._axes[series]], np.float64)

    def _expected_cells(self, samples: Series) -> np.ndarray:
        return samples.values != samples.nodata if self._columns else np.ones(len(samples.values), bool)

    def take_apart(self, chunk: Chunk, stored: Span) -> ChunkText:
        """Raises ValueError if the text does not have the chunk's cells."""
        require(stored.length <= TEXT_LIMIT and math.prod(chunk.shape) <= SAMPLE_LIMIT, "a chunk is too large")
        data = stored.read()
        require(b"\0" not in data, "it is no text")
        if self._columns:
            points = read_points(data, self._columns, bool(self._options.get("comma")))
            places = {
                axis: places_on(self._options[name], own) - chunk.box[axis].start
                for name, axis, own in zip("xy", self._axes, (points.x, points.y))
            }
            tokens = points.tokens
            cells = np.ravel_multi_index((places[0], places[1]), chunk.shape)
            require(len(cells) > 0 and bool((np.diff(cells) > 0).all()), "its lines are out of order")
        else:
            tokens = [read_numbers(split(data))[0]]
            cells = np.arange(math.prod(chunk.shape))
            require(len(tokens[0].starts) == len(cells), "it has other numbers than samples")
        ends = np.stack([tokens[series].ends for series in self._order], 1)
        starts = np.append(0, ends.ravel()[:-1]).reshape(ends.shape)
        gaps = [
            Tokens(own.text, starts[:, self._order.index(series)].copy(), own.starts)
            for series, own in enumerate(tokens)
        ]
        return ChunkText(tokens, gaps, data[ends[-1, -1] :], cells)

    def _explain_coordinates(self, chunk: Chunk, text: ChunkText, series: int) -> list[bytes]:
        predicted = self._coordinates(chunk, series)
        places = np.unravel_index(text.cells, chunk.shape)[self._axes[series]]
        examples = np.full(len(predicted), -1)
        examples[places] = np.arange(len(places))
        numbers = np.full(len(predicted), np.nan)
        numbers[examples >= 0] = read_numbers(text.tokens[series].at(examples[examples >= 0]), is_exact=True)[1]
        corrections = make_corrections(predicted, numbers)
        values = corrected(predicted, corrections)[places]
        return [corrections, make_template(text.gaps[series], text.tokens[series], Series(values))]

    def _lost_digits(self, tokens: Tokens, numbers: np.ndarray, samples: Series) -> bytes:
        """Corrections, where GDAL cannot be made to read wider than Float32."""
        trial = numbers[:: len(numbers) // TRIAL_TOKENS + 1]
        if not samples.is_single or np.mean(~survives_float32(trial)) <= LITERAL_SHARE:
            return b""
        exact = read_numbers(tokens, is_exact=True)[1]
        return make_corrections(samples.values, np.where(is_near(exact, samples.values), exact, np.nan))

    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """See `Coder`."""
        text = self.take_apart(chunk, stored)
        samples = self._samples(chunk)
        is_unexpected = self._expected_cells(samples)
        is_unexpected[text.cells] ^= True
        samples = samples._replace(values=samples.values[text.cells])
        numbers = read_numbers(text.tokens[-1])[1]
        if np.mean(np.isfinite(numbers) & ~is_near(numbers, samples.values)) > STRAY_SHARE:
            return None
        is_lossy = fidelity == Fidelity.LOSSY
        fields = [text.tail, pack_runs(is_unexpected)]
        for series in range(len(self._axes)):
            fields += self._explain_coordinates(chunk, text, series)
        corrections = b"" if is_lossy else self._lost_digits(text.tokens[-1], numbers, samples)
        template = make_template(text.gaps[-1], text.tokens[-1], _with_digits(samples, corrections), is_lossy)
        return Explained(pack_fields([*fields, corrections, template]), not is_lossy)

    def encode(self, chunk: Chunk, record: bytes) -> Iterable[bytes]:
        """See `Coder`."""
        tail, unexpected, *fields = unpack_fields(record, 4 + 2 * len(self._axes))
        corrections = fields[::2]
        templates = fields[1::2]
        samples = self._samples(chunk)
        cells = np.flatnonzero(self._expected_cells(samples) ^ (unpack_runs(unexpected, len(samples.values)) > 0))
        places = np.unravel_index(cells, chunk.shape)
        columns = [
            Series(corrected(self._coordinates(chunk, series), corrections[series])[places[axis]])
            for series, axis in enumerate(self._axes)
        ]
        columns.append(_with_digits(samples._replace(values=samples.values[cells]), corrections[-1]))
        composer = Composer()
        for series in self._order:
            composer.add(templates[series], columns[series])
        return [composer.result(), tail]


def _with_digits(samples: Series, corrections: bytes) -> Series:
    return samples._replace(values=corrected(samples.values, corrections), is_single=False) if corrections else samples
