"""JPEG 2000: JP2 files and bare codestreams. The first codestream's tile-parts are chunks, and all else is kept."""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import groupby
from typing import BinaryIO

import numpy as np

from ...archive.header import require
from ..chunks import Span
from ..file_map import Array
from ..jpeg2000 import markers
from ..jpeg2000.boxes import SIGNATURE, Box, boxes_in, grown
from ..jpeg2000.inventory import unheld
from ..jpeg2000.markers import Segment, TilePart
from ..jpeg2000.parameters import CODING_MARKERS, Image, coding_of
from ..parts import Parts, concatenate
from ..planes import Planes
from ..source_file import Found, SourceFile
from .format import Format

BOXES_WITH_OFFSETS = {b"ftbl", b"cidx", b"fidx", b"iptr", b"moov"}  # which new lengths would make wrong
ALPHA_OF_ONE_BIT = [8, 8, 8, 1]  # the precisions at which GDAL widens the last band
OPTIONS_LIMIT = 1 << 16  # bytes of the segments that the coder gets


def _codestream_box(file: SourceFile) -> Box:
    """Raises ValueError if its samples are not the image's, or if it cannot change its length."""
    boxes = list(boxes_in(file.span(0, file.size)))
    header = [own.kind for box in boxes if box.kind == b"jp2h" for own in boxes_in(box.content)]
    require(b"pclr" not in header and b"cmap" not in header, "it has a palette")
    require(not any(box.kind in BOXES_WITH_OFFSETS for box in boxes), "it has an index")
    codestreams = [box for box in boxes if box.kind == b"jp2c"]
    require(bool(codestreams), "it has no codestream")
    return codestreams[0]


def _has_wide_alpha(planes: Planes) -> bool:
    """Whether GDAL gives the fourth band's ones as 255."""
    _, height, width = planes.shape
    windows = ((top, left) for top in range(0, height, 1024) for left in range(0, width, 1024))
    for top, left in windows:
        alpha = planes.read([3], slice(top, min(top + 1024, height)), slice(left, min(left + 1024, width)))
        if alpha.any():
            return bool(alpha.max() == 255)
    return True


def _options(header: list[Segment], image: Image, planes: Planes) -> dict[str, str | int]:
    """For the coder. Raises ValueError if the planes cannot be the codestream's components."""
    require(
        planes.shape == (len(image.ranges), *image.area.shape) and planes.dtype.kind in "ui", "its SIZ does not fit"
    )
    limits = np.iinfo(planes.dtype)
    require(all(limits.min <= low and high <= limits.max for low, high in image.ranges), "its type does not fit")
    coding = markers.pack_segments(own for own in header if own.marker in (markers.SIZ, markers.POC, *CODING_MARKERS))
    require(len(coding) <= OPTIONS_LIMIT, "its main header is too long")
    options: dict[str, str | int] = {"header": coding.hex()}
    if image.precisions == ALPHA_OF_ONE_BIT and _has_wide_alpha(planes):
        options["widened"] = 3
    if any(own.marker == markers.COM and b"Kakadu" in own.content for own in header):
        options["ending"] = 1
    return options


def _extent(number: int, parts: list[TilePart]) -> tuple[int, int, int]:
    return number, parts[0].span.offset, sum(part.span.length for part in parts)


class Jpeg2000(Format):
    """See `Format`. The facts are the offsets of the codestream and of its box."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, len(SIGNATURE)).startswith((SIGNATURE, markers.START))

    def find(self, file: SourceFile) -> Iterator[Found]:
        """A chunk for each tile, if each has its parts together."""
        box = None if file.read(0, len(markers.START)) == markers.START else _codestream_box(file)
        codestream = box.content if box else file.span(0, file.size)
        header, rest = markers.main_header(codestream)
        image = Image(header[0])
        require(image.first_tile[:2] == image.area[:2], "GDAL misplaces tiles that do not start at the image's corner")
        coding_of(header, len(image.ranges))
        parts = list(markers.tile_parts(rest))
        require(markers.tile_part_lengths(header, parts) == header, "its TLM is wrong")
        require({part.tile for part in parts} == set(range(image.tile_count)), "its tiles do not add up")
        planes = file.planes("", 0)
        options = _options(header, image, planes)
        chunks = [_extent(tile, list(own)) for tile, own in groupby(parts, lambda part: part.tile)]
        shape = [planes.shape[0], *map(min, image.first_tile.shape, image.area.shape)]
        if len(chunks) > image.tile_count:
            chunks = [_extent(0, parts)]
            shape = list(planes.shape)
        file.facts["codestream"] = codestream.offset
        if box:
            file.facts["box"] = box.start
            file.facts["end"] = box.end
        yield Found(Array("byx", shape, options, coder="jpeg2000"), np.array(chunks, np.int64), is_indivisible=True)

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """Mends the length of the codestream's box, and TLM. Both lie before the first chunk."""
        concatenate(parts, file)
        if parts.file_map.identical:
            return

        def read_at(offset: int, length: int) -> bytes:
            file.seek(offset)
            return file.read(length)

        facts = parts.file_map.facts
        growth = file.seek(0, os.SEEK_END) - parts.size
        start = facts["codestream"]
        end = facts.get("end", parts.size)
        require(0 <= facts.get("box", 0) <= start < end <= parts.size, "its codestream lies outside the file")
        if "box" in facts:
            box_header = grown(read_at(facts["box"], 16), growth, is_last=end == parts.size)
            file.seek(facts["box"])
            file.write(box_header)
        header, rest = markers.main_header(Span(read_at, start, end + growth - start))
        if any(own.marker == markers.TLM for own in header):
            header = markers.tile_part_lengths(header, list(markers.tile_parts(rest)))
            file.seek(start + 2)
            file.write(markers.pack_segments(header))

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """See `Format`."""
        return list(dict.fromkeys(unheld(file.span(0, file.size))))


FORMAT = Jpeg2000()
