"""TIFF files: the strips or tiles of every page, mask and overview. All else stays at its offset."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ....definitions.errors import RasterError
from ....definitions.location import Location
from ...archive.blocks import MALFORMED
from ...archive.header import require
from ...raster.source import Source
from ..file_map import CHUNK_LIMIT, MASKS, Array, FileMap
from ..layers import add_layer
from ..parts import Parts
from ..planes import Planes, ShownPlanes, SourcePlanes
from ..source_file import Found, SourceFile
from ..tiff_directories import SIZES, STARTS, Directory, Entry, TiffReader
from ..tiff_placing import join_tiff
from .format import Format, is_blank

SUBFILE, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC = 254, 256, 257, 258, 259, 262
SAMPLES, STRIP_ROWS, PLANAR, PREDICTOR, TILE_WIDTH, TILE_HEIGHT, SAMPLE_FORMAT = 277, 278, 284, 317, 322, 323, 339
STRIP_TABLES = (273, 279)
TILE_TABLES = (324, 325)
JPEG_TABLES = 347
REDUCED, MASK = 1, 4  # bits of SUBFILE
JPEG, DEFLATE, PACKBITS = 7, 8, 32773
RGB = 2
YCBCR = 6
FILTERS = {5: "lzw", DEFLATE: "zlib", 32946: "zlib", 34925: "xz", 50000: "zstd"}  # by COMPRESSION
OPAQUE = {JPEG: "jpeg", 34887: "lerc", 50001: "webp"}
COG_FRAMES = b"BLOCK_LEADER=SIZE_AS_UINT4\nBLOCK_TRAILER=LAST_4_BYTES_REPEATED"
# What GDAL reads as structure, georeferencing or metadata, and an archive of version 1 or 2 therefore has.
READ_BY_GDAL = {
    *(254, 256, 257, 258, 259, 262, 266, 269, 270, 273, 277, 278, 279, 280, 281, 282, 283, 284, 296, 305, 306, 315),
    *(316, 317, 320, 322, 323, 324, 325, 330, 338, 339, 347, 530, 532, 700, 33432, 33550, 33922, 34264, 34735),
    *(34736, 34737, 42112, 42113, 50674, 50844),
}
ORIENTATION = 274


def _tables(directory: Directory) -> list[Entry]:
    """Of the chunks' offsets and lengths."""
    return [directory.entries[tag] for tag in (TILE_TABLES if TILE_WIDTH in directory.entries else STRIP_TABLES)]


def _chunks(tiff: TiffReader, directory: Directory, frame: int = 0) -> np.ndarray:
    """The number, offset and length of each that is there, with a frame of so many bytes on either side."""
    offsets, lengths = map(tiff.numbers, _tables(directory))
    chunks = np.stack([np.arange(len(offsets)), offsets - frame, lengths + 2 * frame], 1)
    return chunks[(offsets > 0) & (lengths > 0)]


def _sample_options(tiff: TiffReader, directory: Directory, samples: int, width: int) -> dict[str, Any]:
    """The packed coder's type, bits and filters, for chunks of `width` pixels of `samples`."""
    bits = tiff.value(directory, BITS, 1)
    kind = tiff.value(directory, SAMPLE_FORMAT, 1)
    method = tiff.value(directory, COMPRESSION, 1)
    predictor = tiff.value(directory, PREDICTOR, 1) if method in FILTERS else 1
    size = bits // 16 if kind in (5, 6) else bits // 8  # of a complex sample's part
    order = "" if size == 1 else ">" if predictor == 3 else tiff.order
    options: dict[str, Any] = {"type": f"{order}{'?uifuif'[kind]}{size}"}
    if kind == 1 and bits not in (8, 16, 32, 64):
        options = {"type": "u1" if bits < 8 else "<u2" if bits < 16 else "<u4", "bits": bits}
    filters: list[list[Any]] = []
    if predictor == 2:
        filters.append(["difference", f"{tiff.order}u{bits // 8}", samples, width])
    elif predictor == 3:
        filters.append(["float-difference", size, samples, width])
    if method == PACKBITS:
        filters.append(["packbits", -(-width * samples * bits // 8)])
    elif method != 1:
        filters.append(["zlib" if method in OPAQUE else FILTERS[method]])
    return {**options, "filters": filters} if filters else options


def _array(tiff: TiffReader, directory: Directory, frame: int) -> Array:
    height, width, bands = (tiff.value(directory, *tag) for tag in ((HEIGHT,), (WIDTH,), (SAMPLES, 1)))
    is_tiled = TILE_WIDTH in directory.entries
    rows = tiff.value(directory, TILE_HEIGHT) if is_tiled else min(tiff.value(directory, STRIP_ROWS, height), height)
    columns = tiff.value(directory, TILE_WIDTH, width)
    is_planar = bands == 1 or tiff.value(directory, PLANAR, 1) == 2
    options = _sample_options(tiff, directory, 1 if is_planar else bands, columns)
    if is_tiled:
        options["padded"] = [1, 2] if is_planar else [0, 1]
    if frame:
        options["filters"] = [*options.get("filters", ()), ["cog"]]
    facts: dict[str, Any] = {"tables": [entry.offset for entry in _tables(directory)]}
    if method := OPAQUE.get(tiff.value(directory, COMPRESSION, 1)):
        options["method"] = method
        changes = {COMPRESSION: DEFLATE, PREDICTOR: 1}
        changes |= {PHOTOMETRIC: RGB} if tiff.value(directory, PHOTOMETRIC, 1) == YCBCR else {}
        facts["changes"] = [
            [directory.entries[tag].offset, new] for tag, new in changes.items() if tag in directory.entries
        ]
    return Array(
        axes="byx" if is_planar else "yxb",
        chunk=[1, rows, columns] if is_planar else [rows, columns, bands],
        options=options,
        coder="opaque" if method else "packed",
        shape=[bands, height, width] if is_planar else [height, width, bands],
        facts=facts,
    )


def _raster_of(file: SourceFile, directory: Directory) -> str | None:
    """The view that is this very directory, if any."""
    for raster, view in file.views.items():
        if directory.page == Location(view.name).tiff_page:
            return raster
    return None


def _own_planes(file: SourceFile, directory: Directory, is_mask: bool) -> Planes:
    source = Source(f"GTIFF_DIR:off:{directory.offset}:{file.path}")
    planes = SourcePlanes(file.resources.enter_context(closing(source)))
    return ShownPlanes(planes) if is_mask else planes


def _placed(file: SourceFile, tiff: TiffReader, directory: Directory, array: Array) -> Array | None:
    """`array` on the raster's samples, on its masks, or on a new layer; None if it is another picture."""
    flags = tiff.value(directory, SUBFILE, 0)
    name = file.path.name.lower()
    is_mask = bool(flags & MASK) or name.endswith((".msk", ".msk.ovr"))
    if flags & REDUCED or name.endswith(".ovr"):
        return replace(array, layer=add_layer(file, array.raster, _own_planes(file, directory, is_mask), is_mask))
    if is_mask:
        return replace(array, layer=MASKS)
    return array if _raster_of(file, directory) is not None else None


def _overlaps(ranges: np.ndarray, structure: np.ndarray) -> np.ndarray:
    """For each (start, end): how many ranges of `structure` it overlaps."""
    started = np.searchsorted(structure[:, 0], ranges[:, 1])
    return started - np.searchsorted(np.sort(structure[:, 1]), ranges[:, 0], "right")


class Tiff(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, 4) in STARTS

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        tiff = TiffReader(file.read)
        directories = tiff.directories()
        structure = tiff.structure(directories)
        frame = 4 if COG_FRAMES in file.read(0, 256) else 0
        raster = next(iter(file.views))
        end = int(structure[:, 1].max())
        found = []
        for directory in directories:
            with suppress(*MALFORMED, RasterError):
                raster = raster if (own := _raster_of(file, directory)) is None else own
                chunks = _chunks(tiff, directory, frame)
                ranges = np.stack([chunks[:, 1], chunks[:, 1] + chunks[:, 2]], 1)
                end = max(end, int(ranges.max(initial=0)))
                tables = np.array([(entry.place, entry.place + entry.length) for entry in _tables(directory)])
                require(bool((_overlaps(tables, structure) == 1).all()), "its tables are shared")
                array = replace(_array(tiff, directory, frame), raster=raster)
                is_apart = _overlaps(ranges, structure) == 0
                is_indivisible = array.coder == "opaque"
                if (is_apart.all() or not is_indivisible) and (placed := _placed(file, tiff, directory, array)):
                    found.append(Found(placed, chunks[is_apart], is_indivisible))
        file.facts.update({"end": end} if end < file.size else {})
        yield from found

    def jpegs(self, file: SourceFile) -> list[tuple[int, int, bytes]]:
        """See `Format`."""
        tiff = TiffReader(file.read)
        found: list[tuple[int, int, bytes]] = []
        for directory in tiff.directories():
            with suppress(*MALFORMED):
                if tiff.value(directory, COMPRESSION, 1) == JPEG and len(found) < CHUNK_LIMIT:
                    entry = directory.entries.get(JPEG_TABLES)
                    tables = file.read(entry.place, min(entry.length, 1 << 16)) if entry else b""
                    found += [(offset, length, tables) for _, offset, length in _chunks(tiff, directory).tolist()]
        return sorted(found)

    def blanks(self, file: SourceFile, file_map: FileMap, chunks: np.ndarray) -> Iterator[tuple[int, int]]:
        """The chunks' offsets and lengths in their tables."""
        tiff = TiffReader(file.read)
        for number, array in enumerate(file_map.arrays):
            numbers = np.sort(chunks[chunks[:, 0] == number, 1])
            runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
            for entry in map(tiff.entry_at, array.facts["tables"]):
                size = SIZES[entry.type]
                yield from ((entry.place + int(run[0]) * size, len(run) * size) for run in runs)

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """See `Format`."""
        join_tiff(parts, file)

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """See `Format`."""
        tiff = TiffReader(file.read)
        directories = tiff.directories()
        tags = {
            tag
            for directory in directories
            for tag in directory.entries.keys() - READ_BY_GDAL
            if tag != ORIENTATION or tiff.value(directory, tag) != 1
        }
        lacks = [f"the TIFF tags {', '.join(map(str, sorted(tags)))}"] if tags else []
        known = tiff.structure(directories).tolist()
        if ghost := re.search(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n", file.read(0, 64)):
            known.append([ghost.start(), ghost.end() + int(ghost[1])])
        stray = sum(length for offset, length in _outside(remainder, known) if not is_blank(file, offset, length))
        return lacks + ([f"{stray:,} bytes that are neither tags nor the raster's samples"] if stray else [])


def _outside(ranges: list[tuple[int, int]], known: list[list[int]]) -> Iterator[tuple[int, int]]:
    """The parts of (offset, length) that no (start, end) of `known` covers."""
    known = sorted(known, reverse=True)
    covered = 0
    for offset, length in ranges:
        end = offset + length
        while (offset := max(offset, covered)) < end:
            stop = min(known[-1][0], end) if known else end
            if stop > offset:
                yield offset, stop - offset
            covered = max(covered, stop, known.pop()[1] if stop < end else 0)


FORMAT = Tiff()
