"""From the parts of a tile to its record, and from its samples and that record back to its parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ..chunks import Span
from .code_blocks import ALL_PASSES, FLUSHED, LENGTH, OFFSET, PLANES, SHORTEST, BlockEncoder, Reader
from .edits import apply_edits, find_edits
from .geometry import Geometry
from .markers import (
    HEADER_LIMIT,
    PLT,
    SOD,
    SOT,
    TILE_PART,
    Segment,
    TilePart,
    pack_segments,
    packet_lengths,
    span_of,
    tile_part_header,
)
from .packet_headers import PacketReader, Packets, write_headers
from .parameters import CODING_MARKERS, Coding, Image, coding_of, made_plain, overriding_segments
from .record import PART_LIMIT, PartRecord, TileRecord
from .spool import Spool, batches, gather

RECORD_LIMIT = 32 << 20  # bytes of a tile's tail, of its packet headers, or of its edits
EDIT_SHARE = 1 / 4  # of a tile's bytes, past which its edits are not worth keeping
SHORT_EDITS = 1024  # bytes that are kept whatever their share
ENDING_BYTES = 4  # by which another encoder's codeword may be longer
FEW_EDITS = 1 / 4  # bytes for each codeword, below which no other ending is tried
PLT_PLACE = Segment(PLT, b"")


class Tile(NamedTuple):
    """`default` is the main header's coding."""

    number: int
    image: Image
    default: Coding

    def coding(self, headers: Sequence[list[Segment]]) -> Coding:
        """With the headers of its parts. Raises ValueError."""
        is_first_alone = not any(own.marker in CODING_MARKERS for header in headers[1:] for own in header)
        require(is_first_alone, "a later tile-part changes the coding")
        return coding_of(list(chain(*headers)), len(self.image.ranges), self.default)


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def _with_lengths(header: list[Segment], lengths: np.ndarray) -> list[Segment]:
    if PLT_PLACE not in header:
        return header
    place = header.index(PLT_PLACE)
    return [*header[:place], *packet_lengths(lengths.tolist()), *header[place + 1 :]]


def _without_lengths(header: list[Segment], lengths: np.ndarray) -> list[Segment]:
    """Raises ValueError if its PLT segments hold anything but those lengths."""
    places = [place for place, own in enumerate(header) if own.marker == PLT]
    if not places:
        return header
    listed = b"".join(header[place].content[1:] for place in places)
    require(listed == b"".join(own.content[1:] for own in packet_lengths(lengths.tolist())), "its PLT is wrong")
    return [*header[: places[0]], PLT_PLACE, *(own for own in header[places[0] :] if own.marker != PLT)]


class SourceTile:
    """A tile of a source, parsed down to its packet headers. Raises ValueError unless they account for its bytes.

    Attributes:
        record: Enough to encode it anew.
    """

    def __init__(self, tile: Tile, parts: Sequence[TilePart]) -> None:
        require(0 < len(parts) <= PART_LIMIT, "a tile has no parts, or too many")
        require(all(part.place == place for place, part in enumerate(parts)), "a tile's parts are out of order")
        pieces = [tile_part_header(part) for part in parts]
        data_size = sum(data.length for _, data in pieces)
        require(sum(part.span.length for part in parts) - data_size <= HEADER_LIMIT, "a header is too long")
        self._tile = tile
        self._source = parts[0].span
        self._coding = tile.coding([header for header, _ in pieces])
        self._geometry = Geometry(tile.image.tile(tile.number), self._coding, most_packets=data_size)
        reader = PacketReader(self._geometry, self._coding)
        edges = [0]
        tails = []
        for _, data in pieces:
            used = reader.read(data)
            edges.append(reader.packet_count)
            tails.append(Span(data.read_at, data.offset + used, data.length - used))
        require(sum(tail.length for tail in tails) <= RECORD_LIMIT, "too much follows a tile's packets")
        self._packets = reader.result()
        self._offsets = np.empty(edges[-1], np.int64)
        self._has_usual_lengths = True
        self.record = TileRecord([])
        for part, (header, data), tail, first, end in zip(parts, pieces, tails, edges, edges[1:]):
            lengths = self._packets.sizes[first:end].sum(1)
            self._offsets[first:end] = data.offset + _starts(lengths)
            kept = _without_lengths(header, lengths)
            self._has_usual_lengths &= _with_lengths(kept, lengths) == header
            self.record.parts.append(PartRecord(part.total, part.is_open, edges[-1] - end, kept, tail.read()))

    def _runs(self) -> np.ndarray:
        """The code-block, the offset and the length of each contribution."""
        packets, blocks, lengths = self._packets.contributions.T
        headers, bodies = self._packets.sizes.T
        offsets = (self._offsets + headers - _starts(bodies))[packets] + _starts(lengths)
        return np.column_stack([blocks, offsets, lengths])

    def _imitated(self, read: Reader, ending: int, headers: bytes) -> TileRecord | None:
        runs = self._runs()
        with closing(Spool()) as spool:
            encoder = BlockEncoder(self._geometry, self._coding, ending, spool)
            encoder.encode(read, self._tile.image.ranges, self._packets.passes)
            table = encoder.table
            limit = min(int(EDIT_SHARE * runs[:, 2].sum()) + SHORT_EDITS, RECORD_LIMIT)
            edits = find_edits(table, spool, self._source, runs, limit)
            is_whole = np.array_equal(self._packets.passes, np.maximum(3 * table[:, PLANES] - 2, 0))
            if edits is None:
                # With every pass there, only the endings are free.
                surplus = runs[:, 2].sum() - table[:, LENGTH].sum()
                require(not is_whole or surplus <= ENDING_BYTES * len(runs), "its codewords hold more than samples")
                return None
            apply_edits(table, spool, edits)
        record = self.record._replace(ending=ending, edits=edits)
        if is_whole and _fits(self._geometry, self._coding, table):
            for marks_empty in (False, True):
                if write_headers(self._geometry, self._coding, table, marks_empty) == headers:
                    return record._replace(marks_empty=marks_empty)
        return record._replace(headers=headers)

    def exact_record(self, read: Reader, likely_ending: int) -> TileRecord | None:
        """One that gives its very bytes; None if there is none, or only a long one."""
        header_sizes = self._packets.sizes[:, 0]
        if not (self._coding.is_plain and self._has_usual_lengths and header_sizes.sum() <= RECORD_LIMIT):
            return None
        headers = gather(self._source.read_at, self._offsets, header_sizes)
        best = self._imitated(read, likely_ending, headers)
        if best and len(best.edits) <= FEW_EDITS * np.count_nonzero(self._packets.passes):
            return best
        other = self._imitated(read, SHORTEST if likely_ending == FLUSHED else FLUSHED, headers)
        return min(filter(None, [best, other]), key=lambda record: len(record.edits), default=None)


def _fits(geometry: Geometry, coding: Coding, table: np.ndarray) -> bool:
    """Whether the code-blocks can be written with that coding."""
    return coding.is_plain and bool((table[:, PLANES] <= geometry.bit_planes(coding)).all())


def _parse(headers: bytes, geometry: Geometry, coding: Coding) -> Packets:
    reader = PacketReader(geometry, coding)
    require(reader.read(span_of(headers), has_bodies=False) == len(headers), "its packet headers do not add up")
    return reader.result()


class EncodedTile:
    """A tile whose packets lie in a spool. Raises ValueError if the record does not suit the samples."""

    def __init__(self, tile: Tile, read: Reader, record: TileRecord, spool: Spool) -> None:
        self._tile = tile
        self._spool = spool
        self._parts = list(record.parts)
        coding = tile.coding([part.header for part in record.parts])
        geometry = Geometry(tile.image.tile(tile.number), coding)
        headers = record.headers
        packets = _parse(headers, geometry, coding) if headers else None
        encoder = BlockEncoder(geometry, coding, record.ending, spool)
        encoder.encode(read, tile.image.ranges, packets.passes if packets else ALL_PASSES)
        table = encoder.table
        apply_edits(table, spool, record.edits)
        if packets is None:
            if not _fits(geometry, coding, table):
                coding = self._override(geometry, coding, table)
            headers = write_headers(geometry, coding, table, record.marks_empty)
            packets = _parse(headers, geometry, coding)
        self._packet_lengths = packets.sizes.sum(1)
        self._place_runs(packets, table, spool.append(headers))

    def _override(self, geometry: Geometry, coding: Coding, table: np.ndarray) -> Coding:
        """Gives the tile a coding of its own, so that the main header and the other tiles can stay as they are."""
        needed = np.zeros(geometry.subbands.shape[1], np.int64)
        np.maximum.at(needed, geometry.subband_of_blocks() % len(needed), table[:, PLANES])
        coding = made_plain(coding, max(self._tile.image.precisions), needed.tolist())
        others = [own for own in self._parts[0].header if own.marker not in CODING_MARKERS]
        self._parts[0] = self._parts[0]._replace(header=overriding_segments(coding, self._tile.default) + others)
        return coding

    def _place_runs(self, packets: Packets, table: np.ndarray, headers_offset: int) -> None:
        """Lists the runs of the spool that make up the packets: a header, and then its contributions."""
        owners, blocks, lengths = packets.contributions.T
        totals = np.bincount(blocks, lengths, len(table))
        require(np.array_equal(totals, table[:, LENGTH]), "its packet headers do not match its codewords")
        by_block = np.argsort(blocks, kind="stable")
        offsets = (table[:, OFFSET] - _starts(table[:, LENGTH]))[blocks]
        offsets[by_block] += _starts(lengths[by_block])
        header_sizes = packets.sizes[:, 0]
        places = np.searchsorted(owners, np.arange(len(header_sizes) + 1))
        self._offsets = np.insert(offsets, places[:-1], headers_offset + _starts(header_sizes))
        self._lengths = np.insert(lengths, places[:-1], header_sizes)
        self._first_runs = places + np.arange(len(places))

    def part(self, place: int) -> Iterator[bytes]:
        """The bytes of one tile-part."""
        record = self._parts[place]
        count = len(self._packet_lengths)
        first = count - self._parts[place - 1].packets_after if place else 0
        end = count - record.packets_after
        require(0 <= first <= end and not self._parts[-1].packets_after, "its tile-parts do not add up")
        header = pack_segments(_with_lengths(record.header, self._packet_lengths[first:end])) + SOD
        length = TILE_PART.size + len(header) + int(self._packet_lengths[first:end].sum()) + len(record.tail)
        is_last = self._tile.image.tile_count == 1 and place == len(self._parts) - 1
        is_open = record.is_open or (is_last and length >> 32)
        yield TILE_PART.pack(SOT, 10, self._tile.number, 0 if is_open else length, place, record.total) + header
        runs = slice(self._first_runs[first], self._first_runs[end])
        for batch in batches(self._lengths[runs]):
            yield gather(self._spool.read_at, self._offsets[runs][batch], self._lengths[runs][batch])
        if record.tail:
            yield record.tail
