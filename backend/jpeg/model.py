"""The context model of quantised DCT coefficients.

A block's 49 inner coefficients come first, then its top row and left column, and then its DC. Magnitudes are expected
to be like those nearby. Signs and the DC are expected to close the gaps between the samples on both sides of a border.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import borrowed, kernel, signed, unsigned
from .checks import require
from .frames import COUNTS, RESIDUAL, ZIGZAG, CoefficientFrame
from .range_coder import DECISIONS, Coder, code_number, code_sign
from .subroutines import inlined

COUNT, AC, DC = range(3)  # the kinds of numbers
INNER, ROW, COLUMN = range(3)  # the groups of AC coefficients
ORDER = np.array([k for k in ZIGZAG if k > 8 and k % 8] + list(range(1, 8)) + list(range(8, 64, 8)))
GROUP_STARTS = np.array([0, 49, 56, 63])
# What each frequency adds to the samples, extrapolated to the block's border, in 64ths of what the lowest does.
BORDER = np.array([64, 92, 104, 120, 136, 136, 116, 72])
LEVELS = np.array([v if v < 4 else 2 * v.bit_length() - 4 + (v >> v.bit_length() - 2) for v in range(4096)], np.uint8)
LARGEST = 32767
# Each coefficient's cell in a grid with a blank margin, so that it has all its neighbours.
GRID_WIDTH = 10
CELLS = np.array([(k // 8 + 2) * GRID_WIDTH + k % 8 for k in range(64)])
# The rows of `work`, a component's scratch array.
KNOWN = 0  # by cell: the block's magnitudes so far
AROUND = 1  # by cell: its neighbours' magnitudes, weighted and summed
USUAL = 2  # by coefficient: a running mean of magnitudes, in 256ths
STEPS = 3  # by coefficient: the quantisation table
RECIPROCALS = 4  # by coefficient: 65,536 // its step
UPPER_GAPS = 5  # by column: what the block still lacks to continue the one above
LEFT_GAPS = 6  # by row: the same for the one on the left
AGREEMENT = 7  # in its first place: a running mean of the product of signs in this component and the one before
WORK_SHAPE = (8, 12 * GRID_WIDTH)


class Neighbours(NamedTuple):
    """The indices of a block and of those that predict it."""

    own: int
    above: int
    left: int
    above_left: int
    above_right: int
    previous: int  # in the component before
    earlier: int  # in the one before that
    has_above: bool
    has_left: bool
    component: int


@inlined
def _at(rows: np.ndarray, row: int, column: int) -> int:
    return signed(rows[unsigned(row), unsigned(column)])


@inlined
def _level(value: int) -> int:
    """Of its magnitude: from 0 to 23, in half octaves."""
    return signed(LEVELS[unsigned(min(abs(value), 4095))])


@inlined
def _context(major: int, value: int) -> int:
    """From a small number and the magnitude of `value`."""
    return 32 * major + _level(value)


@inlined
def _sign_context(major: int, hint: int) -> int:
    """From a small number and a value whose sign may tell."""
    level = min(_level(hint), 15)
    return 32 * major + (16 - level if hint < 0 else 16 + level)


@inlined
def _pair(work: np.ndarray, row: int, cell: int, lag: int) -> int:
    """The sum of the cells that lie `lag` before and after."""
    return _at(work, row, cell - lag) + _at(work, row, cell + lag)


@inlined
def _open_gaps(blocks: np.ndarray, work: np.ndarray, near: Neighbours) -> None:
    """Sets the gaps to what the blocks above and on the left have at their borders to this one."""
    for line in range(8):
        upper = left = 0
        for frequency in range(8):
            weight = -BORDER[frequency] if frequency & 1 else BORDER[frequency]
            upper += weight * _at(work, STEPS, 8 * frequency + line) * _at(blocks, near.above, 8 * frequency + line)
            left += weight * _at(work, STEPS, 8 * line + frequency) * _at(blocks, near.left, 8 * line + frequency)
        work[UPPER_GAPS, line] = upper if near.has_above else 0
        work[LEFT_GAPS, line] = left if near.has_left else 0


@inlined
def _hints(work: np.ndarray, near: Neighbours, k: int) -> tuple[int, int]:
    """The values of coefficient `k`, in quarters of its step, that would close the upper gap and the left one."""
    upper, left = _at(work, UPPER_GAPS, k & 7), _at(work, LEFT_GAPS, k >> 3)
    has_both = near.has_above and near.has_left
    if k < 8:
        left = left - _at(work, UPPER_GAPS, 0) if has_both else 0
    elif k & 7 == 0:
        upper = upper - _at(work, LEFT_GAPS, 0) if has_both else 0
    reciprocal = _at(work, RECIPROCALS, k)
    return upper * reciprocal + (1 << 19) >> 20, left * reciprocal + (1 << 19) >> 20


@inlined
def _survey(blocks: np.ndarray, work: np.ndarray, near: Neighbours) -> None:
    """Gathers the neighbours' magnitudes."""
    for k in range(1, 64):
        left, above_right = abs(_at(blocks, near.left, k)), abs(_at(blocks, near.above_right, k))
        above, above_left = abs(_at(blocks, near.above, k)), abs(_at(blocks, near.above_left, k))
        cell = unsigned(CELLS[k])
        work[AROUND, cell] = 2 * (above + left) + above_left + above_right
        work[KNOWN, cell] = 0
        work[USUAL, k] += 16 * (left + above_right) - (work[USUAL, k] + 7 >> 3)


@inlined
def _code_count(coder: Coder, blocks: np.ndarray, work: np.ndarray, near: Neighbours, group: int) -> int:
    """The number of a group's coefficients that are not 0."""
    count = around = hinted = beside = 0
    for index in range(GROUP_STARTS[group], GROUP_STARTS[group + 1]):
        k = ORDER[unsigned(index)]
        cell = CELLS[unsigned(k)]
        count += _at(blocks, near.own, k) != 0
        around += min((_at(work, USUAL, k) >> 3) + _at(work, AROUND, cell), 24)
        if group != INNER:
            upper, left = _hints(work, near, k)
            hinted += min(abs(upper if group == ROW else left), 6)
            beside += min(_at(work, KNOWN, cell + (GRID_WIDTH if group == ROW else 1)), 2)
    if group == INNER:
        for line in range(1, 8):
            hinted += min(abs(_hints(work, near, line)[0]), 16) + min(abs(_hints(work, near, 8 * line)[1]), 16)
    note = COUNTS + group
    above, left = _at(blocks, near.above, note), _at(blocks, near.left, note)
    corners = _at(blocks, near.above_left, note) + _at(blocks, near.above_right, note)
    chroma = min(near.component, 1)
    contexts = (
        _context(group, 2 * (above + left) + corners),
        _context(group, min(above, left)),
        _context(4 * group + near.component, _at(blocks, near.previous, note)),
        _context(2 * group + chroma, max(above, left) if group == INNER else _at(blocks, near.own, COUNTS)),
        64 * group + around // (24 if group == INNER else 8),
        _context(4 * group + (beside >> 2), hinted),
    )
    return code_number(coder, COUNT, contexts, count)


@inlined
def _code_ac_sign(coder: Coder, blocks: np.ndarray, work: np.ndarray, near: Neighbours, k: int, expected: int) -> int:
    magnitude = _at(work, KNOWN, CELLS[k])
    previous = _at(blocks, near.previous, k)
    upper, left = _hints(work, near, k)
    variance = (expected + 16) * (expected + 16)
    row, column = k >> 3, k & 7
    agreement = _at(work, AGREEMENT, 0)
    contexts = (
        _sign_context(min(row, 3) if column else 0, 512 * magnitude * upper // variance),
        _sign_context(min(column, 3) if row else 0, 512 * magnitude * left // variance),
        _sign_context(near.component, magnitude * previous),
        _sign_context(near.component, magnitude * _at(blocks, near.earlier, k)),
        9 * k + 3 * np.sign(upper) + np.sign(left) + 4,
        _sign_context(near.component, np.sign(previous) * agreement >> 2),
    )
    sign = code_sign(coder, AC, contexts, _at(blocks, near.own, k))
    if previous:
        work[AGREEMENT, 0] = agreement + 16 * sign * np.sign(previous) - (agreement >> 4)
    return sign


@inlined
def _code_group(coder: Coder, blocks: np.ndarray, work: np.ndarray, near: Neighbours, group: int) -> bool:
    """False if the data is damaged."""
    remaining = _code_count(coder, blocks, work, near, group)
    index, end = GROUP_STARTS[group], GROUP_STARTS[group + 1]
    if remaining > end - index:
        return False
    blocks[near.own, COUNTS + group] = remaining
    chroma = min(near.component, 1)
    while remaining and index < end:
        k = ORDER[unsigned(index)]
        cell = CELLS[unsigned(k)]
        adjacent = _pair(work, KNOWN, cell, 1) + _pair(work, KNOWN, cell, GRID_WIDTH)
        farther = _pair(work, KNOWN, cell, 2) + _pair(work, KNOWN, cell, 2 * GRID_WIDTH)
        diagonal = _pair(work, KNOWN, cell, GRID_WIDTH - 1) + _pair(work, KNOWN, cell, GRID_WIDTH + 1)
        inside = 2 * adjacent + farther + diagonal
        wide = _pair(work, AROUND, cell, 1) + _pair(work, AROUND, cell, GRID_WIDTH)
        expected = _at(work, AROUND, cell) + 3 * inside + (wide >> 1) + (_at(work, USUAL, k) >> 5)
        upper, left = _hints(work, near, k)
        hint = upper if group == ROW else left if group == COLUMN else upper + left
        contexts = (
            64 * chroma + k,
            64 * group + signed(np.uint32(32 * remaining) // np.uint32(end - index)),
            _context(2 * group + chroma, expected),
            _context(near.component, _at(blocks, near.previous, k)),
            _context(group, hint),
            _context(group, inside),
        )
        magnitude = code_number(coder, AC, contexts, abs(_at(blocks, near.own, k)))
        if magnitude > LARGEST:
            return False
        if magnitude:
            work[KNOWN, unsigned(cell)] = magnitude
            value = magnitude * _code_ac_sign(coder, blocks, work, near, k, expected)
            blocks[near.own, k] = value
            work[UPPER_GAPS, k & 7] -= BORDER[k >> 3] * _at(work, STEPS, k) * value if near.has_above else 0
            work[LEFT_GAPS, k >> 3] -= BORDER[k & 7] * _at(work, STEPS, k) * value if near.has_left else 0
            remaining -= 1
        index += 1
    return remaining == 0


@inlined
def _code_dc(coder: Coder, blocks: np.ndarray, work: np.ndarray, near: Neighbours) -> bool:
    """False if the data is damaged."""
    step = _at(work, STEPS, 0)
    from_above = (_at(work, UPPER_GAPS, 0) + 8 * step) // (16 * step)
    from_left = (_at(work, LEFT_GAPS, 0) + 8 * step) // (16 * step) if near.has_left else from_above
    if not near.has_above:
        from_above = from_left
    upper_misfit = left_misfit = 4
    for frequency in range(1, 4):
        upper_misfit += abs(_hints(work, near, frequency)[0])
        left_misfit += abs(_hints(work, near, 8 * frequency)[1])
    misfit = upper_misfit + left_misfit
    share = 8 + 16 * left_misfit // misfit
    fine = (share * from_above + (32 - share) * from_left + 16) >> 5
    predicted = min(max((fine + 2) >> 2, -LARGEST), LARGEST)
    count = _at(blocks, near.own, COUNTS) + _at(blocks, near.own, COUNTS + ROW) + _at(blocks, near.own, COUNTS + COLUMN)
    above, left = _at(blocks, near.above, RESIDUAL), _at(blocks, near.left, RESIDUAL)
    previous, earlier = _at(blocks, near.previous, RESIDUAL), _at(blocks, near.earlier, RESIDUAL)
    gap = _at(blocks, near.above, 0) + _at(blocks, near.left, 0) - 2 * predicted
    slope = gap + predicted - _at(blocks, near.above_left, 0)
    chroma = min(near.component, 1)
    contexts = (
        _context(chroma, from_above - from_left),
        _context(chroma, count),
        _context(chroma, abs(above) + abs(left)),
        _context(near.component, previous),
        _context(0, misfit),
        _context(chroma, gap),
    )
    actual = _at(blocks, near.own, 0) - predicted
    residual = code_number(coder, DC, contexts, abs(actual))
    if residual:
        contexts = (
            _sign_context(chroma, residual * gap),
            _sign_context(near.component, residual * previous),
            _sign_context(near.component, residual * earlier),
            _sign_context(chroma, slope),
            _sign_context(chroma, fine - 4 * predicted),
            _sign_context(chroma, above + left),
        )
        residual *= code_sign(coder, DC, contexts, actual)
    blocks[near.own, 0] = predicted + residual
    blocks[near.own, RESIDUAL] = min(max(residual, -LARGEST), LARGEST)
    return abs(predicted + residual) <= LARGEST


@inlined
def _colocated(planes: np.ndarray, component: int, other: int, y: int, x: int) -> int:
    """The block of component `other` at the place of a block of `component`, or else the blank block."""
    if other < 0:
        return 0
    row = y * planes[other, 3] // planes[component, 3]
    column = x * planes[other, 4] // planes[component, 4]
    return planes[other, 0] + row * planes[other, 2] + column


@kernel
def _code_plane(
    coder: Coder, blocks: np.ndarray, work: np.ndarray, planes: np.ndarray, component: int, is_continued: bool
) -> bool:
    """`planes` has a `Plane` in each row. False if the data is damaged."""
    coder, blocks, work, planes = borrowed((coder, blocks, work, planes))
    start, rows, columns = planes[component, 0], planes[component, 1], planes[component, 2]
    for index in range(rows * columns):
        y, x = index // columns, index % columns
        own = start + index
        has_above = y > 0 or is_continued
        above = own - columns if has_above else own - 1 if x else 0
        near = Neighbours(
            own=own,
            above=above,
            left=own - 1 if x else above,
            above_left=above - 1 if has_above and x else above,
            above_right=above + 1 if has_above and x + 1 < columns else above,
            previous=_colocated(planes, component, component - 1, y, x),
            earlier=_colocated(planes, component, component - 2, y, x),
            has_above=has_above,
            has_left=x > 0,
            component=component,
        )
        _survey(blocks, work, near)
        _open_gaps(blocks, work, near)
        for group in range(3):
            if not _code_group(coder, blocks, work, near, group):
                return False
        if not _code_dc(coder, blocks, work, near) or coder.state[DECISIONS] < 0:
            return False
    return True


def code_frame(coder: Coder, frame: CoefficientFrame, previous: CoefficientFrame | None, steps: np.ndarray) -> None:
    """Writes or reads the frame's coefficients. `steps` are the four quantisation tables. Raises ValueError."""
    is_continued = frame.continue_from(previous)
    planes = np.array(frame.planes, np.int64)
    for component, table in enumerate(frame.quantisers):
        work = np.zeros(WORK_SHAPE, np.int64)
        work[STEPS, :64] = steps[table & 3]
        work[RECIPROCALS, :64] = 65536 // steps[table & 3]
        require(_code_plane(coder, frame.blocks, work, planes, component, is_continued), "its JPEG is damaged")
