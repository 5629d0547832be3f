"""Tier 2: reading and writing packet headers (T.800, B.10)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...archive.header import require
from ...jit import borrowed, inline, kernel, signed
from ..chunks import PIECE, Span
from .code_blocks import LENGTH, PASSES, PLANES
from .geometry import COLUMNS, CORNER, ROOT, ROWS, STRIDE, Geometry
from .mq import leading_zeros
from .parameters import HAS_EPH, HAS_SOP, Coding

CONTRIBUTION_LIMIT = 1 << 22  # of code-blocks to the packets of one tile
HEADER_ROOM = 32  # bytes for each code-block of a tile, which one header may have beyond PIECE
BYPASS, TERMINATE_ALL = 1, 4  # mode switches that cut a codeword into segments
FIRST_LENGTH_BITS = 3
NEVER = 1 << 20  # in a tag tree
MOST_ZERO_PLANES = 320
SOP, EPH = 0x91, 0x92  # after 0xFF
# A cursor has the index of the next byte, the current byte, and the bits left in that.
NEXT, BYTE, BITS_LEFT = range(3)
# A node of a tag tree has a lower bound, whether that is its value, and, for writing, the value.
BOUND, IS_KNOWN, VALUE = range(3)
INCLUSION, ZERO_PLANES = range(2)


@inline
def _log2(value: int) -> int:
    return 63 - leading_zeros(signed(value))


@inline
def _depth(grid: np.ndarray) -> int:
    """The levels of a tag tree above its leaves."""
    return _log2(2 * max(grid[ROWS], grid[COLUMNS]) - 1)


@inline
def _node(grid: np.ndarray, first: int, level: int, row: int, column: int) -> tuple[int, int]:
    """A leaf's ancestor in the level that starts at `first`, and where the level below starts."""
    across = ((grid[COLUMNS] - 1) >> level) + 1
    down = ((grid[ROWS] - 1) >> level) + 1
    return first + (row >> level) * across + (column >> level), first + down * across


@kernel
def _get(data: np.ndarray, cursor: np.ndarray, count: int) -> int:
    value = 0
    for _ in range(count):
        if not cursor[BITS_LEFT]:
            if cursor[NEXT] >= len(data):
                raise ValueError("a packet header is cut short")
            cursor[BITS_LEFT] = 7 if cursor[BYTE] == 0xFF else 8
            cursor[BYTE] = data[cursor[NEXT]]
            cursor[NEXT] += 1
        cursor[BITS_LEFT] -= 1
        value = value << 1 | cursor[BYTE] >> cursor[BITS_LEFT] & 1
    return value


@kernel
def _get_tag(
    data: np.ndarray, cursor: np.ndarray, tree: np.ndarray, grid: np.ndarray, row: int, column: int, threshold: int
) -> bool:
    """Whether a leaf's value is below the threshold."""
    bound = 0
    first = signed(grid[ROOT])
    for level in range(_depth(grid), -1, -1):
        node, first = _node(grid, first, level, row, column)
        bound = max(bound, tree[node, BOUND])
        while bound < threshold and not tree[node, IS_KNOWN]:
            tree[node, IS_KNOWN] = _get(data, cursor, signed(1))
            bound += 1 - tree[node, IS_KNOWN]
        tree[node, BOUND] = bound
    return bound < threshold


@kernel
def _get_contribution(data: np.ndarray, cursor: np.ndarray, block: np.ndarray, modes: int) -> int:
    """The bytes that a code-block adds. `block` has its passes so far, and how much its Lblock has grown."""
    passes = 1
    for bits in (1, 1, 2, 5, 7):
        more = _get(data, cursor, bits)
        passes += more
        if more < (1 << bits) - 1:
            break
    while _get(data, cursor, signed(1)):
        block[1] += 1
        if block[1] > 32:
            raise ValueError("a codeword is too long")
    length = 0
    while passes:
        count = passes
        if modes & TERMINATE_ALL:
            count = 1
        elif modes & BYPASS:
            count = min(passes, 10 - block[0] if block[0] < 10 else 1 + (block[0] % 3 == 1))
        length += _get(data, cursor, FIRST_LENGTH_BITS + block[1] + _log2(count))
        block[0] += count
        passes -= count
    return length


@inline
def _has_marker(data: np.ndarray, position: int, code: int) -> bool:
    return position + 1 < len(data) and data[position] == 0xFF and data[position + 1] == code


@kernel
def _read_packets(
    data: np.ndarray,
    stop: int,
    has_bodies: bool,
    structure: tuple[np.ndarray, np.ndarray, np.ndarray, int],
    state: tuple[np.ndarray, ...],
    packet: int,
    count: int,
) -> tuple[int, int, int]:
    """Those that start before `stop`. Gives the position, and the numbers of packets and contributions so far."""
    data, structure, state = borrowed((data, structure, state))
    packets, grids, modes, flags = structure
    cursor, trees, blocks, sizes, contributions = state
    position = 0
    while position < stop and packet < len(packets):
        precinct, layer, component = packets[packet]
        cursor[NEXT] = position + (6 if flags & HAS_SOP and _has_marker(data, position, SOP) else 0)
        cursor[BYTE] = cursor[BITS_LEFT] = 0
        body = 0
        for band in range(3 * _get(data, cursor, signed(1))):
            grid = grids[precinct, band]
            for row in range(grid[ROWS]):
                for column in range(grid[COLUMNS]):
                    block = grid[CORNER] + row * grid[STRIDE] + column
                    if blocks[block, 0]:
                        if not _get(data, cursor, signed(1)):
                            continue
                    elif not _get_tag(data, cursor, trees[INCLUSION], grid, row, column, layer + 1):
                        continue
                    elif not _get_tag(data, cursor, trees[ZERO_PLANES], grid, row, column, signed(MOST_ZERO_PLANES)):
                        raise ValueError("a code-block has too many bit planes")
                    if count == len(contributions):
                        raise ValueError("a tile has too many codeword segments")
                    length = _get_contribution(data, cursor, blocks[block], modes[component])
                    contributions[count, 0] = packet
                    contributions[count, 1] = block
                    contributions[count, 2] = length
                    body += length
                    count += 1
        end = cursor[NEXT] + (cursor[BYTE] == 0xFF)
        end += 2 if flags & HAS_EPH and _has_marker(data, end, EPH) else 0
        sizes[packet, 0] = end - position
        sizes[packet, 1] = body
        position = end + body * has_bodies
        packet += 1
    return position, packet, count


class Packets(NamedTuple):
    """What the headers of a tile's packets say.

    Attributes:
        sizes: (packets, 2): the bytes of each header, with SOP and EPH, and of each body.
        contributions: (contributions, 3) in the codestream's order: the packet, the code-block and the bytes of each.
        passes: Of each code-block, in all layers.
    """

    sizes: np.ndarray
    contributions: np.ndarray
    passes: np.ndarray


class PacketReader:
    """Takes the data of a tile's parts in turn, or its packet headers alone."""

    def __init__(self, geometry: Geometry, coding: Coding) -> None:
        modes = np.array([style.modes for style in coding.styles], np.int64)
        self._structure = (geometry.packets, geometry.grids, modes, coding.general[0])
        self._trees = np.zeros((2, geometry.nodes, 2), np.int32)
        self._blocks = np.zeros((geometry.block_count, 2), np.int32)
        self._sizes = np.zeros((len(geometry.packets), 2), np.int64)
        self._contributions = np.empty((min(geometry.block_count * coding.layers, CONTRIBUTION_LIMIT), 3), np.int64)
        self._margin = PIECE + HEADER_ROOM * geometry.block_count
        self._count = 0
        self.packet_count = 0

    def read(self, span: Span, has_bodies: bool = True) -> int:
        """Gives the bytes that are packets: all, unless the tile's last packet ends earlier. Raises ValueError."""
        state = (np.zeros(3, np.int64), self._trees, self._blocks, self._sizes, self._contributions)
        position = 0
        while position < span.length and self.packet_count < len(self._sizes):
            remaining = span.length - position
            data = np.frombuffer(span.read_at(span.offset + position, min(remaining, 2 * self._margin)), np.uint8)
            stop = min(remaining, self._margin)
            advance, self.packet_count, self._count = _read_packets(
                data, stop, has_bodies, self._structure, state, self.packet_count, self._count
            )
            position += advance
        require(position <= span.length, "a packet is cut short")
        return position

    def result(self) -> Packets:
        """Raises ValueError if packets are missing."""
        require(self.packet_count == len(self._sizes), "a tile lacks packets")
        return Packets(self._sizes, self._contributions[: self._count], self._blocks[:, 0])


@kernel
def _put(output: np.ndarray, cursor: np.ndarray, value: int, count: int) -> None:
    """Into bytes that are zero."""
    for shift in range(count - 1, -1, -1):
        if not cursor[BITS_LEFT]:
            cursor[BITS_LEFT] = 7 if cursor[BYTE] == 0xFF else 8
            cursor[BYTE] = 0
            cursor[NEXT] += 1
        cursor[BITS_LEFT] -= 1
        cursor[BYTE] |= (value >> shift & 1) << cursor[BITS_LEFT]
        output[cursor[NEXT] - 1] = cursor[BYTE]


@kernel
def _set_tag(tree: np.ndarray, grid: np.ndarray, row: int, column: int, value: int) -> None:
    first = signed(grid[ROOT])
    for level in range(_depth(grid), -1, -1):
        node, first = _node(grid, first, level, row, column)
        tree[node, VALUE] = min(tree[node, VALUE], value)


@kernel
def _put_tag(
    output: np.ndarray, cursor: np.ndarray, tree: np.ndarray, grid: np.ndarray, row: int, column: int, threshold: int
) -> None:
    bound = 0
    first = signed(grid[ROOT])
    for level in range(_depth(grid), -1, -1):
        node, first = _node(grid, first, level, row, column)
        bound = max(bound, tree[node, BOUND])
        while bound < threshold and not tree[node, IS_KNOWN]:
            tree[node, IS_KNOWN] = bound >= tree[node, VALUE]
            _put(output, cursor, signed(tree[node, IS_KNOWN]), signed(1))
            bound += 1 - tree[node, IS_KNOWN]
        tree[node, BOUND] = bound


@kernel
def _put_contribution(output: np.ndarray, cursor: np.ndarray, passes: int, length: int) -> None:
    remaining = passes - 1
    for bits in (1, 1, 2, 5, 7):
        more = min(remaining, (1 << bits) - 1)
        _put(output, cursor, more, bits)
        remaining -= more
        if more < (1 << bits) - 1:
            break
    bits = FIRST_LENGTH_BITS + _log2(passes)
    growth = max(_log2(length | 1) + 1 - bits, 0)
    _put(output, cursor, (2 << growth) - 2, growth + 1)
    _put(output, cursor, length, bits + growth)


@kernel
def _plant_trees(grids: np.ndarray, table: np.ndarray, bit_planes: np.ndarray, trees: np.ndarray) -> bool:
    """Of one precinct. Gives whether any code-block is included."""
    has_any = False
    for grid in grids:
        for row in range(grid[ROWS]):
            for column in range(grid[COLUMNS]):
                block = grid[CORNER] + row * grid[STRIDE] + column
                _set_tag(trees[ZERO_PLANES], grid, row, column, bit_planes[block] - table[block, PLANES])
                if table[block, PASSES]:
                    _set_tag(trees[INCLUSION], grid, row, column, signed(0))
                    has_any = True
    return has_any


@kernel
def _write_packets(
    structure: tuple[np.ndarray, np.ndarray, int],
    table: np.ndarray,
    bit_planes: np.ndarray,
    marks_empty: bool,
    state: tuple[np.ndarray, np.ndarray],
    output: np.ndarray,
) -> int:
    structure, table, bit_planes, state, output = borrowed((structure, table, bit_planes, state, output))
    packets, grids, flags = structure
    trees, cursor = state
    for packet in range(len(packets)):
        precinct, layer, _ = packets[packet]
        if flags & HAS_SOP:
            for byte in (0xFF, SOP, 0, 4, packet >> 8 & 255, packet & 255):
                output[cursor[NEXT]] = byte
                cursor[NEXT] += 1
        cursor[BYTE] = cursor[BITS_LEFT] = 0
        is_coded = layer == 0 and (_plant_trees(grids[precinct], table, bit_planes, trees) or not marks_empty)
        _put(output, cursor, signed(is_coded), signed(1))
        for band in range(3 * is_coded):
            grid = grids[precinct, band]
            for row in range(grid[ROWS]):
                for column in range(grid[COLUMNS]):
                    entry = table[grid[CORNER] + row * grid[STRIDE] + column]
                    _put_tag(output, cursor, trees[INCLUSION], grid, row, column, signed(1))
                    if entry[PASSES]:
                        _put_tag(output, cursor, trees[ZERO_PLANES], grid, row, column, signed(NEVER))
                        _put_contribution(output, cursor, entry[PASSES], entry[LENGTH])
        cursor[NEXT] += cursor[BYTE] == 0xFF
        if flags & HAS_EPH:
            output[cursor[NEXT]] = 0xFF
            output[cursor[NEXT] + 1] = EPH
            cursor[NEXT] += 2
    return cursor[NEXT]


def write_headers(geometry: Geometry, coding: Coding, table: np.ndarray, marks_empty: bool) -> bytes:
    """Of packets whose first layer has everything, one after the other. The coding must have room for every bit plane.

    If `marks_empty`, a packet of that layer without a code-block says so in its first bit.
    """
    bit_planes = geometry.bit_planes(coding)
    trees = np.zeros((2, geometry.nodes, 3), np.int32)
    trees[..., VALUE] = NEVER
    output = np.zeros(12 * len(geometry.packets) + 24 * geometry.block_count + 8 * geometry.nodes, np.uint8)
    structure = (geometry.packets, geometry.grids, coding.general[0])
    size = _write_packets(structure, table, bit_planes, marks_empty, (trees, np.zeros(3, np.int64)), output)
    return output[:size].tobytes()
