"""Gives a block of transcoded JPEG streams its bytes back."""

from __future__ import annotations

import numpy as np

from .checks import require
from .frames import CoefficientFrame
from .huffman import optimal_table, table_number
from .model import code_frame
from .range_coder import new_decoder
from .scan_writer import count_symbols, write_scan
from .segments import DEFINITIONS, DHT, HUFFMAN_FRAMES, SOS
from .skeleton import (
    BLOCKS_PER_BYTE,
    DECISIONS_PER_BYTE,
    LITERAL,
    OPTIMAL_TABLES,
    SILENT,
    TABLES_BY_FREQUENCY,
    ZERO_PADDED_SCAN,
    Item,
    unpack_skeleton,
)
from .tables import Tables

OPTIMAL_LIMIT = 8  # of such items before one scan, and of tables in each


class _Decoder:
    def __init__(self, coded: bytes, size: int) -> None:
        self.output = bytearray()
        self.room = size
        self.waiting: list[tuple[int, Item]] = []  # optimal tables, each with its place in the output
        self._block_room = BLOCKS_PER_BYTE * size
        self._coder = new_decoder(coded, DECISIONS_PER_BYTE * size)
        self._tables = Tables()
        self._frame: CoefficientFrame | None = None
        self._previous: CoefficientFrame | None = None

    def _counted(self, piece: bytes) -> bytes:
        self.room -= len(piece)
        require(self.room >= 0, "a block has the wrong size")
        return piece

    def _segment(self, marker: int, payload: bytes) -> bytes:
        return self._counted(bytes([0xFF, marker]) + (len(payload) + 2).to_bytes(2, "big") + payload)

    def _take_frame(self, marker: int, header: bytes) -> None:
        require(self._frame is None or self._frame.scans, "a frame has no scan")
        self._previous = self._frame
        self._frame = CoefficientFrame(marker, header, self._block_room)
        self._block_room -= self._frame.count
        self.output += self._segment(marker, header)

    def _insert_optimal_tables(self, frequencies: np.ndarray) -> None:
        inserted = 0
        for place, (kind, labels) in self.waiting:
            tables = [optimal_table(frequencies[table_number(own)], kind == TABLES_BY_FREQUENCY) for own in labels]
            require(all(tables), "an optimal table has no symbols")
            payload = b"".join(bytes([label]) + table for label, table in zip(labels, tables))
            self._tables.define(DHT, payload)
            segment = self._segment(DHT, payload)
            self.output[place + inserted : place + inserted] = segment
            inserted += len(segment)
        self.waiting = []

    def _take_scan(self, header: bytes, pads_with_ones: bool) -> None:
        frame = self._frame
        if frame is None:
            raise ValueError("a scan has no frame")
        scan = frame.next_scan(header, self._tables.interval)
        if frame.scans == 1:
            code_frame(self._coder, frame, self._previous, self._tables.steps)
            self._previous = None
        if self.waiting:
            self._insert_optimal_tables(count_symbols(scan, frame.blocks))
        self.output += self._segment(SOS, header)
        data = write_scan(scan, frame.blocks, self._tables.huffman, pads_with_ones, self.room)
        self.output += self._counted(data)

    def take(self, item: Item) -> None:
        """Does what the next item of the skeleton says."""
        kind, payload = item
        if kind == LITERAL:
            self.output += self._counted(payload)
        elif kind in OPTIMAL_TABLES:
            require(max(len(payload), len(self.waiting) + 1) <= OPTIMAL_LIMIT, "it has too many optimal tables")
            self.waiting.append((len(self.output), item))
        elif kind in (SOS, ZERO_PADDED_SCAN):
            self._take_scan(payload, kind == SOS)
        elif kind in HUFFMAN_FRAMES:
            self._take_frame(kind, payload)
        else:
            require(kind | SILENT in DEFINITIONS, "an item is of an unknown kind")
            self._tables.define(kind | SILENT, payload)
            if kind in DEFINITIONS:
                self.output += self._segment(kind, payload)


def decode(data: bytes, size: int) -> bytes:
    """The `size` plain bytes of a block. Raises ValueError."""
    items, coded = unpack_skeleton(data, size)
    decoder = _Decoder(coded, size)
    for item in items:
        decoder.take(item)
    require(decoder.room == 0 and not decoder.waiting, "a block has the wrong size")
    return bytes(decoder.output)
