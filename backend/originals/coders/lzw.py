"""TIFF's LZW. Encoders differ only in when they clear their table, and in how they end."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from ...archive.header import require
from ...jit import kernel, signed
from ..chunks import WHOLE_LIMIT
from .filters import Findings, joined

CLEAR, END, FIRST, CODES = 256, 257, 258, 4096
FULL = 3836  # the codes that libtiff writes between two clears
SLOTS = 1 << 14  # of the encoder's hash table
# The endings, as bits: the end code has the width of the code before it; a clear precedes it; it is left out.
NARROW_END, CLEAR_AT_END, NO_END = 1, 2, 4


@kernel
def _width(count: int) -> int:
    """Of the code that follows `count` codes after a clear."""
    return 9 + (count >= 254) + (count >= 766) + (count >= 1790)


@kernel
def _decode(stored: np.ndarray, plain: np.ndarray, counts: np.ndarray) -> tuple[int, int, int]:
    """The bytes of `plain`, or -1; those of `stored`; and how many `counts` of codes before a clear there are."""
    starts = np.zeros(CODES + 2, np.int64)  # in `plain`, of the string of each code since the last clear
    size = position = held = bits = count = clears = 0
    while True:
        width = _width(count)
        while bits < width and position < len(stored):
            held = (held << 8 | signed(stored[position])) & 0xFFFFFF
            bits += 8
            position += 1
        if bits < width:
            break
        bits -= width
        code = held >> bits & (1 << width) - 1
        if code == END:
            break
        if code == CLEAR:
            if count and clears < len(counts):
                counts[clears] = count
                clears += 1
            count = 0
            continue
        if count <= CODES:
            starts[count] = size
        if code >= FIRST + count:
            return -1, 0, 0
        length = 1 if code < CLEAR else starts[code - FIRST + 1] - starts[code - FIRST] + 1
        if size + length > len(plain):
            return -1, 0, 0
        if code < CLEAR:
            plain[size] = code
        else:
            start = starts[code - FIRST]
            for place in range(length):
                plain[size + place] = plain[start + place]
        size += length
        count += 1
    return size, position, clears


@kernel
def _codes(plain: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The longest matches, with a clear after each of `counts` codes, and then after every FULL."""
    codes = np.empty(2 * len(plain) + 2, np.uint16)
    table = np.full(SLOTS, -1, np.int32)  # a prefix, its next byte, and their code
    values = np.zeros(SLOTS, np.uint16)
    total = count = clears = 0
    prefix = signed(plain[0])
    for place in range(1, len(plain)):
        key = prefix << 8 | signed(plain[place])
        slot = key * 40503 >> 8 & SLOTS - 1
        while table[slot] >= 0 and table[slot] != key:
            slot = slot + 1 & SLOTS - 1
        if table[slot] == key:
            prefix = signed(values[slot])
            continue
        codes[total] = prefix
        total += 1
        if FIRST + count < CODES:
            table[slot] = key
            values[slot] = FIRST + count
        count += 1
        prefix = signed(plain[place])
        if count == (counts[clears] if clears < len(counts) else FULL):
            codes[total] = CLEAR
            total += 1
            table[:] = -1
            clears += 1
            count = 0
    codes[total] = prefix
    return codes[: total + 1]


@kernel
def _packed(codes: np.ndarray, ending: int) -> np.ndarray:
    stored = np.zeros(len(codes) * 3 // 2 + 8, np.uint8)
    size = held = bits = count = 0
    last = len(codes) + (1 if ending & CLEAR_AT_END else 0)
    for place in range(-1, last + (0 if ending & NO_END else 1)):
        code = END if place == last else signed(codes[place]) if 0 <= place < len(codes) else CLEAR
        width = _width(count - 1 if place == last and ending & NARROW_END else count)
        held = (held << width | code) & 0xFFFFFF
        bits += width
        while bits >= 8:
            bits -= 8
            stored[size] = held >> bits & 255
            size += 1
        count = 0 if code == CLEAR else count + 1
    stored[size] = held << 8 - bits & 255
    return stored[: size + (1 if bits else 0)]


def _writable(data: bytes) -> np.ndarray:
    return np.frombuffer(bytearray(data), np.uint8)


class Lzw:
    """The hints are the ending, and for each clear how far its count of codes is from FULL, in 16 bits."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        plain = np.empty(min(findings.limit, WHOLE_LIMIT, CODES * len(data)), np.uint8)
        counts = np.empty(len(data) // 2 + 1, np.int64)
        size, length, clears = _decode(_writable(data), plain, counts)
        require(size > 0, "an LZW stream is malformed or too long")
        findings.tail = data[length:]
        findings.is_identical = False
        if findings.wants_hints and counts[:clears].max(initial=0) < 1 << 15:
            codes = _codes(plain[:size], counts[:clears])
            for ending in (0, NARROW_END, CLEAR_AT_END, NO_END):
                if data.startswith(own := _packed(codes, ending).tobytes()):
                    hints = bytes([ending]) + (FULL - counts[:clears]).astype("<i2").tobytes()
                    findings.hints = hints.rstrip(b"\0")
                    findings.tail = data[len(own) :]
                    findings.is_identical = True
                    break
        yield plain[:size].tobytes()

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        data = _writable(joined(plain))
        require(len(data) > 0, "a chunk is empty")
        hints = hints.ljust(len(hints) | 1, b"\0")
        counts = FULL - np.frombuffer(hints[1:], "<i2").astype(np.int64)
        yield _packed(_codes(data, counts), hints[0]).tobytes()
