"""Gathers a file's JPEG streams into blocks, which hold them in fewer bytes and give the very bytes back."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..archive.blocks import BLOCK, JPEG, JPEG_LIMIT, MALFORMED, Block, pack_block, unpack_block
from ..jpeg.segments import Segment, frame_of, segments, stream_end
from ..parallel import ordered_map
from .source_file import SourceFile

# Tiles share their statistics, and reading one decodes its whole group.
GROUP_BYTES = 3 << 18
GROUP_PIXELS = 1 << 24
GAP_LIMIT = 1 << 16  # bytes between two tiles of a group


class Transcoded(NamedTuple):
    """A block that stands for the file's bytes from `offset`."""

    offset: int
    block: Block


class _Stream(NamedTuple):
    """`start` and `end` are offsets in the file, and leave out any metadata at its head."""

    start: int
    end: int
    segments: list[Segment]  # from `start`
    tables: bytes
    pixels: int


def _streams(file: SourceFile, places: Iterable[tuple[int, int, bytes]]) -> Iterator[_Stream]:
    for offset, length, tables in places:
        try:
            data = file.read(offset, length) if length <= JPEG_LIMIT else b""
            found = segments(data)
            frame = frame_of(data, found)
            end = stream_end(data, found)
        except MALFORMED:
            continue
        coded = [segment for segment in found if not segment.is_metadata]
        head = coded[0].start
        yield _Stream(
            start=offset + head,
            end=offset + end,
            segments=[segment.moved(-head) for segment in coded],
            tables=tables,
            pixels=frame.width * frame.height,
        )


def _groups(streams: Iterable[_Stream], ranges: list[tuple[int, int]]) -> Iterator[list[_Stream]]:
    """Of streams that follow each other within one of `ranges`."""
    starts = [start for start, _ in ranges]
    group: list[_Stream] = []
    end = pixels = 0
    for stream in streams:
        place = bisect_right(starts, stream.start) - 1
        if place < 0 or stream.end > sum(ranges[place]) or stream.start < end:
            continue
        if group:
            has_room = stream.end - group[0].start <= GROUP_BYTES and pixels + stream.pixels <= GROUP_PIXELS
            is_near = group[0].start >= starts[place] and stream.start - end <= GAP_LIMIT
            if not (has_room and is_near):
                yield group
                group = []
                pixels = 0
        group.append(stream)
        end = stream.end
        pixels += stream.pixels
    if group:
        yield group


def _transcode(file: SourceFile, group: list[_Stream]) -> Transcoded | None:
    """None unless the block is smaller, and has been seen to give the file's bytes back."""
    from ..jpeg.encoder import Stream, encode  # imports numba

    start = group[0].start
    plain = file.read(start, group[-1].end - start)
    streams = [Stream([segment.moved(own.start - start) for segment in own.segments], own.tables) for own in group]
    try:
        block = Block(JPEG, len(plain), encode(plain, streams))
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
