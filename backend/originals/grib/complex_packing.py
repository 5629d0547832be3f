"""Complex packing, with or without spatial differencing: templates 5.2 and 5.3 of GRIB 2."""

from __future__ import annotations

import struct
from typing import NamedTuple

import numpy as np

from ...archive.header import require
from .bits import BitReader, bits_for, pack_bits
from .fields import MISSING, PRESENT
from .messages import signed, signed_bytes, unsigned

GROUP = 16  # points, as they are written
_BITS, _SPLITTING, _MANAGEMENT, _GROUPS, _ORDER, _DESCRIPTOR_BYTES = 19, 21, 22, 31, 47, 48  # offsets in section 5
_GROUPS_FORMAT = struct.Struct(">IBBIBIB")
_WIDTH_BITS = 6


class Groups(NamedTuple):
    """Octets 32 to 47 of section 5."""

    number: int
    least_width: int
    width_bits: int
    least_length: int
    length_step: int
    last_length: int
    length_bits: int


def _parameters(head: bytes) -> tuple[int, int]:
    """The order of the differences, and how many kinds of missing values there are."""
    order = head[_ORDER] if unsigned(head[9:11]) == 3 else 0
    require(order <= 2 and head[_MANAGEMENT] <= 2, "its complex packing is unknown")
    return order, head[_MANAGEMENT]


def _summed(differences: np.ndarray, firsts: list[int]) -> np.ndarray:
    """Undoes differences of the order len(firsts). Those at the start stand in for `firsts`."""
    starts = [firsts[0], firsts[1] - 2 * firsts[0]] if len(firsts) == 2 else firsts
    differences[: len(starts)] = starts[: len(differences)]
    for _ in firsts:
        np.cumsum(differences, out=differences)
    return differences


def unpack(head: bytes, data: bytes, count: int) -> tuple[np.ndarray, np.ndarray, bytes]:
    """The kinds of `count` points, the integers of those that are present, and the tail. Raises ValueError."""
    order, management = _parameters(head)
    groups = Groups(*_GROUPS_FORMAT.unpack_from(head, _GROUPS))
    kinds = np.zeros(count, np.uint8)
    if not groups.number:
        return kinds, np.zeros(count, np.int64), b"\0" + data
    size = head[_DESCRIPTOR_BYTES] if order else 0
    require(groups.number <= count + 1 and size <= 4, "its groups are out of range")
    *firsts, least = (signed(data[size * place : size * (place + 1)]) for place in range(order + 1))
    reader = BitReader(data, size * (order + 1))
    references = reader.read(head[_BITS], groups.number)
    widths = groups.least_width + reader.read(groups.width_bits, groups.number)
    lengths = groups.least_length + groups.length_step * reader.read(groups.length_bits, groups.number)
    lengths[-1] = groups.last_length
    require(lengths.max() <= count == lengths.sum() and widths.max() <= 32, "its groups do not add up")
    integers = reader.read(np.repeat(widths.astype(np.uint8), lengths), count)
    for kind in range(management):
        # The highest codes mean missing: among a group's values, or as the reference of a group that has none.
        is_void = references == (1 << head[_BITS]) - 1 - kind
        codes = np.where(widths > 0, (1 << widths) - 1 - kind, np.where(is_void, 0, -1))
        kinds[integers == np.repeat(codes, lengths)] = MISSING + kind
    integers += np.repeat(references + least, lengths)
    return kinds, _summed(integers[kinds == PRESENT], firsts), reader.tail()


def _in_groups(values: np.ndarray) -> np.ndarray:
    return np.pad(values, (0, -len(values) % GROUP), "edge").reshape(-1, GROUP)


def pack(head: bytes, kinds: np.ndarray, integers: np.ndarray, tail: bytes) -> tuple[bytes, bytes]:
    """The new section 5 and the data, in groups of one length. Raises ValueError."""
    order, management = _parameters(head)
    if not len(kinds) or not (unsigned(head[_GROUPS : _GROUPS + 4]) or integers.any()):
        return head, tail[1:]
    differences = np.diff(integers, order)
    least = int(differences.min()) if order and len(differences) else 0
    descriptors = [*np.append(integers[:order], [0, 0])[:order].tolist(), least] if order else []
    size = max(map(abs, [0, *descriptors])).bit_length() // 8 + 1
    values = np.zeros(len(kinds), np.int64)
    values[np.flatnonzero(kinds == PRESENT)[order:]] = differences - least

    grouped = _in_groups(values)
    grouped_kinds = _in_groups(kinds)
    is_present = grouped_kinds == PRESENT
    highest = grouped.max(1)
    references = np.where(is_present, grouped, highest[:, None]).min(1)
    is_uniform = (grouped_kinds == grouped_kinds[:, :1]).all(1) & (highest == references)
    widths = np.where(is_uniform, 0, np.frexp(highest - references + management)[1]).astype(np.int64)
    bits = max(bits_for(references + management), 1)
    missing_codes = MISSING - 1 - grouped_kinds.astype(np.int64)  # -1 and -2, of which the lowest bits are written
    codes = np.where(is_present, grouped - references[:, None], missing_codes).ravel()[: len(kinds)]
    references = np.where(is_uniform & ~is_present[:, 0], missing_codes[:, 0], references)

    new = bytearray(head)
    new[_BITS] = bits
    new[_SPLITTING] = 1
    last_length = len(kinds) - GROUP * (len(widths) - 1)
    _GROUPS_FORMAT.pack_into(new, _GROUPS, *Groups(len(widths), 0, _WIDTH_BITS, GROUP, 1, last_length, 1))
    if order:
        new[_DESCRIPTOR_BYTES] = size
    parts = [
        *(signed_bytes(number, size) for number in descriptors),
        pack_bits(references, bits),
        pack_bits(widths, _WIDTH_BITS),
        pack_bits(np.zeros_like(widths), 1),
        pack_bits(codes, np.repeat(widths, GROUP)[: len(kinds)], tail),
    ]
    return bytes(new), b"".join(parts)
