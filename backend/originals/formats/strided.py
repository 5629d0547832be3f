"""What the formats of plain arrays share: chunks for samples in C order, and places that tell arrays apart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...archive.header import require
from ..chunks import PIECE, ChunkGrid, whole_shape
from ..file_map import CHUNK_LIMIT, Array
from ..planes import Planes

Landmark = dict[str, int]  # by axis: a sample's band, row and column


def slab_shape(shape: Sequence[int], size: int, unit: Sequence[int] = ()) -> list[int]:
    """Of chunks of about PIECE bytes that are contiguous in C order, and no less than `unit`. A sample has `size`."""
    slab = list(unit) or [1] * len(shape)
    for axis in reversed(range(len(shape))):
        slab[axis] = max(min(shape[axis], PIECE // size), slab[axis])
        size *= shape[axis]
    return slab


def slab_runs(shape: Sequence[int], slab: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """For each chunk of such a shape: the samples before it, and those in it. Raises ValueError past CHUNK_LIMIT."""
    require(math.prod(-(-side // own) for side, own in zip(shape, slab)) <= CHUNK_LIMIT, "it has too many chunks")
    starts = np.zeros(1, np.int64)
    for side, own in zip(shape, slab):
        starts = np.add.outer(starts * side, np.arange(0, side, own)).ravel()
    return starts, np.diff(starts, append=math.prod(shape))


def numbered(offsets: np.ndarray, lengths: np.ndarray | int) -> np.ndarray:
    """`Found.chunks` for all chunks of an array."""
    return np.stack(np.broadcast_arrays(np.arange(len(offsets)), offsets, lengths), 1)


def as_bits(values: np.ndarray) -> np.ndarray:
    """For comparisons in which NaN equals itself."""
    return values.view(f"{'u' if values.itemsize <= 8 else 'V'}{values.itemsize}")


def landmarks(planes: Planes, axes: str = "yxb") -> list[Landmark]:
    """The first and the last sample that differ from their band's first; none if every band is constant.

    Where most of a raster is empty, a wrong guess at its place in a file fits almost everywhere but here.
    """
    shape = whole_shape(axes, planes)
    grid = ChunkGrid(Array(axes, slab_shape(shape, planes.dtype.itemsize, [1, 1, shape[2]])), planes)
    background = as_bits(planes.read(range(shape[2]), slice(0, 1), slice(0, 1)).ravel())
    numbers = range(math.prod(grid.counts))
    found = []
    for step in (1, -1):
        for box in map(grid.box, numbers[::step]):
            differs = as_bits(np.ascontiguousarray(grid.read(box, planes))) != background
            if differs.any():
                place = np.unravel_index(range(differs.size)[::step][differs.ravel()[::step].argmax()], differs.shape)
                found.append({axis: own[index] for axis, own, index in zip(axes, box, place)})
                break
        else:
            break
    return found


def chunk_at(grid: ChunkGrid, landmark: Landmark) -> int:
    """The number of the chunk that has it. Its band counts from the array's first."""
    band = landmark["b"]
    places = []
    for axis, side, own in reversed(list(zip(grid.array.axes, grid.shape, grid.array.chunk))):
        place = landmark[axis.lower()]
        if axis in "bB":
            band, place = divmod(band, side)
        places.append((side - 1 - place if axis.isupper() else place) // own)
    return int(np.ravel_multi_index(places[::-1], grid.counts))


def packed_options(kind: str, filters: Sequence[list[Any]] = (), padded: Sequence[int] = ()) -> dict[str, Any]:
    """For the packed coder, without those that are empty. `kind` is NumPy's name for the samples' type."""
    stored = np.dtype(kind)
    if stored.kind == "c":
        kind = f"{stored.str[0]}f{stored.itemsize // 2}"
    options = {"type": "|u1" if stored.kind == "b" else kind, "filters": list(filters), "padded": list(padded)}
    return {name: value for name, value in options.items() if value}


def nan_swap(nan: bytes, nodata: float, kind: str) -> list[str]:
    """The filter for a file that has `nan` where GDAL gives `nodata`."""
    with np.errstate(over="ignore"):
        return ["swap", nan.hex(), np.array(nodata, kind).tobytes().hex()]
