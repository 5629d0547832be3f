"""Tier 1: from a tile's samples to the codeword of each code-block, a window and a resolution at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product

import numpy as np

from ...jit import borrowed, kernel, signed
from ..planes import ScratchPlanes
from . import mq
from .geometry import (
    BLOCK_HEIGHT,
    BLOCK_WIDTH,
    BLOCKS_ACROSS,
    BOTTOM,
    FIRST_BLOCK,
    LEFT,
    LL,
    ORIENTATION,
    RIGHT,
    TOP,
    Geometry,
    cells,
)
from .parameters import Coding, Rectangle
from .passes import PLANE_LIMIT, SYMBOL_ROOM, WORD_ROOM, count_planes, model
from .spool import Spool
from .wavelet import REACH, analyse, transform_colours

WINDOW = 2048  # twice the longest side of a code-block, so that none lies in two windows
WINDOW_SAMPLES = 8 << 20  # of the components that are transformed together, if there are more than three
SMALL_WINDOW = 1 << 12  # samples, below which it does not pay to look whether all are the same
FLUSHED, SHORTEST = range(2)  # how codewords end: as in OpenJPEG, or as in Kakadu
OFFSET, LENGTH, PLANES, PASSES = range(4)  # the columns of the table of code-blocks
ALL_PASSES = 3 * PLANE_LIMIT

# For some components and a rectangle: (components, height, width), which the caller may change.
Reader = Callable[[range, Rectangle], np.ndarray]
Workspace = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # words, symbols, ends of passes, and MQ states


@kernel
def _encode_block(
    block: np.ndarray,
    orientation: int,
    ending: int,
    entry: np.ndarray,
    workspace: Workspace,
    output: np.ndarray,
    before: int,
) -> int:
    """Fills its `entry` in the table. Its codeword follows the index `before`. Gives the index after that."""
    words, symbols, ends, states = workspace
    planes = count_planes(block)
    total = max(3 * planes - 2, 0)
    passes = min(entry[PASSES], total)
    entry[PLANES] = planes
    entry[PASSES] = passes
    if not passes:
        return before
    if planes > PLANE_LIMIT:
        raise ValueError("a coefficient is too large")
    model(block, planes, orientation, words, symbols, ends)
    if before + 2 * ends[total] + 16 > len(output):
        raise ValueError("a codeword is too long")
    registers = mq.encode(symbols[: ends[passes]], states, output, mq.start(states, output, before))
    if ending == FLUSHED:
        end = mq.flush(output, registers)
    else:
        pending = signed(output[registers[3]])
        mq.write_lower_bound(output, mq.encode(symbols[ends[passes] : ends[total]], states, output, registers))
        end = mq.truncate(output, before + 1, registers, pending)
    entry[OFFSET] += before + 1
    entry[LENGTH] = end - before - 1
    return end


@kernel
def _encode_window(
    coefficients: np.ndarray,
    corner: tuple[int, int],
    window: tuple[int, int, int, int],
    subbands: np.ndarray,
    ending: int,
    table: np.ndarray,
    workspace: Workspace,
    output: np.ndarray,
    offset: int,
) -> int:
    """The code-blocks of LL alone, or of three interleaved subbands. Gives the bytes of `output` that are used.

    `coefficients` begin at `corner`, and `output` will be at `offset`.
    """
    coefficients, subbands, table, workspace, output = borrowed((coefficients, subbands, table, workspace, output))
    used = signed(0)
    for component in range(len(subbands)):
        for band in subbands[component]:
            orientation = band[ORIENTATION]
            step = 1 if orientation == LL else 2
            down, across = orientation >> 1, orientation & 1
            height, width = band[BLOCK_HEIGHT], band[BLOCK_WIDTH]
            top = (window[TOP] - down + step - 1) // step
            left = (window[LEFT] - across + step - 1) // step
            bottom = (window[BOTTOM] - down + step - 1) // step
            right = (window[RIGHT] - across + step - 1) // step
            for row in range(top >> height, (top >> height) + cells(top, bottom, height)):
                first_row = max(row << height, top) * step + down - corner[0]
                last_row = (min((row + 1) << height, bottom) - 1) * step + down - corner[0]
                first = band[FIRST_BLOCK] + (row - (band[TOP] >> height)) * band[BLOCKS_ACROSS] - (band[LEFT] >> width)
                for column in range(left >> width, (left >> width) + cells(left, right, width)):
                    first_column = max(column << width, left) * step + across - corner[1]
                    last_column = (min((column + 1) << width, right) - 1) * step + across - corner[1]
                    block = coefficients[
                        component, first_row : last_row + 1 : step, first_column : last_column + 1 : step
                    ]
                    entry = table[first + column]
                    entry[OFFSET] = offset
                    used = _encode_block(block, orientation, ending, entry, workspace, output, used)
    return used


def _windows(area: Rectangle) -> Iterator[Rectangle]:
    if min(area.shape) > 0:
        tops = range(area.top - area.top % WINDOW, area.bottom, WINDOW)
        lefts = range(area.left - area.left % WINDOW, area.right, WINDOW)
        yield from (
            Rectangle(top, left, top + WINDOW, left + WINDOW).within(area) for top, left in product(tops, lefts)
        )


def _is_uniform(samples: np.ndarray) -> bool:
    """In each component, and with two samples or more each way, so that the transform leaves only LL."""
    if samples.size < SMALL_WINDOW or min(samples.shape[1:]) < 2:
        return False
    first_rows = samples[:, :1]
    return bool((first_rows == samples[:, :1, :1]).all() and (samples == first_rows).all())


def _read_scratch(planes: ScratchPlanes, area: Rectangle, components: range, part: Rectangle) -> np.ndarray:
    rows = slice(part.top - area.top, part.bottom - area.top)
    columns = slice(part.left - area.left, part.right - area.left)
    return planes.read(range(len(components)), rows, columns)


class BlockEncoder:
    """Encodes one tile into a spool.

    Attributes:
        table: (code-blocks, 4).
    """

    def __init__(self, geometry: Geometry, coding: Coding, ending: int, spool: Spool) -> None:
        self.table = np.zeros((geometry.block_count, 4), np.int64)
        self._geometry = geometry
        self._coding = coding
        self._ending = ending
        self._spool = spool
        self._workspace = (
            np.empty(10 * WORD_ROOM, np.int32),
            np.empty(SYMBOL_ROOM, np.uint8),
            np.empty(3 * PLANE_LIMIT, np.int64),
            np.empty(mq.CONTEXTS, np.int64),
        )

    def encode(self, read: Reader, ranges: list[tuple[int, int]], passes: np.ndarray | int) -> None:
        """Samples are clipped to their components' `ranges`. `passes` is how many to keep of each code-block's."""
        self.table[:, PASSES] = passes
        height, width = self._geometry.area.shape
        step = max(WINDOW_SAMPLES // (min(height, WINDOW) * min(width, WINDOW)), 3)
        for first in range(0, len(ranges), step):
            components = range(first, min(first + step, len(ranges)))
            limits = np.array(ranges[first : first + step], np.int32).T[..., None, None]
            self._encode_components(components, read, partial(self._centred, limits, first == 0))
        self.table[self.table[:, PLANES] == 0, PASSES] = 0

    def _centred(self, limits: np.ndarray, has_colours: bool, samples: np.ndarray) -> np.ndarray:
        lowest, highest = limits
        centred = np.empty(samples.shape, np.int32)
        np.minimum(samples, highest, out=centred, casting="unsafe")
        np.maximum(centred, lowest, out=centred)
        centred -= (lowest + highest + 1) >> 1
        if has_colours and self._coding.has_colour_transform:
            transform_colours(centred)
        return centred

    def _encode_components(self, components: range, read: Reader, prepare: Callable[[np.ndarray], np.ndarray]) -> None:
        area = self._geometry.area
        subbands = self._geometry.subbands[components.start : components.stop]
        with ExitStack() as stack:
            for resolution in range(self._coding.levels, 0, -1):
                lower = area.halved()
                scratch = ScratchPlanes((len(components), *lower.shape), np.dtype(np.int32), None)
                stack.callback(scratch.close)
                details = np.ascontiguousarray(subbands[:, 3 * resolution - 2 : 3 * resolution + 1])
                for window in _windows(area):
                    padded = window.widened(REACH).within(area)
                    low = self._decompose(read(components, padded), prepare, padded, window, details)
                    corner = window.halved()
                    if low.size:
                        scratch.write(corner.top - lower.top, corner.left - lower.left, low)
                area = lower
                read = partial(_read_scratch, scratch, area)
                prepare = np.ascontiguousarray
            for window in _windows(area):
                self._emit(prepare(read(components, window)), window, window, np.ascontiguousarray(subbands[:, :1]))

    def _decompose(
        self,
        samples: np.ndarray,
        prepare: Callable[[np.ndarray], np.ndarray],
        padded: Rectangle,
        window: Rectangle,
        details: np.ndarray,
    ) -> np.ndarray:
        """Encodes a window's high subbands, and gives its LL."""
        height, width = window.halved().shape
        if _is_uniform(samples):
            return np.broadcast_to(prepare(samples[:, :1, :1]), (len(samples), height, width))
        coefficients = prepare(samples)
        analyse(coefficients, padded.top, padded.left)
        self._emit(coefficients, padded, window, details)
        top = window.top + window.top % 2 - padded.top
        left = window.left + window.left % 2 - padded.left
        return coefficients[:, top : top + 2 * height : 2, left : left + 2 * width : 2]

    def _emit(self, coefficients: np.ndarray, padded: Rectangle, window: Rectangle, subbands: np.ndarray) -> None:
        output = np.empty(12 * coefficients.size + 2 * SYMBOL_ROOM, np.uint8)
        used = _encode_window(
            coefficients=coefficients,
            corner=padded[:2],
            window=window[:],
            subbands=subbands,
            ending=self._ending,
            table=self.table,
            workspace=self._workspace,
            output=output,
            offset=self._spool.size,
        )
        self._spool.append(output[:used].tobytes())
