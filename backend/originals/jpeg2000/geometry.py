"""How a tile is cut into subbands, precincts and code-blocks, and the order of its packets (T.800, annex B).

Subbands are numbered by component, and then from the lowest resolution: LL, and HL, LH and HH of each level.
Code-blocks are numbered by subband, and then row by row.
"""

from __future__ import annotations

import numpy as np

from ...archive.header import require
from ...jit import inline, kernel
from .parameters import Coding, Rectangle

BLOCK_LIMIT = 1 << 21  # in one tile
PACKET_LIMIT = 1 << 20
VISIT_LIMIT = 1 << 25  # code-blocks times layers
LARGEST_PRECINCT = 0xFF

# The columns of the table of subbands. The sides of code-blocks are exponents of two.
TOP, LEFT, BOTTOM, RIGHT, BLOCK_HEIGHT, BLOCK_WIDTH, FIRST_BLOCK, BLOCKS_ACROSS, ORIENTATION = range(9)
LL, HL, LH, HH = range(4)
# Of the table of precincts. Y and X are on the reference grid.
COMPONENT, RESOLUTION, Y, X = range(4)
# Of the table of each precinct's code-blocks in each of its subbands.
CORNER, STRIDE, ROWS, COLUMNS, ROOT = range(5)

LAYER, PRECINCT = 4, 5  # further keys of the order of packets
ORDERS = (
    (LAYER, RESOLUTION, PRECINCT),
    (RESOLUTION, LAYER, PRECINCT),
    (RESOLUTION, Y, X, COMPONENT, LAYER),
    (Y, X, COMPONENT, RESOLUTION, LAYER),
    (COMPONENT, Y, X, RESOLUTION, LAYER),
)


@inline
def ceiling_shift(value: int, shift: int) -> int:
    """Divides by a power of two, and rounds up."""
    return -(-value >> shift)


@inline
def cells(start: int, stop: int, size: int) -> int:
    """How many cells of 2**size an interval touches."""
    return ceiling_shift(stop, size) - (start >> size) if stop > start else 0


@kernel
def tree_size(rows: int, columns: int) -> int:
    """The nodes of a tag tree."""
    size = rows * columns
    while rows * columns > 1:
        rows = (rows + 1) >> 1
        columns = (columns + 1) >> 1
        size += rows * columns
    return size


@kernel
def _subbands(area: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The table, and the numbers of code-blocks and precincts. These stop growing once they are past their limits."""
    components, resolutions, _ = sizes.shape
    table = np.zeros((components, 3 * resolutions - 2, 9), np.int64)
    blocks = precincts = 0
    for component in range(components):
        for number in range(table.shape[1]):
            band = table[component, number]
            resolution = (number + 2) // 3
            orientation = (number - 1) % 3 + 1 if number else LL
            level = resolutions - max(resolution, 1)
            size = sizes[component, resolution]
            for edge in range(4):
                is_high = orientation & 1 if edge & 1 else orientation >> 1
                band[edge] = ceiling_shift(area[edge] - (is_high << level >> 1), level)
            band[BLOCK_HEIGHT] = min(size[2], size[0] - (number > 0))
            band[BLOCK_WIDTH] = min(size[3], size[1] - (number > 0))
            band[FIRST_BLOCK] = blocks
            band[BLOCKS_ACROSS] = cells(band[LEFT], band[RIGHT], band[BLOCK_WIDTH])
            band[ORIENTATION] = orientation
            down = cells(band[TOP], band[BOTTOM], band[BLOCK_HEIGHT])
            blocks += min(down, BLOCK_LIMIT + 1) * min(band[BLOCKS_ACROSS], BLOCK_LIMIT + 1)
            if orientation <= HL:
                level = resolutions - 1 - resolution
                down = cells(ceiling_shift(area[TOP], level), ceiling_shift(area[BOTTOM], level), size[0])
                across = cells(ceiling_shift(area[LEFT], level), ceiling_shift(area[RIGHT], level), size[1])
                precincts += min(down, PACKET_LIMIT + 1) * min(across, PACKET_LIMIT + 1)
    return table, blocks, precincts


@kernel
def _place_blocks(band: np.ndarray, row: int, column: int, height: int, width: int, grid: np.ndarray) -> None:
    """Those of the precinct at a row and a column, whose sides in the subband are 2**height and 2**width."""
    top = max(row << height, band[TOP])
    left = max(column << width, band[LEFT])
    grid[ROWS] = cells(top, min((row + 1) << height, band[BOTTOM]), band[BLOCK_HEIGHT])
    grid[COLUMNS] = cells(left, min((column + 1) << width, band[RIGHT]), band[BLOCK_WIDTH])
    grid[STRIDE] = band[BLOCKS_ACROSS]
    rows_before = (top >> band[BLOCK_HEIGHT]) - (band[TOP] >> band[BLOCK_HEIGHT])
    columns_before = (left >> band[BLOCK_WIDTH]) - (band[LEFT] >> band[BLOCK_WIDTH])
    grid[CORNER] = band[FIRST_BLOCK] + rows_before * grid[STRIDE] + columns_before


@kernel
def _precincts(area: np.ndarray, sizes: np.ndarray, subbands: np.ndarray, table: np.ndarray, grids: np.ndarray) -> int:
    """Fills the last two. Gives the number of nodes of all tag trees of one kind."""
    components, resolutions, _ = sizes.shape
    number = nodes = 0
    for component in range(components):
        for resolution in range(resolutions):
            level = resolutions - 1 - resolution
            height, width = sizes[component, resolution, 0], sizes[component, resolution, 1]
            top, left = ceiling_shift(area[TOP], level), ceiling_shift(area[LEFT], level)
            down = cells(top, ceiling_shift(area[BOTTOM], level), height)
            across = cells(left, ceiling_shift(area[RIGHT], level), width)
            halving = min(resolution, 1)
            for place in range(down * across):
                row = (top >> height) + place // across
                column = (left >> width) + place % across
                table[number, COMPONENT] = component
                table[number, RESOLUTION] = resolution
                table[number, Y] = max(row << height << level, area[TOP])
                table[number, X] = max(column << width << level, area[LEFT])
                for own in range(1 + 2 * halving):
                    grid = grids[number, own]
                    band = subbands[component, 3 * resolution - 2 * halving + own]
                    _place_blocks(band, row, column, height - halving, width - halving, grid)
                    grid[ROOT] = nodes
                    nodes += tree_size(grid[ROWS], grid[COLUMNS])
                number += 1
    return nodes


def _sizes(coding: Coding) -> np.ndarray:
    """(components, resolutions, 4): the height and the width of precincts, and those of code-blocks."""
    largest = [LARGEST_PRECINCT] * (coding.levels + 1)
    by_style = {
        style: [(size >> 4, size & 15, style.block_height, style.block_width) for size in style.precincts or largest]
        for style in set(coding.styles)
    }
    return np.array([by_style[style] for style in coding.styles], np.int64)


def _packets(precincts: np.ndarray, coding: Coding) -> np.ndarray:
    numbers, layers = np.divmod(np.arange(len(precincts) * coding.layers), coding.layers)
    keys = [*precincts[numbers].T, layers, numbers]
    is_waiting = np.ones(len(numbers), bool)
    sequences = []
    for own in coding.progressions:
        is_taken = is_waiting & (layers < own.layer_end)
        if coding.changes:
            is_taken &= (own.first_resolution <= keys[RESOLUTION]) & (keys[RESOLUTION] < own.resolution_end)
            is_taken &= (own.first_component <= keys[COMPONENT]) & (keys[COMPONENT] < own.component_end)
        order = np.lexsort([keys[key] for key in reversed(ORDERS[own.order])])
        sequences.append(order[is_taken[order]])
        is_waiting &= ~is_taken
    require(not is_waiting.any(), "its progressions leave packets out")
    order = np.concatenate(sequences)
    return np.column_stack([numbers[order], layers[order], keys[COMPONENT][order]])


class Geometry:
    """Of one tile. Raises ValueError past the limits.

    Attributes:
        subbands: (components, subbands, 9).
        grids: (precincts, 3, 5).
        packets: (packets, 3) in the codestream's order: the precinct, the layer and the component of each.
        nodes: Of all tag trees of one kind.
    """

    def __init__(self, area: Rectangle, coding: Coding, most_packets: int = PACKET_LIMIT) -> None:
        self.area = area
        edges = np.array(area, np.int64)
        sizes = _sizes(coding)
        self.subbands, self.block_count, count = _subbands(edges, sizes)
        require(self.block_count <= min(BLOCK_LIMIT, VISIT_LIMIT // coding.layers), "a tile has too many code-blocks")
        require(count * coding.layers <= min(most_packets, PACKET_LIMIT), "a tile has too many packets")
        precincts = np.zeros((count, 4), np.int64)
        self.grids = np.zeros((count, 3, 5), np.int32)
        self.nodes = _precincts(edges, sizes, self.subbands, precincts, self.grids)
        self.packets = _packets(precincts, coding)

    def subband_of_blocks(self) -> np.ndarray:
        """For each code-block, counting through the components."""
        firsts = self.subbands[..., FIRST_BLOCK].ravel()
        return np.searchsorted(firsts, np.arange(self.block_count), "right") - 1

    def bit_planes(self, coding: Coding) -> np.ndarray:
        """Mb for each code-block, if the coding `is_plain`."""
        return np.array(coding.bit_planes(), np.int64).ravel()[self.subband_of_blocks()]
