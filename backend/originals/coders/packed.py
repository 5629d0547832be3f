"""The usual coder: samples of a fixed size in C order, which then pass through filters.

Its options:
    type: NumPy's name with the byte order, such as ">i2". Complex samples are two of that type each.
    bits: If samples are packed closer, highest bit first. Each row then starts on a byte.
    padded: The axes, by number, on which a chunk at the array's edge has its whole length.
    filters: Lists of a name and its parameters, in the order in which they are applied. See `filters.FILTERS`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, unpack_fields
from ..chunks import PIECE, WHOLE_LIMIT, Chunk, Span
from ..file_map import Array, Fidelity
from . import Explained
from .filters import Findings, Reader, filter_for, joined
from .patches import PatchWriter, patched

FILTER_LIMIT = 16
STRAY_SHARE = 1 / 16  # of a chunk's samples may differ from the raster's, besides NaN


class PackedCoder:
    """See `Coder`. A record has each filter's hints, their tails, the padding's value, patches, and the last tail."""

    def __init__(self, array: Array) -> None:
        options = array.options
        self._array = array
        self._type = np.dtype(str(options["type"]))
        self._bits = int(options.get("bits", 0))
        self._padded = set(options.get("padded", ()))
        require(self._type.kind in "uif" and self._type.itemsize <= 8, "its type is unknown")
        require(0 <= self._bits <= 32 and (self._type.kind == "u" or not self._bits), "its bits are out of range")
        require(len(options.get("filters", ())) <= FILTER_LIMIT, "it has too many filters")
        self._filters = [filter_for(own) for own in options.get("filters", ())]

    def _stored_shape(self, chunk: Chunk) -> tuple[int, ...]:
        sides = (self._array.chunk[axis] if axis in self._padded else side for axis, side in enumerate(chunk.shape))
        return (*sides, 2) if chunk.planes.dtype.kind == "c" else tuple(sides)

    def _converted(self, samples: np.ndarray) -> np.ndarray:
        if samples.dtype.kind == "c":
            samples = np.stack([samples.real, samples.imag], -1)
        if self._bits:
            samples = samples.clip(0, min((1 << self._bits) - 1, np.iinfo(samples.dtype).max))
        elif self._type.kind != "f" and samples.dtype.itemsize > self._type.itemsize:
            samples = samples.clip(np.iinfo(self._type).min, np.iinfo(self._type).max)
        with np.errstate(all="ignore"):
            return samples.astype(self._type, "C")

    def _as_bytes(self, values: np.ndarray) -> bytes:
        if not self._bits:
            return values.tobytes()
        rows = values.reshape(math.prod(values.shape[: self._array.axes.lower().index("y") + 1]), -1)
        digits = rows.astype(self._type.newbyteorder(">"))[..., None].view(np.uint8)
        return np.packbits(np.unpackbits(digits, -1)[..., -self._bits :].reshape(len(rows), -1), -1).tobytes()

    def _is_padded(self, chunk: Chunk) -> bool:
        return self._stored_shape(chunk)[: len(chunk.shape)] != chunk.shape

    def _with_padding(self, chunk: Chunk, fill: bytes) -> np.ndarray:
        shape = self._stored_shape(chunk)
        require(math.prod(shape) * self._type.itemsize <= WHOLE_LIMIT, "a chunk is too large")
        values = np.full(shape, np.frombuffer(fill, self._type)[0] if fill else 0, self._type)
        values[tuple(map(slice, chunk.shape))] = self._converted(chunk.read())
        return values

    def _predicted(self, chunk: Chunk, fill: bytes) -> Iterator[bytes]:
        """The chunk's bytes before patches and filters."""
        if self._is_padded(chunk):
            yield self._as_bytes(self._with_padding(chunk, fill))
        else:
            yield from (self._as_bytes(self._converted(slab)) for slab in chunk.slabs())

    def _count_strays(self, chunk: Chunk, actual: bytes, differs: np.ndarray) -> int:
        """The samples within the array that are not the raster's. GDAL gives some NaN as nodata."""
        if self._type.kind == "f":
            differs = differs & ~np.isnan(np.frombuffer(actual, self._type))
        if self._is_padded(chunk) and not self._bits:
            differs = differs.reshape(self._stored_shape(chunk))[tuple(map(slice, chunk.shape))]
        return int(np.count_nonzero(differs))

    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """See `Coder`."""
        size = math.prod(self._stored_shape(chunk)) * self._type.itemsize
        room = 2 * max(size, math.prod(self._array.chunk) * self._type.itemsize) + PIECE
        findings = [Findings(room, fidelity == Fidelity.IDENTICAL) for _ in self._filters]
        pieces: Iterable[bytes] = stored.pieces()
        for own, found in zip(self._filters[::-1], findings[::-1]):
            pieces = own.decode(pieces, found)
        fill = b""
        if self._is_padded(chunk) and not self._bits:
            pieces = [whole := joined(pieces)]
            fill = whole[size - self._type.itemsize : size]
            fill = fill if any(fill) else b""
        plain = Reader(pieces)
        unit = np.dtype(f"u{1 if self._bits else self._type.itemsize}")
        patches = PatchWriter()
        strays = 0
        for expected in self._predicted(chunk, fill):
            actual = plain.read(len(expected))
            if actual == expected:
                patches.skip(len(actual))
                continue
            if len(actual) < len(expected) or (self._bits and fidelity == Fidelity.LOSSY):
                return None
            differs = np.frombuffer(actual, unit) != np.frombuffer(expected, unit)
            strays += self._count_strays(chunk, actual, differs)
            if strays > STRAY_SHARE * math.prod(chunk.shape):
                return None
            patches.add(np.frombuffer(actual, unit), differs)
        tail = joined(plain.rest(), min(room, WHOLE_LIMIT))
        fields = [*(own.hints for own in findings), *(own.tail for own in findings), fill, patches.result(), tail]
        return Explained(pack_fields(fields), all(own.is_identical for own in findings))

    def encode(self, chunk: Chunk, record: bytes) -> Iterable[bytes]:
        """See `Coder`."""
        count = len(self._filters)
        *fields, fill, patches, tail = unpack_fields(record, 2 * count + 3)
        pieces: Iterable[bytes] = chain(patched(self._predicted(chunk, fill), patches), [tail] if tail else [])
        for own, hints, own_tail in zip(self._filters, fields, fields[count:]):
            pieces = chain(own.encode(pieces, hints), [own_tail] if own_tail else [])
        return pieces
