"""The samples of one chunk of an array, and its bytes in a source."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..archive.header import require
from .file_map import Array
from .planes import HeldWindow, Planes

PIECE = 1 << 20  # bytes that are read at once
SLAB = 4 << 20  # bytes of samples, likewise
WHOLE_LIMIT = 512 << 20  # bytes of a chunk that has to be in memory as a whole
RANK_LIMIT = 32

Box = list[range]  # on each axis


class Span(NamedTuple):
    """Some bytes of a source."""

    read_at: Callable[[int, int], bytes]
    offset: int
    length: int

    def read(self) -> bytes:
        """Raises ValueError beyond WHOLE_LIMIT."""
        require(self.length <= WHOLE_LIMIT, "a chunk is too large")
        return self.read_at(self.offset, self.length)

    def pieces(self) -> Iterator[bytes]:
        """The same bytes, without a limit."""
        for start in range(0, self.length, PIECE):
            yield self.read_at(self.offset + start, min(PIECE, self.length - start))


def whole_shape(axes: str, planes: Planes) -> list[int]:
    """Of an array that has all of the planes."""
    sides = dict(zip("byx", planes.shape))
    return [sides[axis] for axis in axes.lower()]


class ChunkGrid:
    """An array on its planes. Raises ValueError if it does not fit them. Its `array` has no defaults left."""

    def __init__(self, array: Array, planes: Planes) -> None:
        self.planes = planes
        axes = array.axes.lower()
        require(len(axes) <= RANK_LIMIT and sorted(axes.replace("b", "")) == ["x", "y"], "its axes are wrong")
        self.shape = array.shape or whole_shape(axes, planes)
        require(len(self.shape) == len(array.chunk) == len(axes), "an array's shapes differ in rank")
        array = replace(array, shape=self.shape, chunk=[own or side for own, side in zip(array.chunk, self.shape)])
        self.array = array
        require(min(*self.shape, *array.chunk) > 0, "an array is empty")
        self._band_axes = [number for number, axis in enumerate(axes) if axis == "b"]
        self._rows, self._columns = axes.index("y"), axes.index("x")
        bands = math.prod(self.shape[axis] for axis in self._band_axes)
        sides = (self.shape[self._rows], self.shape[self._columns])
        require(sides == planes.shape[1:] and 0 <= array.band <= planes.shape[0] - bands, "an array does not fit")
        self.counts = [-(-side // own) for side, own in zip(self.shape, array.chunk)]
        self.chunk_bytes = math.prod(map(min, self.shape, array.chunk)) * planes.dtype.itemsize
        self._from_planes = np.argsort([*self._band_axes, self._rows, self._columns]).tolist()
        self._flips = tuple(slice(None, None, -1 if axis.isupper() else 1) for axis in array.axes)

    def shortened(self) -> Array:
        """The array without what follows from the planes."""
        array = self.array
        is_whole = array.axes.lower().count("b") <= 1 and self.shape == whole_shape(array.axes, self.planes)
        chunk = [0 if own == side else own for own, side in zip(array.chunk, self.shape)]
        return replace(array, shape=[] if is_whole else self.shape, chunk=chunk)

    def box(self, number: int) -> Box:
        """Of a chunk, cut at the array's edges."""
        box = []
        for side, own, count in zip(self.shape[::-1], self.array.chunk[::-1], self.counts[::-1]):
            number, place = divmod(number, count)
            box.append(range(place * own, min(place * own + own, side)))
        require(number == 0, "a chunk lies outside its array")
        return box[::-1]

    def _place(self, box: Box) -> tuple[list[int], slice, slice]:
        """The bands, rows and columns of the planes."""
        forwards = [
            range(side - own.stop, side - own.start) if axis.isupper() else own
            for axis, side, own in zip(self.array.axes, self.shape, box)
        ]
        bands = [0]
        for axis in self._band_axes:
            bands = [band * self.shape[axis] + place for band in bands for place in forwards[axis]]
        rows, columns = (slice(forwards[axis].start, forwards[axis].stop) for axis in (self._rows, self._columns))
        return [self.array.band + band for band in bands], rows, columns

    def read(self, box: Box, planes: Planes) -> np.ndarray:
        """The samples of a box, in the array's order of axes."""
        values = planes.read(*self._place(box))
        values = values.reshape(*(len(box[axis]) for axis in self._band_axes), *values.shape[1:])
        return values.transpose(self._from_planes)[self._flips]

    def chunks(self, numbers: Sequence[int]) -> list[Chunk]:
        """If they lie close together, their samples are read at once."""
        boxes = [self.box(number) for number in numbers]
        around = [range(min(own.start for own in axis), max(own.stop for own in axis)) for axis in zip(*boxes)]
        planes = self.planes
        size = math.prod(map(len, around)) * planes.dtype.itemsize
        if len(boxes) > 1 and size <= min(4 * len(boxes) * self.chunk_bytes, 4 * SLAB):
            planes = HeldWindow(planes, *self._place(around))
        return [Chunk(self, number, box, planes) for number, box in zip(numbers, boxes)]


class Chunk(NamedTuple):
    """Its samples have the raster's type and the array's order of axes, and end at the array's edges."""

    grid: ChunkGrid
    number: int
    box: Box
    planes: Planes

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its samples."""
        return tuple(map(len, self.box))

    def read(self) -> np.ndarray:
        """Its samples, which the caller must not change. Raises ValueError beyond WHOLE_LIMIT."""
        require(self.grid.chunk_bytes <= WHOLE_LIMIT, "a chunk is too large")
        return self.grid.read(self.box, self.planes)

    def slabs(self) -> Iterator[np.ndarray]:
        """The same in C order, in parts of about SLAB bytes. No part cuts a row or an axis after it."""
        if self.grid.chunk_bytes <= SLAB:
            yield self.read()
            return
        last = min(self.grid.array.axes.lower().index("y"), len(self.box) - 2)
        sizes = [math.prod(self.shape[axis + 1 :]) * self.planes.dtype.itemsize for axis in range(last + 1)]
        axis = next((axis for axis, size in enumerate(sizes) if size <= SLAB), last)
        require(sizes[axis] <= WHOLE_LIMIT, "a row is too large")
        step = max(SLAB // sizes[axis], 1)
        for outer in product(*self.box[:axis]):
            for start in range(0, len(self.box[axis]), step):
                box = [*(range(place, place + 1) for place in outer), self.box[axis][start : start + step]]
                yield self.grid.read([*box, *self.box[axis + 1 :]], self.planes)


def batches(chunks: np.ndarray, grids: Sequence[ChunkGrid]) -> Iterator[slice]:
    """Cuts a list of (array, number) into the tasks of threads. They do not depend on how many threads there are."""
    start = size = 0
    for place, array in enumerate(chunks[:, 0].tolist(), 1):
        size += grids[array].chunk_bytes + 4096
        if size >= PIECE or place == len(chunks):
            yield slice(start, place)
            start = place
            size = 0


def chunks_of(batch: np.ndarray, grids: Sequence[ChunkGrid]) -> list[Chunk]:
    """For rows of (array, number), in their order."""
    arrays = batch[:, 0].tolist()
    by_array = {array: iter(grids[array].chunks(batch[batch[:, 0] == array, 1].tolist())) for array in set(arrays)}
    return [next(by_array[array]) for array in arrays]
