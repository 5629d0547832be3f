"""Puts a TIFF's new chunks where the old ones were. Its remainder never moves, since unknown tags may point into it."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...definitions.errors import OutputError
from .chunks import PIECE
from .parts import Kept, Parts
from .tiff_directories import SIZES, Entry, TiffReader

LONG, LONG8 = 4, 16  # types


def _repeat_tail(file: BinaryIO, start: int, end: int) -> None:
    """Programs look for a trailer at the end of the file."""
    for offset in range(start, end, PIECE):
        file.seek(offset)
        piece = file.read(min(PIECE, end - offset))
        file.seek(0, 2)
        file.write(piece)


def _place_chunks(parts: Parts, file: BinaryIO) -> np.ndarray:
    """Returns their arrays, numbers, offsets and lengths. Those that do not fit their extent go to the end."""
    placed = []
    overflowing = []
    extent = range(0)
    position = 0
    with tempfile.TemporaryFile(dir=Path(file.name).parent) as overflow:
        for part in parts.in_order:
            if isinstance(part, Kept):
                file.seek(part.offset)
                file.write(part.data)
                continue
            if part.extent != extent:
                extent = part.extent
                position = file.seek(part.extent.start)
            fits = position + part.length <= extent.stop or extent.stop == parts.size
            overflowing.append(not fits)
            placed.append((part.array, part.number, position if fits else overflow.tell(), part.length))
            (file if fits else overflow).writelines(part.pieces)
            position += part.length
        table = np.array(placed, np.int64).reshape(-1, 4)
        table[overflowing, 2] += file.seek(0, 2)
        overflow.seek(0)
        shutil.copyfileobj(overflow, file)
    return table


def _write_values(tiff: TiffReader, file: BinaryIO, entry: Entry, values: np.ndarray) -> None:
    """At the end of the file, in a wider type, if the entry's own is too narrow."""
    if int(values.max()).bit_length() > 8 * SIZES[entry.type]:
        if int(values.max()).bit_length() > 8 * tiff.pointer.size:
            raise OutputError("With the archive's samples, the TIFF would pass 4 GB. Decompress it as a GeoTIFF.")
        end = file.seek(0, 2)
        file.seek(entry.offset)
        file.write(tiff.entry.pack(entry.tag, LONG8 if tiff.is_big else LONG, entry.number, end + end % 2))
        entry = tiff.entry_at(entry.offset)
    file.seek(entry.place)
    file.write(values.astype(f"{tiff.order}u{SIZES[entry.type]}").tobytes())


def join_tiff(parts: Parts, file: BinaryIO) -> None:
    """Writes the file, and fills in the tables of offsets and lengths."""
    placed = _place_chunks(parts, file)

    def read(offset: int, length: int) -> bytes:
        file.seek(offset)
        return file.read(length)

    tiff = TiffReader(read)
    for number, array in enumerate(parts.file_map.arrays):
        _, numbers, offsets, lengths = placed[placed[:, 0] == number].T
        frame = 4 if ["cog"] in array.options.get("filters", ()) else 0
        for offset, own in zip(array.facts["tables"], (offsets + frame, lengths - 2 * frame)):
            values = tiff.numbers(entry := tiff.entry_at(offset))
            values[numbers] = own
            _write_values(tiff, file, entry, values)
        for offset, value in array.facts.get("changes", ()):
            entry = tiff.entry_at(offset)
            _write_values(tiff, file, entry, np.full(len(tiff.numbers(entry)), value))
    if "end" in parts.file_map.facts and file.seek(0, 2) > parts.size:
        _repeat_tail(file, max(parts.file_map.facts["end"], 0), parts.size)
