"""Huffman-decodes a scan (ITU-T T.81, annexes F and G). It checks little, since it is then written and compared."""

from __future__ import annotations

import numpy as np

from ..jit import borrowed, kernel, signed
from .frames import ZIGZAG, Scan
from .subroutines import inlined, subroutine


@inlined
def _take(data: np.ndarray, cursor: np.ndarray, count: int) -> int:
    """Up to 16 bits. `data` ends with three spare bytes, and `cursor[0]` counts bits."""
    start = min(cursor[0] >> 3, len(data) - 3)
    window = signed(data[start]) << 16 | signed(data[start + 1]) << 8 | signed(data[start + 2])
    value = window >> 24 - (cursor[0] & 7) - count & (1 << count) - 1
    cursor[0] += count
    return value


@subroutine
def _symbol(data: np.ndarray, cursor: np.ndarray, tables: np.ndarray, number: int) -> int:
    window = _take(data, cursor, 16)
    first_code = 0
    position = 16
    for length in range(1, 17):
        count = signed(tables[number, length - 1])
        rank = (window >> 16 - length) - first_code
        if 0 <= rank < count:
            cursor[0] -= 16 - length
            return signed(tables[number, position + rank])
        position += count
        first_code = (first_code + count) << 1
    return 0


@subroutine
def _amplitude(data: np.ndarray, cursor: np.ndarray, size: int) -> int:
    bits = _take(data, cursor, size)
    return bits if 2 * bits >> size else bits + 1 - (1 << size)


@subroutine
def _skip(data: np.ndarray, cursor: np.ndarray, block: np.ndarray, scan: Scan, k: int, zeros: int) -> int:
    """The place of the zero that follows so many from `k` on. Refines the other coefficients on the way."""
    if not scan.is_refinement:
        return k + zeros
    while k <= scan.last:
        value = block[ZIGZAG[k]]
        if value:
            correction = _take(data, cursor, 1) << scan.shift
            block[ZIGZAG[k]] = value + correction if value > 0 else value - correction
        elif zeros == 0:
            break
        else:
            zeros -= 1
        k += 1
    return k


@kernel
def _read(data: np.ndarray, tables: np.ndarray, scan: Scan, blocks: np.ndarray, state: np.ndarray) -> None:
    data, tables, scan, blocks, state = borrowed((data, tables, scan, blocks, state))
    cursor, predictions = state[:1], state[1:]
    members = scan.members
    run = 0
    for unit in range(scan.rows * scan.columns):
        if scan.interval and unit and unit % scan.interval == 0:
            cursor[0] = (cursor[0] + 7 & -8) + 16
            for place in range(4):
                predictions[place] = 0
            run = 0
        if cursor[0] > 8 * len(data):
            return
        y, x = unit // scan.columns, unit % scan.columns
        for member in range(len(members)):
            block = blocks[members[member, 0] + y * members[member, 1] + x * members[member, 2]]
            if scan.first == 0 and scan.is_refinement:
                block[0] |= _take(data, cursor, 1) << scan.shift
            elif scan.first == 0:
                place = members[member, 3]
                size = min(_symbol(data, cursor, tables, members[member, 4]), 16)
                predictions[place] += _amplitude(data, cursor, size)
                block[0] = predictions[place] << scan.shift
            k = max(scan.first, 1)
            while k <= scan.last and run == 0:
                symbol = _symbol(data, cursor, tables, members[member, 5])
                zeros, size = symbol >> 4, symbol & 15
                if size == 0 and zeros < 15:
                    run = (1 << zeros) + _take(data, cursor, zeros)
                    break
                value = _amplitude(data, cursor, size) << scan.shift
                k = _skip(data, cursor, block, scan, k, zeros)
                if k <= scan.last:
                    block[ZIGZAG[k]] = value
                k += 1
            if run:
                _skip(data, cursor, block, scan, k, 64)
                run -= 1


def read_scan(data: bytes, tables: np.ndarray, scan: Scan, blocks: np.ndarray) -> None:
    """Adds what the entropy-coded `data` says to `blocks`."""
    unstuffed = bytearray(data).replace(b"\xff\x00", b"\xff") + bytes(3)
    _read(np.frombuffer(unstuffed, np.uint8), tables, scan, blocks, np.zeros(5, np.int64))
