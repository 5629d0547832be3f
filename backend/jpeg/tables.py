"""The tables that segments define, and that hold until others replace them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .checks import require
from .frames import ZIGZAG
from .huffman import TABLE_LENGTH, TABLES, table_number
from .segments import DHT, DQT


def huffman_tables(payload: bytes) -> Iterator[tuple[int, bytes]]:
    """The label of each table in a DHT segment, and its counts and symbols. Raises ValueError."""
    position = 0
    while position < len(payload):
        end = position + 17 + sum(payload[position + 1 : position + 17])
        require(end <= min(len(payload), position + 1 + TABLE_LENGTH), "its Huffman table is malformed")
        yield payload[position], payload[position + 1 : end]
        position = end


class Tables:
    """Quantisation `steps` of (4, 64) in rows, `huffman` tables, and the restart `interval`."""

    def __init__(self) -> None:
        self.steps = np.ones((4, 64), np.int64)
        self.huffman = np.zeros((TABLES, TABLE_LENGTH), np.uint8)
        self.interval = 0

    def define(self, marker: int, payload: bytes) -> None:
        """Takes in a DHT, DQT or DRI segment. Raises ValueError."""
        if marker == DHT:
            for label, table in huffman_tables(payload):
                self.huffman[table_number(label), : len(table)] = np.frombuffer(table, np.uint8)
        elif marker == DQT:
            self._define_steps(payload)
        else:
            require(len(payload) == 2, "its restart interval is malformed")
            self.interval = int.from_bytes(payload, "big")

    def _define_steps(self, payload: bytes) -> None:
        position = 0
        while position < len(payload):
            label = payload[position]
            steps = np.frombuffer(payload, ">u2" if label > 15 else "u1", 64, position + 1)
            self.steps[label & 3, ZIGZAG] = np.maximum(steps, 1)
            position += 1 + steps.nbytes
