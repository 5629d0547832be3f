"""Puts one stored file together again, from its remainder and the archive's samples."""

from __future__ import annotations

import errno
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..archive.blob import Blob
from ..archive.header import require
from ..archive.varints import unpack_varint
from ..parallel import Progress, ordered_map
from .chunks import PIECE, SLAB, WHOLE_LIMIT, ChunkGrid, batches, chunks_of
from .coders import Coder, coder_for
from .coders.filters import Reader
from .file_map import FILE_MAP_LIMIT, MASKS, FileMap
from .formats import format_named
from .layers import rebuild_layer
from .parts import Encoded, Kept, Parts, concatenate
from .planes import Planes, ScratchPlanes, View


class Joinery(NamedTuple):
    """What joining works with. Larger temporary files lie in `folder`."""

    folder: Path | None
    threads: int
    progress: Progress


def sha256_of(path: Path) -> bytes:
    """Of a file."""
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while piece := file.read(PIECE):
            digest.update(piece)
    return digest.digest()


def _record_reader(content: Reader) -> Callable[[], bytes]:
    """Past their end, records are empty."""

    def next_record() -> bytes:
        digits = content.read(1) or b"\0"
        while digits[-1] > 127 and len(digits) < 9:
            digits += content.read(1) or b"\xff"
        length = unpack_varint(digits, 0)[0]
        require(length <= 2 * WHOLE_LIMIT and len(record := content.read(length)) == length, "a record is cut short")
        return record

    return next_record


def _encode_batch(
    rows: np.ndarray, records: list[bytes], grids: list[ChunkGrid], folder: Path | None
) -> tuple[IO[bytes], list[int]]:
    """A temporary file with the chunks, and their lengths."""
    coders: dict[int, Coder] = {}
    spool = tempfile.SpooledTemporaryFile(2 * SLAB, dir=str(folder) if folder else None)  # noqa: SIM115
    lengths = []
    for array, chunk, record in zip(rows[:, 0].tolist(), chunks_of(rows, grids), records):
        coder = coders.get(array) or coders.setdefault(array, coder_for(grids[array].array))
        lengths.append(sum(spool.write(piece) for piece in coder.encode(chunk, record)))
    return spool, lengths


def _pieces(spool: IO[bytes], offset: int, length: int) -> Iterator[bytes]:
    spool.seek(offset)
    for start in range(0, length, PIECE):
        yield spool.read(min(PIECE, length - start))


class JoinedFile:
    """A stored file of version 3, of `size` bytes. Damage raises one of `MALFORMED`."""

    def __init__(self, blob: Blob, size: int) -> None:
        self.blob = blob
        self.size = size
        text, self._start = blob.field_at(0, FILE_MAP_LIMIT)
        self.file_map = FileMap.from_bytes(text, size)
        self._end = self._start + size - sum(length for _, length, _ in self.file_map.extents)

    @property
    def rasters(self) -> set[str]:
        """The names of the views that it needs."""
        return {own.raster for own in (*self.file_map.arrays, *self.file_map.layers)}  # type: ignore[attr-defined]

    def remainder(self) -> Iterator[Kept | tuple[range, int]]:
        """In the source's order: its pieces, and between them each extent with its number of chunks."""
        offset = 0
        position = self._start
        last = self.size - sum(gap + length for gap, length, _ in self.file_map.extents)
        for gap, length, count in (*self.file_map.extents, (last, 0, 0)):
            for piece in self.blob.pieces(position, position + gap):
                yield Kept(offset, piece)
                offset += len(piece)
            if count:
                yield range(offset, offset + length), count
            offset += length
            position += gap

    def _grids(
        self, views: Mapping[str, View], next_record: Callable[[], bytes], stack: ExitStack, joinery: Joinery
    ) -> list[ChunkGrid]:
        layers: list[Planes] = []

        def planes(raster: str, number: int) -> Planes:
            require(number >= MASKS, "a layer's number is out of range")
            if number > 0:
                return layers[number - 1]
            return views[raster].masks if number == MASKS else views[raster].samples

        for layer in self.file_map.layers:
            joinery.progress(0, "Making overviews")
            parent = planes(layer.raster, layer.parent)
            require(0 < layer.height <= parent.shape[1] and 0 < layer.width <= parent.shape[2], "a layer is too large")
            scratch = ScratchPlanes((parent.shape[0], layer.height, layer.width), parent.dtype, joinery.folder)
            rebuild_layer(layer, parent, next_record, stack.enter_context(closing(scratch)))
            layers.append(scratch)
        return [ChunkGrid(array, planes(array.raster, array.layer)) for array in self.file_map.arrays]

    def _parts(
        self, grids: list[ChunkGrid], next_record: Callable[[], bytes], joinery: Joinery
    ) -> Iterator[Kept | Encoded]:
        table = self.file_map.chunks()

        def encoded() -> Iterator[Encoded]:
            parts = list(batches(table, grids))
            tasks = ((table[part], [next_record() for _ in table[part]]) for part in parts)
            results = ordered_map(lambda task: _encode_batch(*task, grids, joinery.folder), tasks, joinery.threads)
            for part, (spool, lengths) in zip(parts, results):
                joinery.progress(part.stop / len(table), "Restoring files")
                with spool:
                    offset = 0
                    for (array, number), length in zip(table[part].tolist(), lengths):
                        yield Encoded(array, number, range(0), length, _pieces(spool, offset, length))
                        offset += length

        with closing(encoded()) as chunks:  # type: ignore[type-var]
            for part in self.remainder():
                if isinstance(part, Kept):
                    joinery.progress(part.offset / self.size, "Restoring files")
                    yield part
                else:
                    yield from (next(chunks)._replace(extent=part[0]) for _ in range(part[1]))

    def write(self, path: Path, views: Mapping[str, View], joinery: Joinery, has_holes: bool = False) -> list[str]:
        """Makes the file, with its source's time. Returns notes.

        If the samples have holes, the records do not fit them, and chunks are encoded without.
        """
        file_map = replace(self.file_map, identical=False) if has_holes else self.file_map
        next_record = _record_reader(Reader(self.blob.pieces(self._end, self.blob.size)))
        notes: list[str] = []
        with ExitStack() as stack, open(path, "x+b") as file:
            grids = self._grids(views, next_record, stack, joinery)
            file_map = replace(file_map, arrays=[grid.array for grid in grids])
            parts = stack.enter_context(closing(self._parts(grids, bytes if has_holes else next_record, joinery)))  # type: ignore[type-var]
            join = format_named(file_map.format).join if file_map.format else concatenate
            try:
                join(Parts(file_map, self.size, parts, notes), file)
            except OSError as error:
                require(error.errno != errno.EINVAL, "an offset lies outside any file")
                raise
        require(not file_map.identical or sha256_of(path) == self.blob.sha256, "its SHA-256 is not the source's")
        os.utime(path, ns=(self.blob.time, self.blob.time))
        return notes
