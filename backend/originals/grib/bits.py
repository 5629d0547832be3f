"""Unsigned integers of any widths, highest bit first."""

from __future__ import annotations

import numpy as np

from ...archive.header import require
from ...jit import kernel, signed

WIDTH_LIMIT = 32


def _widths(widths: np.ndarray | int, count: int) -> tuple[np.ndarray, int]:
    """One for each integer, and their sum."""
    require(np.min(widths, initial=0) >= 0 and np.max(widths, initial=0) <= WIDTH_LIMIT, "its integers are too wide")
    each = np.empty(count, np.uint8)
    each[:] = widths
    return each, int(each.sum(dtype=np.int64))


class BitReader:
    """Each read starts on a byte."""

    def __init__(self, data: bytes, start: int = 0) -> None:
        self._data = np.frombuffer(data, np.uint8)
        self._end = 8 * start

    def read(self, widths: np.ndarray | int, count: int) -> np.ndarray:
        """As int64. Raises ValueError."""
        each, total = _widths(widths, count)
        start = -(-self._end // 8)
        self._end = 8 * start + total
        require(self._end <= 8 * len(self._data), "its data is cut short")
        return _read(self._data[start:], each)

    def tail(self) -> bytes:
        """What follows the last read: a byte with the bits that fill its last byte, and the other bytes."""
        whole, used = divmod(self._end, 8)
        padding = int(self._data[whole]) & 0xFF >> used if used else 0
        return bytes([padding]) + self._data[whole + bool(used) :].tobytes()


def pack_bits(integers: np.ndarray, widths: np.ndarray | int, tail: bytes = b"\0") -> bytes:
    """Their lowest bits, and then a tail like `BitReader.tail`. Raises ValueError."""
    each, total = _widths(widths, len(integers))
    packed = _write(np.array(integers, np.int64), each, -(-total // 8))
    if total % 8:
        packed[-1] |= tail[0] & 0xFF >> total % 8
    return packed.tobytes() + tail[1:]


def bits_for(integers: np.ndarray) -> int:
    """The width of the largest."""
    return int(integers.max(initial=0)).bit_length()


@kernel
def _read(data: np.ndarray, widths: np.ndarray) -> np.ndarray:
    integers = np.empty(len(widths), np.int64)
    held = count = place = 0
    for index in range(len(widths)):
        while count < widths[index]:
            held = held << 8 | data[place]
            count += 8
            place += 1
        count -= widths[index]
        integers[index] = held >> count
        held &= (1 << count) - 1
    return integers


@kernel
def _write(integers: np.ndarray, widths: np.ndarray, size: int) -> np.ndarray:
    data = np.empty(size, np.uint8)
    held = count = place = 0
    for index in range(len(widths)):
        width = signed(widths[index])
        held = held << width | integers[index] & (1 << width) - 1
        count += width
        while count >= 8:
            count -= 8
            data[place] = held >> count & 0xFF
            place += 1
    if count:
        data[place] = held << 8 - count & 0xFF
    return data
