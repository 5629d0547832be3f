"""Where the coefficients of a frame lie, and in which order a scan visits them (ITU-T T.81, annex A)."""

from __future__ import annotations

import struct
from typing import NamedTuple

import numpy as np

from .checks import require

BLOCK_LIMIT = 1 << 22  # of 8 × 8 coefficients in one frame
SCAN_LIMIT = 64  # of one frame
PROGRESSIVE = 0xC2
# A block has its coefficients in rows, and then what the model notes of it: three counts, and the residual of its DC.
COUNTS, RESIDUAL, BLOCK_LENGTH = 64, 67, 68
ZIGZAG = np.array(sorted(range(64), key=lambda k: (k // 8 + k % 8, k if (k // 8 + k % 8) % 2 else -k)))


class Plane(NamedTuple):
    """The blocks of a component, in whole minimum coded units. A row of blocks before `start` serves as context."""

    start: int
    rows: int
    columns: int
    vertical: int
    horizontal: int


class Scan(NamedTuple):
    """What a scan codes.

    Attributes:
        members: For each block of a minimum coded unit: its index in the first unit, the steps to the unit below and to
            the next one, its component's place in the scan, and its DC and AC tables, from 0 to 7.
        rows, columns: Of minimum coded units.
        first, last: The spectral selection.
        shift: The point transform.
        longest_run: Of blocks that one end-of-band symbol may stand for.
        interval: The units between restart markers, or 0.
    """

    members: np.ndarray
    rows: int
    columns: int
    first: int
    last: int
    is_refinement: bool
    shift: int
    longest_run: int
    interval: int


class CoefficientFrame:
    """A frame's quantised coefficients, as `blocks` of BLOCK_LENGTH, at most `room` of them. Raises ValueError."""

    def __init__(self, marker: int, header: bytes, room: int) -> None:
        require(len(header) in (9, 12, 15, 18) and len(header) == 6 + 3 * header[5], "its frame is malformed")
        self.is_progressive = marker == PROGRESSIVE
        self.height, self.width = struct.unpack_from(">HH", header, 1)
        self.identifiers = header[6::3]
        self.quantisers = header[8::3]
        self.scans = 0
        sampling = [(own & 15, own >> 4) for own in header[7::3]] if header[5] > 1 else [(1, 1)]
        require(all(1 <= factor <= 4 for own in sampling for factor in own), "its sampling is out of range")
        self._unit_height = 8 * max(vertical for vertical, _ in sampling)
        self._unit_width = 8 * max(horizontal for _, horizontal in sampling)
        self._rows = -(-self.height // self._unit_height)
        self._columns = -(-self.width // self._unit_width)
        self.planes: list[Plane] = []
        end = 1  # block 0 stays blank, and stands for those that do not exist
        for vertical, horizontal in sampling:
            rows, columns = self._rows * vertical, self._columns * horizontal
            self.planes.append(Plane(end + columns, rows, columns, vertical, horizontal))
            end += (rows + 1) * columns
        self.count = sum(plane.rows * plane.columns for plane in self.planes)
        require(0 < self.count <= min(room, BLOCK_LIMIT), "its frame is empty or too large")
        self.blocks = np.zeros((end, BLOCK_LENGTH), np.int16)

    def continue_from(self, previous: CoefficientFrame | None) -> bool:
        """Takes the last blocks of `previous` as context if this looks like the strip below it, and tells whether."""
        if previous is None or self.height >= self.width:
            return False
        if [plane.columns for plane in self.planes] != [plane.columns for plane in previous.planes]:
            return False
        for plane, upper in zip(self.planes, previous.planes):
            end = upper.start + upper.rows * upper.columns
            self.blocks[plane.start - plane.columns : plane.start] = previous.blocks[end - upper.columns : end]
        return True

    def next_scan(self, header: bytes, interval: int) -> Scan:
        """From what follows the length of its segment."""
        self.scans += 1
        require(self.scans <= SCAN_LIMIT, "its frame has too many scans")
        require(len(header) in (6, 8, 10, 12) and len(header) == 4 + 2 * header[0], "its scan is malformed")
        first, last, approximation = header[-3:] if self.is_progressive else (0, 63, 0)
        require(first <= last < 64 and approximation & 15 < 14, "its scan is out of range")
        require(not self.is_progressive or last == 0 or (first > 0 and header[0] == 1), "its scan mixes bands")
        rows, columns = self._rows, self._columns
        members = []
        for place, (identifier, tables) in enumerate(zip(header[1:-3:2], header[2:-3:2])):
            require(not tables & 0xCC, "its scan's tables are out of range")
            plane = self.planes[self.identifiers.index(identifier)]
            vertical, horizontal = plane.vertical, plane.horizontal
            if header[0] == 1:
                rows = -(-self.height * vertical // self._unit_height)
                columns = -(-self.width * horizontal // self._unit_width)
                vertical = horizontal = 1
            rest = (vertical * plane.columns, horizontal, place, tables >> 4, 4 + (tables & 3))
            members += [
                (plane.start + y * plane.columns + x, *rest) for y in range(vertical) for x in range(horizontal)
            ]
        require(len(members) <= 10, "its minimum coded unit is too large")
        return Scan(
            members=np.array(members, np.int64),
            rows=rows,
            columns=columns,
            first=first,
            last=last,
            is_refinement=approximation > 15,
            shift=approximation & 15,
            longest_run=0x7FFF if self.is_progressive else 1,
            interval=interval,
        )
