"""The bitmap section and the binary data section of GRIB 1, with simple packing."""

from __future__ import annotations

import math

import numpy as np

from ...archive.header import require
from .bits import BitReader, bits_for, pack_bits
from .fields import MASKED, PRESENT, Field, Scale
from .messages import signed, signed_bytes, unsigned

_BITMAP_HEAD, _HEAD = 6, 11  # bytes
_FLAGS, _BITS = 3, 10  # offsets in the head
_OTHER_PACKINGS, _WHOLE_VALUES = 0xD0, 0x20  # among the flags, which share their byte with the count of unused bits
_SAFE_BYTES = (1 << 23) - (1 << 16)  # ecCodes gives the top bit of a message's length another meaning


class Edition1:
    """See `coders.grib.Edition`. Heads are the octets before the bits of their sections."""

    def __init__(self, decimals: int) -> None:
        self._decimals = decimals

    def read(self, data: bytes, is_masked: np.ndarray) -> Field:
        """See `Edition`."""
        start = unsigned(data[:3]) % len(data)
        bitmap = data[:start]
        values = data[start:]
        require(unsigned(values[:3]) == len(values) >= _HEAD, "its sections are wrong")
        require(not values[_FLAGS] & _OTHER_PACKINGS and not any(bitmap[4:_BITMAP_HEAD]), "its packing is unknown")
        kinds = np.zeros(len(is_masked), np.uint8)
        bitmap_reader = BitReader(bitmap, _BITMAP_HEAD)
        if bitmap:
            kinds[bitmap_reader.read(1, len(kinds)) == 0] = MASKED
        reader = BitReader(values, _HEAD)
        integers = reader.read(values[_BITS], int(np.count_nonzero(kinds == PRESENT)))
        return Field(values[:_HEAD], bitmap[:_BITMAP_HEAD], bitmap_reader.tail(), reader.tail(), kinds, integers)

    def is_plain(self, head: bytes) -> bool:
        """See `Edition`."""
        return True

    def write(self, field: Field) -> bytes:
        """See `Edition`."""
        require(len(field.head) == _HEAD, "its head is wrong")
        head = bytearray(field.head)
        head[_BITS] = max(head[_BITS], bits_for(field.integers))
        packed = pack_bits(field.integers, head[_BITS], field.tail)
        if head[_BITS] != field.head[_BITS] or _HEAD + len(packed) != unsigned(field.head[:3]):
            if not any(field.tail):
                packed = pack_bits(field.integers, head[_BITS])
            packed += bytes((_HEAD + len(packed)) % 2)
            head[:3] = (_HEAD + len(packed)).to_bytes(3, "big")
            head[_FLAGS] = head[_FLAGS] & 0xF0 | min(8 * len(packed) - head[_BITS] * len(field.integers), 15)
        bitmap = pack_bits(field.kinds == PRESENT, 1, field.bitmap_tail) if field.bitmap_head else b""
        return field.bitmap_head + bitmap + head + packed

    def scale(self, head: bytes) -> Scale:
        """See `Edition`. The reference is an IBM float."""
        size = math.ldexp(unsigned(head[7:10]), 4 * ((head[6] & 0x7F) - 64) - 24)
        return Scale(-size if head[6] & 0x80 else size, signed(head[4:6]), self._decimals)

    def with_reference(self, head: bytes, most: float) -> bytes:
        """See `Edition`."""
        exponent = max(-(-math.frexp(most * (1 + 2.0**-20))[1] // 4), -64)
        require(exponent < 64, "its values are too large")
        mantissa = math.floor(math.ldexp(most, 24 - 4 * exponent))
        return head[:6] + bytes([0x80 * (mantissa < 0) + exponent + 64]) + abs(mantissa).to_bytes(3, "big") + head[10:]

    def with_step(self, head: bytes, binary: int) -> bytes:
        """See `Edition`."""
        return head[:_FLAGS] + bytes([head[_FLAGS] & ~_WHOLE_VALUES]) + signed_bytes(binary, 2) + head[6:_BITS] + b"\0"

    def room(self, field: Field) -> int:
        """See `Edition`."""
        bitmap_bits = len(field.kinds) if field.bitmap_head else 0
        return max((8 * _SAFE_BYTES - bitmap_bits) // max(len(field.integers), 1), field.head[_BITS])
