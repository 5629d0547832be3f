"""What a JPEG 2000 file has beyond GDAL's view of it: samples, georeferencing, and XML as metadata."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ...archive.blocks import MALFORMED
from ..chunks import Span
from . import markers
from .boxes import Box, boxes_in
from .markers import Segment, TilePart
from .parameters import CODING_MARKERS, Image, coding_of

STRUCTURAL_BOXES = {b"jP  ", b"ftyp", b"rreq", b"ihdr", b"bpcc", b"cdef", b"pclr", b"cmap", b"resc", b"resd"}
STRUCTURAL_MARKERS = {markers.SIZ, markers.POC, markers.TLM, markers.PLT, *CODING_MARKERS}
GEOREFERENCING = {bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), bytes.fromhex("96a9f1f1dc98402da7aed68e34451809")}
XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
GML_LABEL = b"lbl gml.data"
ENCODER_NOTE = re.compile(
    rb"\0\x01(Kakadu-v[\w.]+|Creator: JasPer Version [\w.]+"
    rb"|Created by OpenJPEG version [\w.]+( LOSS\w+ settings used)?"
    rb"|Kdu-Layer-Info: [^\n]{,80}\n[-+\d.,e\s]*)"
)
DEPTH_LIMIT = 4  # of boxes in boxes
TEXT_LIMIT = 64 << 20  # bytes


def unheld(file: Span) -> Iterator[str]:
    """In words, with repetitions."""
    try:
        if file.read_at(0, len(markers.START)) == markers.START:
            yield from _in_codestream(file)
        else:
            yield from _in_boxes(file, depth=0, is_gml=False)
    except MALFORMED as error:
        yield f"a part that cannot be checked ({error})"


def _stray(span: Span, place: str) -> Iterator[str]:
    if any(piece.strip(b"\0") for piece in span.pieces()):
        yield f"{span.length:,} bytes {place}"


def _after(span: Span, offset: int) -> Span:
    return Span(span.read_at, offset, span.offset + span.length - offset)


def _is_text(span: Span) -> bool:
    """Whether GDAL's string has all of it."""
    if span.length > TEXT_LIMIT:
        return False
    data = span.read().rstrip(b"\0")
    return b"\0" not in data and data.decode(errors="ignore").encode() == data


def _is_held(box: Box, depth: int, is_gml: bool) -> bool:
    start = box.content.read_at(box.content.offset, min(box.content.length, 16))
    if box.kind == b"uuid":
        return start in GEOREFERENCING or (start == XMP and _is_text(_after(box.content, box.content.offset + 16)))
    if box.kind == b"colr":
        return start[:1] == b"\1" and len(start) == 7  # a colour space by its number, and no ICC profile
    if box.kind in (b"xml ", b"lbl ", b"jp2i"):
        return (is_gml or (depth == 0 and box.kind != b"lbl ")) and _is_text(box.content)
    return box.kind in STRUCTURAL_BOXES or (box.kind == b"free" and not any(_stray(box.content, "")))


def _in_boxes(span: Span, depth: int, is_gml: bool) -> Iterator[str]:
    end = span.offset
    has_codestream = depth > 0
    for box in boxes_in(span):
        end = box.end
        starts_gml = box.kind == b"asoc" and span.read_at(box.content.offset + 4, len(GML_LABEL)) == GML_LABEL
        if box.kind == b"jp2c" and not has_codestream:
            has_codestream = True
            yield from _in_codestream(box.content)
        elif depth < DEPTH_LIMIT and (box.kind in (b"jp2h", b"res ") or starts_gml or (box.kind == b"asoc" and is_gml)):
            yield from _in_boxes(box.content, depth + 1, is_gml=box.kind == b"asoc")
        elif not _is_held(box, depth, is_gml):
            yield f"the box {box.kind.decode('latin-1')!a} of {box.content.length:,} bytes"
    yield from _stray(_after(span, end), "after the last box")


def _in_header(header: Iterable[Segment]) -> Iterator[str]:
    for marker, content in header:
        if marker == markers.COM:
            if not ENCODER_NOTE.fullmatch(content):
                yield "a comment in the codestream"
        elif marker not in STRUCTURAL_MARKERS:
            yield f"the marker segment {marker:04X}"


def _in_codestream(span: Span) -> Iterator[str]:
    from .tiles import SourceTile, Tile

    header, rest = markers.main_header(span)
    yield from _in_header(header)
    by_tile: dict[int, list[TilePart]] = {}
    end = rest.offset
    for part in markers.tile_parts(rest):
        by_tile.setdefault(part.tile, []).append(part)
        end += part.span.length
    end += len(markers.EOC) * (span.read_at(end, len(markers.EOC)) == markers.EOC)
    yield from _stray(_after(span, end), "after the codestream")
    image = Image(header[0])
    default = coding_of(header, len(image.ranges))
    for number, parts in by_tile.items():
        for record in SourceTile(Tile(number, image, default), parts).record.parts:
            yield from _in_header(record.header)
            if record.tail.strip(b"\0"):
                yield "bytes after a tile's packets"
