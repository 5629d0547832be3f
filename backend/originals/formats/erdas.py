"""Erdas Imagine, whose blocks may be run lengths. Its spill files are left to `raw`."""

from __future__ import annotations

import array
import os
import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from ...archive.header import require
from ..file_map import CHUNK_LIMIT, Array
from ..parts import Kept, Parts, concatenate
from ..source_file import Found, SourceFile
from .format import Format
from .overviews import overviews_of
from .strided import numbered, packed_options

SIGNATURE = b"EHFA_HEADER_TAG\0"
ENTRY = struct.Struct("<I8xII4x64x32s")  # the next one, its first child, its data, and its type
LAYER = struct.Struct("<II2xHII")  # width, height, type of sample, and the width and height of a block
BLOCK = np.dtype([("file", "<u2"), ("offset", "<u4"), ("length", "<u4"), ("valid", "<u2"), ("runs", "<u2")])
TYPES = ("|u1", "|u1", "|u1", "|u1", "|i1", "<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16")
ENTRY_LIMIT = 1 << 17  # that are read of one file


class _Entry(NamedTuple):
    """A node of the file's tree, with the offsets of its first child and of its data."""

    child: int
    data: int


class _Tree:
    """Raises one of `MALFORMED`."""

    def __init__(self, file: SourceFile) -> None:
        self._file = file
        self._entries = 0

    def _number(self, offset: int) -> int:
        return int.from_bytes(self._file.read(offset, 4), "little")

    def _siblings(self, offset: int, kind: bytes) -> Iterator[_Entry]:
        while offset:
            self._entries += 1
            require(self._entries <= ENTRY_LIMIT, "it has too many entries")
            offset, child, data, name = ENTRY.unpack(self._file.read(offset, ENTRY.size))
            if name.partition(b"\0")[0] == kind:
                yield _Entry(child, data)

    def bands(self) -> list[_Entry]:
        """The root's layers."""
        root = self._number(self._number(len(SIGNATURE)) + 8)
        return list(self._siblings(self._number(root + 12), b"Eimg_Layer"))

    def overviews(self, band: _Entry) -> list[_Entry]:
        """Its smaller layers."""
        return list(self._siblings(band.child, b"Eimg_Layer_SubSample"))

    def arrays(self, layer: _Entry, band: int) -> Iterator[Found]:
        """One of a layer's plain blocks, and one of those that are run lengths."""
        width, height, kind, columns, rows = LAYER.unpack(self._file.read(layer.data, LAYER.size))
        padded = [axis for axis, rest in enumerate((height % rows, width % columns)) if rest]
        for state in self._siblings(layer.child, b"Edms_State"):
            count = self._number(state.data + 14)
            table = state.data + 22
            require(count <= CHUNK_LIMIT, "it has too many blocks")
            blocks = np.frombuffer(self._file.read(table, count * BLOCK.itemsize), BLOCK)
            chunks = numbered(blocks["offset"], blocks["length"])
            for has_runs in (False, True):
                options = packed_options(TYPES[kind], [["erdas", TYPES[kind], rows * columns]] * has_runs, padded)
                found = Array("yx", [rows, columns], options, shape=[height, width], band=band, facts={"table": table})
                if (is_own := (blocks["valid"] > 0) & (blocks["runs"] == has_runs)).any():
                    yield Found(found, chunks[is_own])


def _replace_blocks(parts: Parts, file: BinaryIO) -> None:
    """The remainder stays in place. Blocks fill the room of the old ones in order, and then go to the end."""
    file.truncate(parts.size)
    free: deque[range] = deque()
    extent = range(0)
    moved = array.array("q")
    for part in parts.in_order:
        if isinstance(part, Kept):
            file.seek(part.offset)
            file.write(part.data)
            continue
        if part.extent != extent:
            free.append(extent := part.extent)
        while len(free) > 1 and len(free[0]) < part.length:
            free.popleft()
        if len(free[0]) >= part.length:
            offset = file.seek(free[0].start)
            free[0] = free[0][part.length :]
        else:
            offset = file.seek(0, os.SEEK_END)
        file.writelines(part.pieces)
        table = parts.file_map.arrays[part.array].facts["table"]
        moved.extend((table + part.number * BLOCK.itemsize, offset, part.length))
    for entry, offset, length in zip(moved[::3], moved[1::3], moved[2::3]):
        require(0 <= entry <= parts.size - BLOCK.itemsize, "a table of blocks lies outside the file")
        require(offset + length < 1 << 31, "its new blocks do not fit into 2 GB")
        file.seek(entry + 2)
        file.write(struct.pack("<II", offset, length))


class Erdas(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """An .img, or the .rrd or .aux with a raster's overviews."""
        return "" in file.views and file.read(0, len(SIGNATURE)) == SIGNATURE

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        from ..layers import add_layer

        tree = _Tree(file)
        smaller: list[Found] = []
        for number, band in enumerate(tree.bands()):
            yield from tree.arrays(band, number)
            smaller += (found for overview in tree.overviews(band) for found in tree.arrays(overview, number))
        for planes in overviews_of(file, file.views[""]) if smaller else ():
            if arrays := [found for found in smaller if tuple(found.array.shape) == planes.shape[1:]]:
                layer = add_layer(file, "", planes)
                yield from (found._replace(array=replace(found.array, layer=layer)) for found in arrays)

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """See `Format`."""
        if parts.file_map.identical or not any("filters" in own.options for own in parts.file_map.arrays):
            concatenate(parts, file)
        else:
            _replace_blocks(parts, file)


FORMAT = Erdas()
