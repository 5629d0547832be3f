"""Where a file's samples lie, and how they are encoded there. docs/specification/format-originals.md specifies it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from ..archive.header import require
from ..records import from_json, to_json

CHUNK_LIMIT = 1 << 22  # in one file
ARRAY_LIMIT = 1 << 16
LAYER_LIMIT = 256
FILE_MAP_LIMIT = 64 << 20  # bytes of JSON
MASKS = -1  # in place of a layer's number: the raster's masks, as 0 and 255


class Fidelity(IntEnum):
    """How much of a chunk has to come back."""

    LOSSY = 0  # all but its samples, which will have other values
    EQUIVALENT = 1  # its samples too, encoded anew
    IDENTICAL = 2  # its very bytes, if the coder can


@dataclass(frozen=True)
class Array:
    """Samples of a raster as one file has them: an array of any rank, cut into chunks that are numbered in C order.

    Attributes:
        axes: A letter for each axis: "y" for rows, "x" for columns, and "b" for those that together count the bands,
            in C order. A capital runs backwards.
        chunk: The shape of a chunk. A side of 0 is the array's.
        options: For the coder.
        shape: By default, all of the planes.
        raster: The dataset's name, in a file of several.
        layer: 0 for the raster itself, MASKS, or a layer's number from 1.
        band: The first one, from 0.
        facts: What the format needs to put new chunks in place.
    """

    axes: str
    chunk: list[int]
    options: dict[str, Any] = field(default_factory=dict)
    coder: str = "packed"
    shape: list[int] = field(default_factory=list)
    raster: str = ""
    layer: int = 0
    band: int = 0
    facts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Layer:
    """Planes that are predicted from others: an overview, or the overview of a mask.

    Attributes:
        parent: What it is resampled from, numbered like an array's layer.
        exponent: Floats are resampled as whole multiples of 2**exponent.
        is_corrected: The records hold what the prediction lacks. Otherwise the prediction stands for the layer.
    """

    width: int
    height: int
    method: str
    parent: int = 0
    raster: str = ""
    nodata: str | None = None
    has_alpha: bool = False
    exponent: int = 0
    is_corrected: bool = False


@dataclass(frozen=True)
class FileMap:
    """A file is its remainder, with extents of chunks in between.

    Attributes:
        extents: For each: the bytes of remainder before it, its bytes in the source, and its number of chunks.
        order: The chunks as they lie in the file, in sequences of (array, skip, step, count). A sequence starts `skip`
            after the chunk that follows the last one of its array.
        identical: The source's own bytes come back.
        facts: What the format needs to put the file together.
    """

    format: str = ""
    arrays: list[Array] = field(default_factory=list)
    extents: list[tuple[int, int, int]] = field(default_factory=list)
    order: list[tuple[int, int, int, int]] = field(default_factory=list)
    layers: list[Layer] = field(default_factory=list)
    identical: bool = False
    facts: dict[str, Any] = field(default_factory=dict)

    def to_bytes(self, size: int) -> bytes:
        """As JSON, for a source of `size` bytes; empty for a file that is all remainder.

        The plainest order is left out, and a last extent that ends with the file has the length 0.
        """
        if not self.format:
            return b""
        *extents, (gap, length, count) = self.extents
        is_last = sum(own[0] + own[1] for own in self.extents) == size
        is_plain = len(self.order) == 1 and self.order[0][:3] == (0, 0, 1)
        short = replace(
            self, extents=[*extents, (gap, 0 if is_last else length, count)], order=[] if is_plain else self.order
        )
        return json.dumps(to_json(short), separators=(",", ":")).encode()

    @staticmethod
    def from_bytes(data: bytes, size: int) -> FileMap:
        """For a source of `size` bytes. Raises ValueError."""
        file_map: FileMap = from_json(FileMap, json.loads(data), strict=True) if data else WHOLE
        count = sum(extent[2] for extent in file_map.extents)
        if file_map.extents and not file_map.extents[-1][1]:
            gap, _, last = file_map.extents[-1]
            length = size - sum(own[0] + own[1] for own in file_map.extents)
            file_map = replace(file_map, extents=[*file_map.extents[:-1], (gap, length, last)])
        if file_map.extents and not file_map.order:
            file_map = replace(file_map, order=[(0, 0, 1, count)])
        require(len(file_map.arrays) <= ARRAY_LIMIT and len(file_map.layers) <= LAYER_LIMIT, "it has too many arrays")
        require(all(gap >= 0 and length >= 0 < count for gap, length, count in file_map.extents), "an extent is empty")
        require(sum(gap + length for gap, length, _ in file_map.extents) <= size, "its extents end past the file")
        require(all(0 <= own[0] < len(file_map.arrays) and own[3] > 0 for own in file_map.order), "its order is wrong")
        require(count == sum(own[3] for own in file_map.order) <= CHUNK_LIMIT, "its chunks do not add up")
        return file_map

    def chunks(self) -> np.ndarray:
        """(chunks, 2): the array and the number of each, in the file's order."""
        following = [0] * len(self.arrays)
        sequences = [np.empty((0, 2), np.int64)]
        for array, skip, step, count in self.order:
            numbers = following[array] + skip + step * np.arange(count)
            following[array] = int(numbers[-1]) + 1
            sequences.append(np.stack([np.full(count, array), numbers], 1))
        return np.concatenate(sequences)


WHOLE = FileMap(identical=True)


def order_of(chunks: np.ndarray) -> list[tuple[int, int, int, int]]:
    """The inverse of `FileMap.chunks`."""
    sequences: list[list[int]] = []
    following: dict[int, int] = {}
    for array, number in chunks.tolist():
        skip = number - following.get(array, 0)
        following[array] = number + 1
        last = sequences[-1] if sequences else [-1]
        if last[0] == array and (last[3] == 1 or last[2] == skip + 1):
            last[2] = skip + 1
            last[3] += 1
        else:
            sequences.append([array, skip, 1, 1])
    return [(array, skip, step, count) for array, skip, step, count in sequences]


def extents_of(offsets: np.ndarray, lengths: np.ndarray) -> list[tuple[int, int, int]]:
    """Joins chunks that follow each other without a gap. They are in the file's order."""
    if not len(offsets):
        return []
    ends = offsets + lengths
    gaps = offsets - np.concatenate([[0], ends[:-1]])
    firsts = np.union1d([0], np.flatnonzero(gaps))
    counts = np.diff(firsts, append=len(offsets))
    return list(zip(gaps[firsts].tolist(), np.add.reduceat(lengths, firsts).tolist(), counts.tolist()))
