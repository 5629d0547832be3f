"""Finds where the rows of a text grid start, reading it piece by piece."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...archive.header import require
from ...raster.profile import Profile
from ..chunks import PIECE
from ..file_map import Array
from ..source_file import Found, SourceFile
from .points import Points, places_on, read_points
from .tokens import BLANKS, split

CHUNK_SAMPLES = 1 << 17
ORDERS = ("yx", "Yx", "yX", "YX", "xy", "xY", "Xy", "XY")


def _pieces(file: SourceFile, start: int, cuts: bytes) -> Iterator[tuple[int, bytes]]:
    """With their offsets. All but the last end with one of `cuts`; a PIECE without any ends the search."""
    while piece := file.read(start, PIECE):
        if start + len(piece) < file.size:
            piece = piece[: max(map(piece.rfind, cuts)) + 1]
        if not piece:
            return
        yield start, piece
        start += len(piece)


def _array(profile: Profile, axes: str, options: dict[str, Any]) -> Array:
    side = profile.width if axes[1] in "xX" else profile.height
    if (nodata := profile.bands[0].nodata) is not None:
        options = {**options, "nodata": nodata}
    return Array(axes, [max(CHUNK_SAMPLES // side, 1), side], options, coder="text")


def find_rows(file: SourceFile, start: int, axes: str) -> Found:
    """Of a grid that has a token for each sample from `start` on. Each chunk ends with a token."""
    profile = file.views[""].profile
    array = _array(profile, axes, {})
    step = array.chunk[0] * profile.width
    lasts = np.append(np.arange(step, profile.samples, step), profile.samples) - 1
    edges = [start]
    seen = 0
    for offset, piece in _pieces(file, start, BLANKS):
        ends = split(piece).ends
        edges += (offset + ends[lasts[(lasts >= seen) & (lasts < seen + len(ends))] - seen]).tolist()
        seen += len(ends)
        if seen >= profile.samples:
            break
    return Found(array, np.stack([np.arange(len(edges) - 1), edges[:-1], np.diff(edges)], 1).astype(np.int64))


def _line_array(profile: Profile, axes: str, options: dict[str, Any]) -> Array:
    """With the coordinates of the cells' centres, in the directions of `axes`."""
    left, across, _, top, _, down = profile.transform or (0, 1, 0, 0, 0, 1)
    for name, edge, step, side in (("x", left, across, profile.width), ("y", top, down, profile.height)):
        axis = [edge + step / 2, step] if name in axes else [edge + step * (side - 0.5), -step]
        options = {**options, name: axis}
    return _array(profile, axes, options)


def _cells(array: Array, points: Points) -> np.ndarray:
    """Their numbers in the array's C order."""
    outer, inner = (places_on(array.options[name], getattr(points, name)) for name in array.axes.lower())
    return outer * array.chunk[1] + inner


def find_lines(file: SourceFile, start: int, columns: list[int], has_decimal_comma: bool) -> Found:
    """Of an XYZ file whose lines begin at `start`. Raises ValueError."""
    profile = file.views[""].profile
    options = {"columns": columns, "comma": has_decimal_comma}
    array = None
    offsets: dict[int, int] = {}
    end = start
    for offset, piece in _pieces(file, start, b"\r\n"):
        points = read_points(piece, columns, has_decimal_comma)
        if not len(points.x):
            continue
        if array is None:
            arrays = [_line_array(profile, axes, options) for axes in ORDERS]
            array = arrays[int(np.argmax([np.count_nonzero(np.diff(_cells(own, points)) > 0) for own in arrays]))]
        numbers, firsts = np.unique(_cells(array, points) // (array.chunk[0] * array.chunk[1]), return_index=True)
        for number, line_start in zip(numbers.tolist(), points.line_starts[firsts].tolist()):
            offsets.setdefault(number, offset + line_start)
        require(len(offsets) <= max(profile.width, profile.height), "its lines lie outside its grid")
        end = offset + max(int(own.ends[-1]) for own in points.tokens)
    if array is None:
        raise ValueError("it has no points")
    chunks = np.array(sorted(offsets.items(), key=lambda pair: pair[1]), np.int64)
    return Found(array, np.column_stack([chunks, np.diff(chunks[:, 1], append=end)]))
