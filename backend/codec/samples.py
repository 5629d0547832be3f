"""Samples that are kept bit for bit at listed places: nodata, fill, NaN, infinities and corrections."""

from __future__ import annotations

import numpy as np

from ...definitions.errors import ArchiveError
from ..entropy.adaptive import AdaptiveIntCoder, LabelMapCoder
from ..entropy.ans import Stream
from ..raster.block import NODATA_TOLERANCE, is_nodata
from .grids import TrueGrid, code_grid, find_grid

_NONE, _ALL, _AS_BEFORE, _LISTED, _ENLARGED = range(5)


def bit_patterns(values: np.ndarray) -> np.ndarray:
    """A view as unsigned integers, which tells NaNs and the two zeros apart."""
    return values.view(f"u{values.itemsize}")


def code_values(stream: Stream, dtype: np.dtype, count: int, values: np.ndarray | None) -> np.ndarray:
    """Values of any type, as they are."""
    patterns = stream.raw(np.full(count, 8 * dtype.itemsize), None if values is None else bit_patterns(values))
    return patterns.astype(f"u{dtype.itemsize}").view(dtype)


def _code_enlarged(
    stream: Stream, shape: tuple[int, int], mask: np.ndarray | None, grid: TrueGrid | None
) -> np.ndarray:
    grid = code_grid(stream, shape, grid)
    return grid.enlarge(LabelMapCoder(grid.shape).code(stream, 1, None if mask is None else grid.reduce(mask))) > 0


def _smaller_grid(mask: np.ndarray) -> TrueGrid | None:
    """The mask's true grid, if it takes fewer bytes on that."""
    grid = find_grid(mask)
    if grid is None or any((own[1:-1] == 1).any() and own.max() > 8 for own in grid.runs):
        return None  # single lines beside long runs are those of a shape, not of an enlargement
    plain = Stream()
    enlarged = Stream()
    shape = mask.shape[0], mask.shape[1]
    LabelMapCoder(shape).code(plain, 1, mask)
    _code_enlarged(enlarged, shape, mask, grid)
    return grid if len(enlarged.finish()) < 0.9 * len(plain.finish()) else None


class Masks:
    """Boolean maps of one shape. Empty, full and repeated ones cost a few bits."""

    def __init__(self, stream: Stream, shape: tuple[int, int]) -> None:
        self._stream = stream
        self._shape = shape
        self._kinds = AdaptiveIntCoder()
        self._labels = LabelMapCoder(shape)
        self._last = np.zeros(shape, bool)

    def code(self, masks: np.ndarray | None, count: int) -> list[np.ndarray | None]:
        """Codes (count, height, width), and returns each map, or None where it is empty."""
        kinds = np.zeros(count, np.int64)
        last = self._last
        grids = {}
        for index, mask in enumerate(() if masks is None else masks):
            if not mask.any():
                kinds[index] = _NONE
            elif mask.all():
                kinds[index] = _ALL
            elif np.array_equal(mask, last):
                kinds[index] = _AS_BEFORE
            else:
                last = mask
                grids[index] = _smaller_grid(mask)
                kinds[index] = _ENLARGED if grids[index] else _LISTED
        result: list[np.ndarray | None] = []
        for index, kind in enumerate(self._kinds.many(self._stream, count, np.diff(kinds, prepend=0)).cumsum()):
            if not _NONE <= kind <= _ENLARGED:
                raise ArchiveError("a mask is of no known kind")
            wanted = None if masks is None else masks[index]
            if kind == _LISTED:
                self._last = self._labels.code(self._stream, 1, wanted) > 0
            elif kind == _ENLARGED:
                self._last = _code_enlarged(self._stream, self._shape, wanted, grids.get(index))
            if kind == _NONE:
                result.append(None)
            else:
                result.append(np.ones(self._shape, bool) if kind == _ALL else self._last)
        return result


class EscapeSamples:
    """For each plane, some places and the exact values at them."""

    def __init__(self, stream: Stream, like: np.ndarray, planes: np.ndarray | None, places: np.ndarray | None) -> None:
        """Writes `planes` at `places`, or reads. `like` has the tile's type, and its shape at full resolution."""
        shape = like.shape[1], like.shape[2]
        self.places = Masks(stream, shape).code(places, len(like))
        self._values: dict[int, np.ndarray] = {}
        counts = AdaptiveIntCoder()
        labels = LabelMapCoder(shape)
        table = np.empty(0, like.dtype)
        for index, where in enumerate(self.places):
            if where is None:
                continue
            values = None if planes is None else planes[index][where]
            distinct = None
            ranks = None
            count = 0
            if values is not None:
                distinct, ranks = np.unique(bit_patterns(values), return_inverse=True)
                count = 0 if np.array_equal(distinct, bit_patterns(table)) else len(distinct)
            # 0: the table of the plane before; −1: no table.
            count = counts.one(stream, -1 if count > 256 else count)
            if not -1 <= count <= 256 or (count == 0 and len(table) == 0):
                raise ArchiveError("a table of exact values is out of range")
            if count < 0:
                self._values[index] = code_values(stream, like.dtype, int(where.sum()), values)
                continue
            if count:
                table = code_values(stream, like.dtype, count, distinct)
            self._values[index] = table
            if len(table) > 1:
                spread = np.zeros(shape, np.uint8)
                spread[where] = 0 if ranks is None else ranks
                spread = labels.code(stream, (len(table) - 1).bit_length(), spread)
                self._values[index] = table.take(spread[where], mode="clip")

    def apply(self, planes: np.ndarray, level: int) -> None:
        """Put the values into `planes`, which hold every 2**level-th sample."""
        for index, where in enumerate(self.places):
            if where is not None:
                values = self._values[index]
                kept = where[:: 1 << level, :: 1 << level]
                if level and len(values) > 1:
                    spread = np.empty(where.shape, values.dtype)
                    spread[where] = values
                    values = spread[:: 1 << level, :: 1 << level][kept]
                planes[index][kept] = values


def avoid_markers(plane: np.ndarray, markers: list[float], unrounded: np.ndarray | None = None) -> None:
    """Move decoded samples off fill and nodata values, to the side that they came from if that is known."""
    for marker in markers:
        hit = is_nodata(plane, marker)
        if not hit.any():
            continue
        down = np.zeros(int(hit.sum()), bool) if unrounded is None else unrounded[hit] < marker
        if plane.dtype.kind == "f":
            gap = max(2 * NODATA_TOLERANCE * abs(marker), 2.0**-100)
            plane[hit] = np.where(down, marker - gap, marker + gap)
            continue
        below = marker
        above = marker
        limits = np.iinfo(plane.dtype)
        while below in markers:
            below -= 1
        while above in markers:
            above += 1
        if below < limits.min:
            below = above
        elif above > limits.max:
            above = below
        plane[hit] = np.where(down, plane.dtype.type(below), plane.dtype.type(above))
