"""Searches a file for planes that lie in it uncompressed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ..chunks import PIECE, ChunkGrid, whole_shape
from ..file_map import CHUNK_LIMIT, Array
from ..planes import Planes
from ..source_file import Found, SourceFile
from .strided import Landmark, as_bits, chunk_at, nan_swap, numbered, packed_options, slab_runs, slab_shape

NEEDLE = 1024  # samples that are searched for
MATCH_LIMIT = 32  # places at which one needle is tried
UNIT_LIMIT = 64 << 20  # bytes of a line or a block
GAP_LIMIT = 4096  # bytes between lines that share a chunk
PASS_LIMIT = 48  # times the file's size may be searched and compared, and SPARE_WORK more
SPARE_WORK = 64 << 20  # bytes
READ_WORK = 1 << 14  # what a read counts as, besides its bytes


class Arrangement(NamedTuple):
    """A guess at the order of the samples. They lie in *units*, lines or blocks, at even distances.

    Attributes:
        axes: As an array's.
        unit: Its shape, with 0 for the whole of an axis.
        is_blocked: Units have that shape at the edges too.
    """

    axes: str
    unit: tuple[int, ...]
    type: str
    is_blocked: bool = False


class Target(NamedTuple):
    """Planes to search for.

    Attributes:
        nodata: What GDAL may give for a file's NaN.
    """

    planes: Planes
    landmarks: Sequence[Landmark]
    nodata: float | None


@dataclass
class _Units:
    """A target in one arrangement. `nan` is what the file was last seen to have for nodata, if that was NaN."""

    target: Target
    arrangement: Arrangement
    nan: bytes = b""

    def __post_init__(self) -> None:
        axes, unit, kind, _ = self.arrangement
        planes = self.target.planes
        self.shape = whole_shape(axes, planes)
        self.unit = [own or side for own, side in zip(unit, self.shape)]
        self.grid = ChunkGrid(Array(axes, self.unit), planes)
        self.type = np.dtype(kind)
        self.parts = 2 if planes.dtype.kind == "c" else 1
        self.sample_bytes = self.type.itemsize * self.parts
        self.length = math.prod(self.unit) * self.sample_bytes
        self.count = math.prod(self.grid.counts)

    def stored(self, samples: np.ndarray) -> np.ndarray:
        """In the file's type, with an axis for the parts of a sample."""
        parts = np.stack([samples.real, samples.imag], -1) if self.parts == 2 else samples[..., None]
        with np.errstate(all="ignore"):
            return parts.astype(self.type, "C")

    def is_nodata(self, values: np.ndarray) -> np.ndarray:
        """Where the file may have NaN instead."""
        if self.target.nodata is None or self.type.kind != "f":
            return np.zeros(values.shape, bool)
        with np.errstate(over="ignore"):
            return np.asarray(values == self.type.type(self.target.nodata))

    def needle(self, number: int) -> tuple[int, bytes]:
        """The most varied run of a unit's samples that is free of padding and nodata, after its offset in the unit."""
        values = self.stored(self.grid.read(self.grid.box(number), self.target.planes))
        padding = [(0, whole - own) for whole, own in zip([*self.unit, self.parts], values.shape)]
        is_known = np.pad(~self.is_nodata(values) | self.is_nodata(values).all(), padding).ravel()
        bits = np.pad(as_bits(values), padding).ravel()
        edges = np.flatnonzero(np.diff(is_known, prepend=False, append=False)).reshape(-1, 2)
        changes = np.concatenate([[0], np.cumsum(bits[1:] != bits[:-1])])
        scores = changes[edges[:, 1] - 1] - changes[edges[:, 0]] + np.diff(edges)[:, 0] / (len(bits) + 1)
        start, stop = edges[scores.argmax()].tolist()
        count = min(stop - start, NEEDLE)
        start += int((changes[start + count - 1 : stop] - changes[start : stop - count + 1]).argmax())
        return start * self.type.itemsize, bits[start : start + count].tobytes()

    def agree(self, samples: np.ndarray, data: bytes, stride: int) -> bool:
        """Whether `data`, which is units at this distance, has those samples."""
        expected = self.stored(samples)
        count = (len(data) - self.length) // stride + 1
        units = np.ndarray((count, self.length), np.uint8, data, strides=(stride, 1))
        shape = (*self.unit, self.parts) if self.arrangement.is_blocked else expected.shape
        actual = np.ascontiguousarray(units).view(self.type).reshape(shape)[tuple(map(slice, expected.shape))]
        differs = as_bits(actual) != as_bits(expected)
        if not differs.any():
            return True
        if not (self.is_nodata(expected[differs]) & np.isnan(actual[differs])).all():
            return False
        self.nan = actual[differs][:1].tobytes()
        return True


class Search:
    """Raises ValueError once it has done more work than PASS_LIMIT allows.

    Attributes:
        free: The bytes of the file that nothing was found in yet.
    """

    def __init__(self, file: SourceFile) -> None:
        self.free = file.size
        self._file = file
        self._work_left = PASS_LIMIT * file.size + SPARE_WORK
        self._taken: list[range] = []
        self._resume = 0  # the end of what was found last

    def spend(self, work: int) -> None:
        """Counts that many bytes as read."""
        self._work_left -= work + READ_WORK
        require(self._work_left > 0, "its samples are not found")

    def _matches(self, needle: tuple[int, bytes], first: int, last: int) -> Iterator[int]:
        """The offsets from `first` to `last` at which a unit would have its needle in place."""
        inset, pattern = needle
        step = max(len(pattern), READ_WORK)
        while first <= last:
            data = self._file.read(first + inset, min(step, last + 1 - first) + len(pattern) - 1)
            self.spend(len(data))
            place = -1
            while (place := data.find(pattern, place + 1)) >= 0:
                yield first + place
            first += step
            step = min(2 * step, PIECE)

    def _placements(self, units: _Units, anchors: list[int]) -> Iterator[tuple[int, int]]:
        """Guesses at the first unit's offset and at the distance of units, the likeliest first."""
        first, last = anchors[0], anchors[-1]
        length = units.length
        size = self._file.size
        needle = units.needle(first)
        last_needle = None
        start = self._resume if self._resume + units.count * length <= size else 0
        for low, high in ((start, size - units.count * length), (0, start - 1)):
            for offset in islice(self._matches(needle, low + first * length, high + first * length), MATCH_LIMIT):
                # Rows may be aligned to four bytes. With one anchor, only the file's end tells.
                strides = [length, -(-length // 4) * 4]
                strides.sort(key=lambda own: offset + (units.count - first) * own != size)
                yield from ((offset - first * stride, stride) for stride in dict.fromkeys(strides))
                if last == first:
                    continue
                widest = min((size - offset - length) // (units.count - 1 - first), offset // first if first else size)
                last_needle = last_needle or units.needle(last)
                apart = last - first
                others = self._matches(last_needle, offset + apart * (length + 1), offset + apart * widest)
                distances = (divmod(other - offset, apart) for other in islice(others, NEEDLE))
                for stride in islice((stride for stride, rest in distances if not rest), MATCH_LIMIT):
                    yield offset - first * stride, stride

    def _holds(self, units: _Units, grid: ChunkGrid, chunks: np.ndarray, stride: int) -> bool:
        """Whether the file has exactly the samples of these rows of `Found.chunks`."""
        step = max(PIECE // grid.chunk_bytes, 1)
        for start in range(0, len(chunks), step):
            batch = chunks[start : start + step]
            for chunk, (_, offset, length) in zip(grid.chunks(batch[:, 0].tolist()), batch.tolist()):
                self.spend(length - READ_WORK)
                if not units.agree(chunk.read(), self._file.read(offset, length), stride):
                    return False
        return True

    def _tested(self, units: _Units, anchors: list[int], base: int, stride: int) -> Found | None:
        """The array, if every sample is where this placement has it."""
        extent = range(base, base + (units.count - 1) * stride + units.length)
        gap = stride - units.length
        is_dense = gap <= min(units.length, GAP_LIMIT)
        overlaps = is_dense and any(own.start < extent.stop and base < own.stop for own in self._taken)
        if base < 0 or extent.stop > self._file.size or overlaps:
            return None
        for number in dict.fromkeys([*anchors, units.count // 2, 0, units.count - 1]):
            self.spend(0)
            if not self._holds(units, units.grid, np.array([[number, base + number * stride, units.length]]), stride):
                return None
        axes, _, kind, is_blocked = units.arrangement
        if is_dense and not is_blocked:
            shape = slab_shape(units.shape, units.sample_bytes, units.unit)
            starts, counts = (own // math.prod(units.unit) for own in slab_runs(units.shape, shape))
            chunks = numbered(base + starts * stride, counts * stride - gap)
            filters: list[list[int | str]] = [["gaps", units.length, gap]] if gap else []
        else:
            require(units.count <= CHUNK_LIMIT, "it has too many chunks")
            shape = units.unit
            chunks = numbered(base + np.arange(units.count) * stride, units.length)
            filters = []
        array = Array(axes, shape)
        if not self._holds(units, ChunkGrid(array, units.target.planes), chunks, stride):
            return None
        if units.nan and units.target.nodata is not None:
            filters.insert(0, [*nan_swap(units.nan, units.target.nodata, kind)])
        self.free -= units.count * units.length
        self._taken += [extent] if is_dense else []
        self._resume = extent.stop
        padded = [axis for axis, (side, own) in enumerate(zip(units.shape, shape)) if is_blocked and side % own]
        return Found(replace(array, options=packed_options(kind, filters, padded)), chunks)

    def find(self, target: Target, arrangement: Arrangement) -> Found | None:
        """The target's samples, as an array from band 0 of no raster in particular."""
        units = _Units(target, arrangement)
        if units.count * units.length > self.free or units.length > UNIT_LIMIT:
            return None
        self.spend(units.length)
        anchors = sorted(chunk_at(units.grid, landmark) for landmark in target.landmarks) or [0]
        for base, stride in self._placements(units, anchors):
            if found := self._tested(units, anchors, base, stride):
                return found
        return None
