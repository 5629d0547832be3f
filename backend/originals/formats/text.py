"""Grids as text: Esri ASCII, GRASS ASCII, Surfer ASCII and XYZ."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...raster.datasets import open_dataset
from ...raster.text_grids import DRIVERS, survives_float32
from ..source_file import Found, SourceFile
from .format import Format

HEADER_LIMIT = 1 << 16  # bytes
_GRID_KEYS = (
    rb"ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value"  # Esri
    rb"|(?:north|south|east|west|rows|cols|null|type)[ \t]*:"  # GRASS
)
_GRID_START = re.compile(rb"\s*(?:" + _GRID_KEYS + rb")", re.I)
_GRID_LINE = re.compile(rb"^[ \t]*(?:" + _GRID_KEYS + rb")[ \t]*\S+[ \t]*$", re.I | re.M)
_GRID_HEADER = re.compile(rb"(?:\s*(?!nan\s|null\s+[^\s:]|-?inf\s)[a-z][^\r\n]*(?:\r\n?|\n))*", re.I)
_SURFER_HEADER = re.compile(rb"DSAA(?:\s+\S+){8}")
_POINT_LINE = re.compile(rb"(?:^|(?<=\r))[ \t]*(?:[-+.\d][-+.\deE]*[ \t,;]+){2}[-+.\dnN]", re.M)
_COLUMN_NAMES = (rb"x$|lon|east", rb"y$|lat|north", rb"z$|alt|height$")
_SEPARATORS = b" \t\r\n\v\f,;\x1a"  # with the end-of-file mark of DOS


class Header(NamedTuple):
    """What stands before the numbers.

    Attributes:
        axes: Of the samples; empty for XYZ.
        unread: Its text, as far as GDAL makes nothing of it.
    """

    length: int
    axes: str
    unread: bytes = b""


def _header(head: bytes) -> Header | None:
    if surfer := _SURFER_HEADER.match(head):
        return Header(surfer.end(), "Yx")
    if _GRID_START.match(head) and (grid := _GRID_HEADER.match(head)):
        return Header(grid.end(), "yx", _GRID_LINE.sub(b"", grid[0].replace(b"\r", b"\n")))
    if (point := _POINT_LINE.search(head)) and b"\0" not in head[: point.end()]:
        lines = head[: point.start()].splitlines()
        return Header(point.start(), "", b"".join(lines if not lines or lines[-1].startswith(b"/") else lines[:-1]))
    return None


def _columns(header: bytes) -> list[int]:
    """Of x, y and z: by their names if the header has all three, as GDAL does it."""
    names = re.findall(rb'[^\s,;"]+', b"".join(header.strip().splitlines()[-1:]))
    found = [[place for place, name in enumerate(names) if re.match(own, name, re.I)] for own in _COLUMN_NAMES]
    return [places[-1] for places in found] if all(found) else [0, 1, 2]


def _has_decimal_comma(lines: bytes) -> bool:
    return b"." not in lines and bool(re.search(rb"\d,\d", lines) and re.search(rb"\d[ \t;]+[-+\d]", lines))


def _is_read_wider(file: SourceFile) -> bool:
    """Whether GDAL by itself takes another type than `open_dataset` does."""
    import rasterio

    with open_dataset(str(file.path)) as fitting, rasterio.open(file.path) as usual:
        return fitting.driver in DRIVERS and fitting.dtypes != usual.dtypes


def _unread_in_rows(file: SourceFile, found: Found) -> Iterator[str]:
    from ..coders.text import TextCoder
    from ..text.templates import NULL_WORD
    from ..text.tokens import read_numbers

    coder = TextCoder(found.array)
    grid = file.grid(found.array)
    for number, offset, length in found.chunks.tolist():
        text = coder.take_apart(grid.chunks([number])[0], file.span(offset, length))
        numbers = read_numbers(text.tokens[-1])[1]
        words = set(text.tokens[-1].at(np.isnan(numbers)).joined(is_terminated=True).split(b"\0")[:-1])
        between = b"".join([text.tail, *(gaps.joined() for gaps in text.gaps)])
        if between.translate(None, _SEPARATORS) or not all(map(NULL_WORD.fullmatch, words)):
            yield "further columns or other text among its numbers"
        if grid.planes.dtype == np.float32 and not survives_float32(numbers).all():
            yield "the digits that Float32 does not hold"


class TextFormat(Format):
    """A chunk is some rows. The header, and whatever follows the last sample, are remainder."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        view = file.views.get("")
        return bool(view and len(view.profile.bands) == 1 and _header(file.read(0, HEADER_LIMIT)))

    def find(self, file: SourceFile) -> Iterable[Found]:
        """See `Format`."""
        from ..text.search import find_lines, find_rows

        head = file.read(0, HEADER_LIMIT)
        if (header := _header(head)) is None:
            return []
        if header.axes:
            return [find_rows(file, header.length, header.axes)]
        columns = _columns(head[: header.length])
        return [find_lines(file, header.length, columns, _has_decimal_comma(head[header.length :]))]

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """See `Format`."""
        header = _header(file.read(0, HEADER_LIMIT)) or Header(0, "")
        lacking = ["lines of its header"] if header.unread.strip() else []
        if header.axes == "yx" and _is_read_wider(file):
            lacking.append("the numbers that Float32 or Int32 changed")
        for offset, length in remainder:
            start = max(offset, header.length)
            if any(piece.strip(_SEPARATORS + b"\0") for piece in file.span(start, offset + length - start).pieces()):
                lacking.append("further columns or other text among its numbers")
        for found in self.find(file):
            lacking += _unread_in_rows(file, found)
        return list(dict.fromkeys(lacking))


FORMAT = TextFormat()
