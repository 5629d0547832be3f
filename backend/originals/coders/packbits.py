"""PackBits: packets of one repeated byte, or of literal bytes, each of up to 128."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ...archive.header import require
from ...jit import inline, kernel, signed
from ..chunks import WHOLE_LIMIT
from .filters import Findings, joined

LONGEST = 128
NO_OPERATION = 128  # a header that stands alone
STYLES = 4  # bit 0: packets run across rows. Bit 1: every pair is a repeat, also between literals.


@inline
def _run(plain: np.ndarray, start: int, end: int) -> int:
    length = 1
    while start + length < end and length < LONGEST and plain[start + length] == plain[start]:
        length += 1
    return length


@inline
def _expected(plain: np.ndarray, start: int, row: int, style: int) -> int:
    """The header of the packet that would begin at `start`."""
    end = len(plain) if style & 1 else min(start - start % row + row, len(plain))
    run = _run(plain, start, end)
    if run > 1:
        return 257 - run
    place = start + 1
    while place < end and place - start < LONGEST:
        run = _run(plain, place, end)
        if run == 1:
            place += 1
        elif run == 2 and not style & 2 and place + 2 < end and place - start < LONGEST - 2:
            if _run(plain, place + 2, end) > 1:
                break
            place += 2
        else:
            break
    return place - start - 1


@kernel
def _decode(stored: np.ndarray, plain: np.ndarray, headers: np.ndarray) -> tuple[int, int, int]:
    """The bytes of `plain` and of `stored`, and the number of `headers`. It stops before a packet that does not fit."""
    size = position = count = 0
    while position < len(stored):
        header = signed(stored[position])
        length = header + 1 if header < 128 else 0 if header == NO_OPERATION else 257 - header
        taken = length if header <= NO_OPERATION else 1
        if position + 1 + taken > len(stored) or size + length > len(plain):
            break
        for place in range(length):
            plain[size + place] = stored[position + 1 + (place if header < 128 else 0)]
        headers[count] = header
        count += 1
        size += length
        position += 1 + taken
    return size, position, count


@kernel
def _deviations(plain: np.ndarray, headers: np.ndarray, row: int, style: int) -> np.ndarray:
    """Each header less the expected one."""
    deviations = np.empty(len(headers), np.uint8)
    start = 0
    for number in range(len(headers)):
        header = signed(headers[number])
        deviations[number] = header - (_expected(plain, start, row, style) if start < len(plain) else 0) & 255
        start += header + 1 if header < 128 else 0 if header == NO_OPERATION else 257 - header
    return deviations


@kernel
def _encode(plain: np.ndarray, deviations: np.ndarray, row: int, style: int) -> np.ndarray:
    stored = np.empty(2 * len(plain) + len(deviations), np.uint8)
    size = start = number = 0
    while start < len(plain) or number < len(deviations):
        header = _expected(plain, start, row, style) if start < len(plain) else 0
        header = header + (signed(deviations[number]) if number < len(deviations) else 0) & 255
        length = header + 1 if header < 128 else 0 if header == NO_OPERATION else 257 - header
        if start + length > len(plain):
            break
        stored[size] = header
        taken = length if header <= NO_OPERATION else 1
        for place in range(taken):
            stored[size + 1 + place] = plain[start + place]
        size += 1 + taken
        start += length
        number += 1
    return stored[:size]


def _writable(data: bytes) -> np.ndarray:
    return np.frombuffer(bytearray(data), np.uint8)


class PackBits:
    """On rows of `row` bytes. The hints are a style, and how each packet's header differs from that style's."""

    def __init__(self, row: int) -> None:
        require(0 < int(row) <= WHOLE_LIMIT, "a row is out of range")
        self._row = int(row)

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        plain = np.empty(min(findings.limit, WHOLE_LIMIT, 64 * len(data)), np.uint8)
        headers = np.empty(len(data), np.uint8)
        size, length, count = _decode(_writable(data), plain, headers)
        findings.tail = data[length:]
        findings.is_identical = findings.wants_hints
        options = []
        for style in range(STYLES) if findings.wants_hints else ():
            deviations = _deviations(plain[:size], headers[:count], self._row, style)
            options.append((np.count_nonzero(deviations), bytes([style]) + deviations.tobytes()))
            if not options[-1][0]:
                break
        findings.hints = min(options)[1].rstrip(b"\0") if options else b""
        yield plain[:size].tobytes()

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        yield _encode(_writable(joined(plain)), _writable(hints[1:]), self._row, hints[0] if hints else 0).tobytes()
