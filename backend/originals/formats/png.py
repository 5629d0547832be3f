"""PNG files. The run of IDAT chunks is the one chunk of samples."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np

from ...archive.header import require
from ..coders.predictors import PAETH
from ..file_map import Array
from ..source_file import Found, SourceFile
from .format import Format, is_blank

SIGNATURE = b"\x89PNG\r\n\x1a\n"
CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
PALETTE = 3
PNG_CHUNK_LIMIT = 1 << 22
READ_BY_GDAL = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"}


def _chunks(file: SourceFile) -> Iterator[tuple[bytes, int, int]]:
    """The name, the offset and the end of each, up to IEND."""
    offset = len(SIGNATURE)
    for _ in range(PNG_CHUNK_LIMIT):
        length, name = struct.unpack(">I4s", file.read(offset, 8))
        yield name, offset, offset + 12 + length
        offset += 12 + length
        if name == b"IEND" or offset >= file.size:
            return
    raise ValueError("it has too many chunks")


class Png(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, 8) == SIGNATURE

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        width, height, depth, colour, _, _, is_interlaced = struct.unpack(">IIBBBBB", file.read(16, 13))
        require(depth in (8, 16) or (depth in (1, 2, 4) and not is_interlaced), "its depth is not taken apart")
        places = [(offset, end) for name, offset, end in _chunks(file) if name == b"IDAT"]
        shape = [height, width, CHANNELS[colour]]
        usual = 0 if colour == PALETTE or depth < 8 else PAETH
        rows = ["png", max(shape[2] * depth // 8, 1), -(-width * shape[2] * depth // 8), usual]
        options = {
            "type": ">u2" if depth == 16 else "u1",
            **({"bits": depth} if depth < 8 else {}),
            "filters": [[*rows, height] if is_interlaced else rows, ["zlib"], ["idat"]],
        }
        yield Found(
            Array("yxb", shape, options, shape=shape), np.array([[0, places[0][0], places[-1][1] - places[0][0]]])
        )

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """See `Format`."""
        chunks = list(_chunks(file))
        names = sorted({name.decode("latin-1") for name, _, _ in chunks if name not in READ_BY_GDAL})
        lacks = [f"the PNG's chunks {', '.join(names)}"] if names else []
        end = chunks[-1][2]
        if not is_blank(file, end, file.size - end):
            lacks.append(f"{file.size - end:,} bytes after the PNG's end")
        return lacks if remainder != [(0, file.size)] else [*lacks, "samples that GDAL reads otherwise"]


FORMAT = Png()
