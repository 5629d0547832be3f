"""Transcodes JPEG streams to JPEG XL, which holds their coefficients in fewer bytes and gives the very bytes back."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..archive.blocks import BLOCK, JPEG_LIMIT, MALFORMED, Block, jpeg_block, pack_block, unpack_block
from ..archive.varints import pack_varints
from ..parallel import ordered_map
from .jpeg_segments import DRI, END, SEQUENTIAL, SOS, START, Frame, Segment, frame_of, segments
from .source_file import SourceFile

PIXEL_LIMIT = 1 << 28  # of one stream; transcoding holds all its coefficients
GROUP_PIXELS = 1 << 22  # tiles share their statistics, and reading one decodes its whole group
GAP_LIMIT = 1 << 16  # bytes between two tiles of a group


class Transcoded(NamedTuple):
    """A block that stands for the file's bytes from `offset`."""

    offset: int
    block: Block


class _Stream(NamedTuple):
    offset: int
    data: bytes
    tables: bytes  # segments
    coded: list[Segment]  # those that the picture needs
    frame: Frame

    def head(self) -> bytes | None:
        """All before the data of its scan, if that is the only one and could be a restart interval of a larger one."""
        markers = [segment.marker for segment in self.coded]
        is_plain = markers.count(SOS) == 1 and markers[-1] == SOS and DRI not in markers
        if not is_plain or self.frame.marker not in SEQUENTIAL or self.frame.height % self.frame.unit_height:
            return None
        return self.tables + b"".join(self.data[segment.start : segment.data] for segment in self.coded)


def _streams(file: SourceFile, places: Iterable[tuple[int, int, bytes]]) -> Iterator[_Stream]:
    for offset, length, tables in places:
        try:
            data = file.read(offset, length) if length <= JPEG_LIMIT else b""
            coded = [segment for segment in segments(data) if not segment.is_metadata]
            own = (tables[s.start : s.end] for s in segments(tables) if not s.is_metadata) if tables else ()
            stream = _Stream(offset, data, b"".join(own), coded, frame_of(data, coded))
        except MALFORMED:
            continue
        if stream.frame.width * stream.frame.height <= PIXEL_LIMIT:
            yield stream


def _groups(streams: Iterable[_Stream], ranges: list[tuple[int, int]]) -> Iterator[list[_Stream]]:
    """Of streams that follow each other within one of `ranges`, and that can be stacked."""
    starts = [start for start, _ in ranges]
    group: list[_Stream] = []
    end = 0
    for stream in streams:
        place = bisect_right(starts, stream.offset) - 1
        if place < 0 or stream.offset + len(stream.data) > sum(ranges[place]) or stream.offset < end:
            continue
        frame, height = stream.frame, stream.frame.height * (len(group) + 1)
        has_room = height < 65500 and height * frame.width <= GROUP_PIXELS and frame.units < 65536
        is_near = bool(group) and group[0].offset >= max(starts[place], stream.offset - BLOCK)
        is_near = is_near and stream.offset - end <= GAP_LIMIT
        if group and not (has_room and is_near and (head := stream.head()) and head == group[0].head()):
            yield group
            group = []
        group.append(stream)
        end = stream.offset + len(stream.data)
    if group:
        yield group


def _as_one_jpeg(group: list[_Stream]) -> list[tuple[bytes, int | None]]:
    """The pieces of a whole JPEG, each with its offset in the file if it is a copy from there."""
    first = group[0]
    pieces: list[tuple[bytes, int | None]] = [(START + first.tables, None)]
    if len(group) == 1:
        pieces += [(first.data[own.start : own.end], first.offset + own.start) for own in first.coded]
        return [*pieces, (END, None)]
    for own in first.coded:
        head = first.data[own.start : own.data]
        if own.marker == first.frame.marker:
            head = head[:5] + (first.frame.height * len(group)).to_bytes(2, "big") + head[7:]
        if own.marker == SOS:
            head = bytes([0xFF, DRI, 0, 4]) + first.frame.units.to_bytes(2, "big") + head
        pieces.append((head, None))
    for number, stream in enumerate(group):
        scan = stream.coded[-1]
        pieces.append((stream.data[scan.data : scan.end], stream.offset + scan.data))
        pieces.append((END if stream is group[-1] else bytes([0xFF, 0xD0 + number % 8]), None))
    return pieces


def _transcode(file: SourceFile, group: list[_Stream]) -> Transcoded | None:
    """None unless the block is smaller, and has been seen to give the file's bytes back."""
    import imagecodecs

    pieces = _as_one_jpeg(group)
    start = end = next(offset for _, offset in pieces if offset is not None)
    edits, skipped = [], 0
    for data, offset in pieces:
        if offset is None:
            skipped += len(data)
            continue
        edits += [pack_varints(offset - end), file.read(end, offset - end), pack_varints(skipped, len(data))]
        end, skipped = offset + len(data), 0
    plain = file.read(start, end - start)
    try:
        jpeg_xl = imagecodecs.jpegxl_encode_jpeg(b"".join(data for data, _ in pieces), usecontainer=True, numthreads=1)
        block = jpeg_block(len(plain), b"".join(edits), bytes(jpeg_xl))
        least = len(pack_block(plain[:BLOCK], True).data) + len(plain[BLOCK:])
        return Transcoded(start, block) if len(block.data) < least and unpack_block(block) == plain else None
    except MALFORMED:
        return None


def transcoded(
    file: SourceFile, places: list[tuple[int, int, bytes]], ranges: list[tuple[int, int]], threads: int
) -> Iterator[Transcoded]:
    """By rising offset. `places` are from `Format.jpegs`; only those within `ranges` of offset and length count."""
    if places:
        groups = _groups(_streams(file, places), ranges)
        yield from filter(None, ordered_map(lambda group: _transcode(file, group), groups, threads))
