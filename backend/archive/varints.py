"""Unsigned numbers of seven bits a byte, lowest first, and fields that begin with their length."""

from __future__ import annotations

from collections.abc import Sequence


def pack_varints(*numbers: int) -> bytes:
    """Each byte but a number's last has its top bit set."""
    packed = bytearray()
    for number in numbers:
        while number > 127:
            packed.append(number & 127 | 128)
            number >>= 7
        packed.append(number)
    return bytes(packed)


def unpack_varint(data: bytes, position: int) -> tuple[int, int]:
    """The number, and the position after it. Raises ValueError."""
    number = 0
    for count, byte in enumerate(data[position : position + 9]):
        number |= (byte & 127) << 7 * count
        if byte < 128:
            return number, position + count + 1
    raise ValueError("a number is cut short or too large")


def pack_fields(fields: Sequence[bytes]) -> bytes:
    """Empty ones at the end are left out."""
    count = len(fields)
    while count and not fields[count - 1]:
        count -= 1
    return b"".join(pack_varints(len(field)) + field for field in fields[:count])


def unpack_fields(data: bytes, count: int) -> list[bytes]:
    """The inverse of `pack_fields`. Raises ValueError."""
    fields: list[bytes] = []
    position = 0
    while position < len(data) and len(fields) < count:
        length, start = unpack_varint(data, position)
        position = start + length
        fields.append(data[start:position])
    if position != len(data):
        raise ValueError("its fields do not add up")
    return fields + [b""] * (count - len(fields))
