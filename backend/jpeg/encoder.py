"""Takes the JPEG streams of a block apart into a skeleton and coefficients, and codes both."""

from __future__ import annotations

from collections.abc import Iterable
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from .checks import require
from .frames import CoefficientFrame, Scan
from .huffman import optimal_table, table_number
from .model import code_frame
from .range_coder import finish, new_encoder
from .scan_reader import read_scan
from .scan_writer import count_symbols, write_scan
from .segments import DEFINITIONS, DHT, DRI, FRAMES, HUFFMAN_FRAMES, SOS, Segment, segments
from .skeleton import (
    BLOCKS_PER_BYTE,
    DECISIONS_PER_BYTE,
    OPTIMAL_TABLES,
    SILENT,
    TABLES_BY_FREQUENCY,
    ZERO_PADDED_SCAN,
    Item,
    literals,
    pack_skeleton,
)
from .tables import Tables, huffman_tables


class Stream(NamedTuple):
    """Its `segments`, with offsets in the block, and a stream of the `tables` that it leaves out, or nothing."""

    segments: list[Segment]
    tables: bytes


class _ReadScan(NamedTuple):
    segment: Segment
    scan: Scan
    huffman: np.ndarray
    table_segments: list[Segment]  # those since the scan before


class _Parsed(NamedTuple):
    frame: CoefficientFrame
    steps: np.ndarray
    scans: list[_ReadScan]


def _payload(data: bytes, segment: Segment) -> bytes:
    return data[segment.start + 4 : segment.data]


def _parse(plain: bytes, stream: Stream, tables: Tables) -> _Parsed:
    """Reads its coefficients, and updates `tables`."""
    (header,) = (segment for segment in stream.segments if segment.marker in FRAMES)
    require(header.marker in HUFFMAN_FRAMES, "its JPEG is of another kind")
    length = stream.segments[-1].end - stream.segments[0].start
    frame = CoefficientFrame(header.marker, _payload(plain, header), BLOCKS_PER_BYTE * length)
    scans: list[_ReadScan] = []
    table_segments: list[Segment] = []
    for segment in stream.segments:
        if segment.marker in DEFINITIONS:
            tables.define(segment.marker, _payload(plain, segment))
        if segment.marker == DHT:
            table_segments.append(segment)
        if segment.marker == SOS:
            if not scans:
                steps = tables.steps.copy()
            scan = frame.next_scan(_payload(plain, segment), tables.interval)
            read_scan(plain[segment.data : segment.end], tables.huffman, scan, frame.blocks)
            scans.append(_ReadScan(segment, scan, tables.huffman.copy(), table_segments))
            table_segments = []
    require(scans and header.start < scans[0].segment.start, "its frame has no scan")
    return _Parsed(frame, steps, scans)


def _scan_item(plain: bytes, read: _ReadScan, blocks: np.ndarray) -> tuple[Item, int]:
    """The item that gives the scan's bytes, and where those end."""
    segment = read.segment
    for kind in (SOS, ZERO_PADDED_SCAN):
        # The wrong padding may add a stuffed byte to each restart interval.
        data = write_scan(read.scan, blocks, read.huffman, kind == SOS, 2 * (segment.end - segment.data))
        if plain.startswith(data, segment.data, segment.end):
            return Item(kind, _payload(plain, segment)), segment.data + len(data)
    raise ValueError("its scan is coded in an unusual way")


def _optimal_items(plain: bytes, read: _ReadScan, blocks: np.ndarray) -> dict[Segment, Item]:
    """For the segments before a scan whose tables follow from it."""
    defined = {segment: list(huffman_tables(_payload(plain, segment))) for segment in read.table_segments}
    labels = [label for tables in defined.values() for label, _ in tables]
    if not labels or len(set(labels)) < len(labels):
        return {}
    frequencies = count_symbols(read.scan, blocks)
    found = {}
    for segment, tables in defined.items():
        for kind in OPTIMAL_TABLES:
            built = (
                optimal_table(frequencies[table_number(label)], kind == TABLES_BY_FREQUENCY) for label, _ in tables
            )
            if tables and all(table == own for (_, table), own in zip(tables, built)):
                found[segment] = Item(kind, bytes(label for label, _ in tables))
    return found


def _stream_items(plain: bytes, start: int, stream: Stream, parsed: _Parsed) -> tuple[list[Item], int]:
    """Those for the bytes from `start` on, and where they end."""
    found: dict[Segment, tuple[Item, int]] = {}
    for segment in stream.segments:
        if segment.marker in DEFINITIONS or segment.marker in HUFFMAN_FRAMES:
            found[segment] = Item(segment.marker, _payload(plain, segment)), segment.end
    for read in parsed.scans:
        found[read.segment] = _scan_item(plain, read, parsed.frame.blocks)
        for segment, item in _optimal_items(plain, read, parsed.frame.blocks).items():
            found[segment] = item, segment.end
    items: list[Item] = []
    for segment in sorted(found, key=lambda own: own.start):
        item, end = found[segment]
        items += [*literals(plain[start : segment.start]), item]
        start = end
    return items, start


def _silent_items(shared: bytes, tables: Tables) -> list[Item]:
    """Those that start a stream with the tables of the stream `shared`, and without restarts. Updates `tables`."""
    found = segments(shared) if shared else []
    defined = [Item(own.marker, _payload(shared, own)) for own in found if own.marker in DEFINITIONS]
    for marker, payload in defined:
        tables.define(marker, payload)
    if tables.interval:
        defined.append(Item(DRI, bytes(2)))
        tables.interval = 0
    return [Item(marker - SILENT, payload) for marker, payload in defined]


def encode(plain: bytes, streams: Iterable[Stream]) -> bytes:
    """The stored bytes of a block. A stream that cannot be transcoded stays as it is. Raises ValueError if all do."""
    coder = new_encoder(len(plain), DECISIONS_PER_BYTE * len(plain))
    tables = Tables()
    items: list[Item] = []
    previous = None
    shared = b""
    position = 0
    for stream in streams:
        updated = deepcopy(tables)
        try:
            silent = _silent_items(b"" if stream.tables == shared else stream.tables, updated)
            parsed = _parse(plain, stream, updated)
            own, position = _stream_items(plain, position, stream, parsed)
        except ValueError:
            continue
        code_frame(coder, parsed.frame, previous, parsed.steps)
        items += silent + own
        tables = updated
        shared = stream.tables
        previous = parsed.frame
    require(items, "none of its JPEG can be transcoded")
    return pack_skeleton(items + literals(plain[position:])) + finish(coder)
