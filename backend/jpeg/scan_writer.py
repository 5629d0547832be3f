"""Huffman-codes a scan as libjpeg does (ITU-T T.81, annexes F and G), or counts its symbols."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import borrowed, kernel, signed, unsigned
from .checks import require
from .frames import ZIGZAG, Scan
from .huffman import TABLES, fill_codes
from .subroutines import inlined, subroutine

CORRECTION_LIMIT = 937  # bits that may wait for the end of a run of blocks
BITS, BIT_COUNT, POSITION, RUN, WAITING, HAS_FAILED, PREDICTIONS = range(7)
BIT_LENGTHS = np.array([value.bit_length() for value in range(256)], np.uint8)


class Writer(NamedTuple):
    """If `is_counting`, `codes` gets the symbols' frequencies and nothing is written."""

    output: np.ndarray
    codes: np.ndarray
    corrections: np.ndarray
    state: np.ndarray
    is_counting: bool


@inlined
def _put_byte(output: np.ndarray, state: np.ndarray, byte: int) -> None:
    if state[POSITION] < len(output):
        output[unsigned(state[POSITION])] = byte
    state[POSITION] += 1


@subroutine
def _put(output: np.ndarray, state: np.ndarray, bits: int, count: int) -> None:
    held = (state[BITS] & 255) << count | bits & (1 << count) - 1
    count += state[BIT_COUNT]
    while count >= 8:
        count -= 8
        byte = held >> count & 255
        _put_byte(output, state, byte)
        if byte == 255:
            _put_byte(output, state, 0)
    state[BITS] = held
    state[BIT_COUNT] = count


@inlined
def _put_symbol(writer: Writer, table: int, symbol: int, bits: int, count: int) -> None:
    code = writer.codes[unsigned(table), unsigned(symbol)]
    if writer.is_counting:
        writer.codes[unsigned(table), unsigned(symbol)] = code + 1
    elif code:
        _put(writer.output, writer.state, code >> 5 << count | bits & (1 << count) - 1, (code & 31) + count)
    else:
        writer.state[HAS_FAILED] = 1


@inlined
def _size(magnitude: int) -> int:
    """The bits of a number below 65,536."""
    return signed(BIT_LENGTHS[magnitude >> 8]) + 8 if magnitude > 255 else signed(BIT_LENGTHS[unsigned(magnitude)])


@subroutine
def _flush(writer: Writer, table: int) -> None:
    """Ends any run of blocks, and writes the correction bits that wait."""
    state = writer.state
    if state[RUN]:
        count = _size(state[RUN]) - 1
        _put_symbol(writer, table, count << 4, state[RUN], count)
    if not writer.is_counting:
        for index in range(state[WAITING]):
            _put(writer.output, state, writer.corrections[index], 1)
    state[RUN] = state[WAITING] = 0


@inlined
def _put_band(writer: Writer, scan: Scan, block: np.ndarray, table: int) -> None:
    """A block's AC coefficients."""
    state = writer.state
    first = max(scan.first, 1)
    largest_new = 1 if scan.is_refinement else 1 << 16
    last_new = scan.last
    while last_new >= first and not 0 < abs(signed(block[unsigned(ZIGZAG[last_new])])) >> scan.shift <= largest_new:
        last_new -= 1
    if last_new >= first and state[RUN]:
        _flush(writer, table)
    zeros = 0
    for k in range(first, (scan.last if scan.is_refinement else last_new) + 1):
        value = signed(block[unsigned(ZIGZAG[unsigned(k)])])
        magnitude = abs(value) >> scan.shift
        if magnitude == 0:
            zeros += 1
            continue
        while zeros > 15 and k <= last_new:
            _put_symbol(writer, table, 0xF0, 0, 0)
            _flush(writer, table)
            zeros -= 16
        if magnitude > largest_new:
            writer.corrections[state[WAITING]] = magnitude & 1
            state[WAITING] += 1
            continue
        size = min(_size(magnitude), 15)
        _put_symbol(writer, table, zeros << 4 | size, magnitude if value > 0 else ~magnitude, size)
        if state[WAITING]:
            _flush(writer, table)
        zeros = 0
    if last_new < scan.last:
        state[RUN] += 1
        if state[RUN] == scan.longest_run or state[WAITING] > CORRECTION_LIMIT:
            _flush(writer, table)


@kernel
def _write(writer: Writer, scan: Scan, blocks: np.ndarray, padding: int) -> None:
    writer, scan, blocks = borrowed((writer, scan, blocks))
    state, members = writer.state, scan.members
    units = scan.rows * scan.columns
    for unit in range(units):
        y, x = unit // scan.columns, unit % scan.columns
        for member in range(len(members)):
            block = blocks[members[member, 0] + y * members[member, 1] + x * members[member, 2]]
            value = signed(block[0]) >> scan.shift
            if scan.first == 0 and scan.is_refinement:
                _put(writer.output, state, value, 1)
            elif scan.first == 0:
                difference = value - state[PREDICTIONS + members[member, 3]]
                state[PREDICTIONS + members[member, 3]] = value
                size = _size(abs(difference))
                _put_symbol(writer, members[member, 4], size, difference - (difference < 0), size)
            if scan.last:
                _put_band(writer, scan, block, members[member, 5])
        is_last = unit + 1 == units
        if is_last or (scan.interval and (unit + 1) % scan.interval == 0):
            _flush(writer, members[0, 5])
            _put(writer.output, state, padding, -state[BIT_COUNT] & 7)
            if not is_last:
                _put_byte(writer.output, state, 255)
                _put_byte(writer.output, state, 0xD0 + (unit // scan.interval & 7))
            for place in range(4):
                state[PREDICTIONS + place] = 0


def _new_writer(room: int, is_counting: bool) -> Writer:
    return Writer(
        output=np.empty(room, np.uint8),
        codes=np.zeros((TABLES, 256), np.int64),
        corrections=np.empty(CORRECTION_LIMIT + 64, np.int64),
        state=np.zeros(PREDICTIONS + 4, np.int64),
        is_counting=is_counting,
    )


def count_symbols(scan: Scan, blocks: np.ndarray) -> np.ndarray:
    """How often the scan has each symbol of each table: (TABLES, 256)."""
    writer = _new_writer(0, True)
    _write(writer, scan, blocks, 0)
    return writer.codes


def write_scan(scan: Scan, blocks: np.ndarray, tables: np.ndarray, pads_with_ones: bool, room: int) -> bytes:
    """Its entropy-coded data, with restart markers. Raises ValueError if that takes more bytes than `room`."""
    writer = _new_writer(max(room, 0), False)
    fill_codes(tables, writer.codes)
    _write(writer, scan, blocks, 255 if pads_with_ones else 0)
    require(not writer.state[HAS_FAILED] and writer.state[POSITION] <= room, "its scan cannot be written")
    return writer.output[: writer.state[POSITION]].tobytes()
