"""The run lengths of Erdas Imagine. docs/specification/format-arrays.md specifies them."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator

import numpy as np

from ...archive.header import require
from ...jit import kernel
from .filters import Findings, joined

HEAD = struct.Struct("<IiIB")  # the least value, the number of runs, the offset of the values, and their bits
HINTS = struct.Struct("<I?B")  # the least value, whether there are runs, and the bits
BLOCK_LIMIT = 1 << 24  # samples


@kernel
def _read_counts(data: np.ndarray, counts: np.ndarray) -> int:
    """Fills `counts`, and gives the bytes that they took; -1 if there are too few."""
    position = 0
    for run in range(len(counts)):
        if position >= len(data) or position + (data[position] >> 6) >= len(data):
            return -1
        end = position + 1 + (data[position] >> 6)
        counts[run] = data[position] & 63
        for place in range(position + 1, end):
            counts[run] = counts[run] << 8 | data[place]
        position = end
    return position


def _packed_counts(counts: np.ndarray) -> bytes:
    """Big-endian, in as few bytes as will do. The top two bits say how many follow the first."""
    extra = np.searchsorted([1 << 6, 1 << 14, 1 << 22], counts, "right")
    digits = (counts | extra << 6 + 8 * extra).astype(">u4").view(np.uint8).reshape(-1, 4)
    return bytes(digits[np.arange(4) >= 3 - extra[:, None]].tobytes())


def _packed_values(values: np.ndarray, bits: int) -> bytes:
    """Those of less than a byte fill it from its lowest bit."""
    if bits >= 8:
        return values.astype(f">u{bits // 8}").tobytes()
    digits = np.unpackbits(values.astype(np.uint8)[:, None], 1, bits, "little")
    return np.packbits(digits, bitorder="little").tobytes()


def _unpacked_values(data: bytes, count: int, bits: int) -> np.ndarray:
    if bits >= 8:
        return np.frombuffer(data, f">u{bits // 8}", count).astype(np.uint32)
    digits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")[: count * bits].reshape(count, bits)
    return (digits @ (1 << np.arange(bits))).astype(np.uint32)


class ErdasRuns:
    """A block of `count` samples of the type `kind`. Without hints, it is written as GDAL would."""

    def __init__(self, kind: str, count: int) -> None:
        require(kind in ("|u1", "|i1", "<u2", "<i2", "<u4", "<i4", "<f4"), "its runs have an unknown type")
        require(isinstance(count, int) and 0 < count <= BLOCK_LIMIT, "a block is out of range")
        self._type = np.dtype(kind.replace("f", "u"))
        self._count = count

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        least, runs, start, bits = HEAD.unpack_from(data)
        require(-1 <= runs <= self._count and bits in (0, 1, 2, 4, 8, 16, 32), "its runs are out of range")
        counts = np.ones(self._count if runs < 0 else runs, np.int64)
        if runs < 0:
            start = HEAD.size
        else:
            length = _read_counts(np.frombuffer(data[HEAD.size : start], np.uint8), counts)
            require(length == start - HEAD.size >= 0 and counts.sum() == self._count, "its runs do not add up")
        end = start + -(-len(counts) * bits // 8)
        values = _unpacked_values(data[start:end], len(counts), bits) + np.uint32(least)
        plain = np.repeat(values.astype(self._type), counts).tobytes()
        findings.tail = data[end:]
        choices = (b"", HINTS.pack(least, runs >= 0, bits)) if findings.wants_hints else ()
        hints = next((own for own in choices if self._encoded(plain, own) == data[:end]), None)
        findings.hints = hints or b""
        findings.is_identical = hints is not None
        yield plain

    def _encoded(self, plain: bytes, hints: bytes) -> bytes:
        values = np.frombuffer(plain, f"<u{self._type.itemsize}").astype(np.uint32)
        require(len(values) == self._count, "a block has the wrong size")
        spread = int(values.max() - values.min())
        usual = (int(values.min()), True, 8 if spread < 0xFF else 16 if spread < 0xFFFF else 32)
        least, has_runs, bits = HINTS.unpack(hints) if hints else usual
        require(bits in (0, 1, 2, 4, 8, 16, 32), "its bits are out of range")
        if least >> 31:  # negative, from a writer that extends the sign
            values = np.frombuffer(plain, self._type).astype(np.uint32)
        values -= np.uint32(least)
        if not has_runs:
            return HEAD.pack(least, -1, 0, bits) + _packed_values(values, bits)
        starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
        counts = _packed_counts(np.diff(starts, append=len(values)))
        head = HEAD.pack(least, len(starts), HEAD.size + len(counts), bits)
        return head + counts + _packed_values(values[starts], bits)

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        yield self._encoded(joined(plain), hints)
