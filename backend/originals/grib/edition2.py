"""Sections 5, 6 and 7 of GRIB 2: a field's packing, bitmap and data."""

from __future__ import annotations

import struct

import numpy as np

from ...archive.header import require
from . import ccsds, complex_packing, compressed
from .bits import BitReader, bits_for, pack_bits
from .fields import MASKED, PRESENT, Field, Scale
from .messages import signed, signed_bytes, unsigned

SIMPLE, COMPLEX, DIFFERENCED, IEEE, JPEG2000, PNG, CCSDS = 0, 2, 3, 4, 40, 41, 42  # templates of section 5
OWN_BITMAP, NO_BITMAP = 0, 255  # any other indicator refers to a bitmap elsewhere
_HEAD_BYTES = {SIMPLE: 21, COMPLEX: 47, DIFFERENCED: 49, IEEE: 12, JPEG2000: 23, PNG: 21, CCSDS: 25}
_DECODERS = {JPEG2000: compressed.from_jpeg2000, PNG: compressed.from_png, CCSDS: compressed.from_ccsds}
_BITS, _VALUE_TYPE, _CCSDS_FLAGS = 19, 20, 21  # offsets in section 5


def _template(head: bytes) -> int:
    template = unsigned(head[9:11])
    require(len(head) >= _HEAD_BYTES.get(template, len(head) + 1), "its packing is unknown")
    return template


def _scale(head: bytes) -> Scale:
    if _template(head) == IEEE:
        require(head[11] in (1, 2), "its floats are unknown")
        return Scale(0.0, 0, 0, float_bytes=4 * head[11])
    return Scale(struct.unpack_from(">f", head, 11)[0], signed(head[15:17]), signed(head[17:19]))


def _section(number: int, content: bytes) -> bytes:
    return struct.pack(">IB", len(content) + 5, number) + content


def _unpack(head: bytes, data: bytes, count: int) -> tuple[np.ndarray, np.ndarray, bytes]:
    """Like `complex_packing.unpack`, for any packing."""
    template = _template(head)
    if template in (COMPLEX, DIFFERENCED):
        return complex_packing.unpack(head, data, count)
    kinds = np.zeros(count, np.uint8)
    if size := _scale(head).float_bytes:
        return kinds, np.frombuffer(data, f">i{size}", count).astype(np.int64), b"\0" + data[size * count :]
    if template in _DECODERS and head[_BITS] and count:
        integers, others = _DECODERS[template](head, data, count)
        return kinds, integers, b"\0" + others
    reader = BitReader(data)
    return kinds, reader.read(head[_BITS], count), reader.tail()


def _pack(field: Field, kinds: np.ndarray, line: int) -> tuple[bytes, bytes]:
    """Like `complex_packing.pack`, for any packing. JPEG 2000 becomes simple packing, which GDAL unpacks alike."""
    template = _template(field.head)
    if template in (COMPLEX, DIFFERENCED):
        return complex_packing.pack(field.head, kinds, field.integers, field.tail)
    if size := _scale(field.head).float_bytes:
        return field.head, field.integers.astype(f">i{size}").tobytes() + field.tail[1:]
    head = bytearray(field.head)
    head[_BITS] = max(head[_BITS], bits_for(field.integers))
    if template in (PNG, CCSDS) and not (head[_BITS] and len(field.integers)):
        return bytes(head), field.tail[1:]
    if template == CCSDS:
        if head[_BITS] != field.head[_BITS]:  # without this flag, GDAL misreads 17 to 24 bits
            head[_CCSDS_FLAGS] |= ccsds.THREE_BYTES
        return bytes(head), ccsds.encode(field.integers, ccsds.parameters_of(bytes(head))) + field.tail[1:]
    if template == PNG:
        size = -(-head[_BITS] // 8)
        head[_BITS] = 8 * size
        return bytes(head), compressed.to_png(field.integers, size, line) + field.tail[1:]
    del head[_HEAD_BYTES[SIMPLE] : _HEAD_BYTES[template]]
    head[9:11] = bytes(2)
    return bytes(head), pack_bits(field.integers, head[_BITS], field.tail)


class Edition2:
    """See `coders.grib.Edition`. A head is section 5, and a bitmap's head is its indicator."""

    def __init__(self, line: int) -> None:
        """`line` is the number of points that are stored as a row or a column."""
        self._line = line

    def read(self, data: bytes, is_masked: np.ndarray) -> Field:
        """See `Edition`."""
        bitmap_start = unsigned(data[:4])
        data_start = bitmap_start + unsigned(data[bitmap_start : bitmap_start + 4])
        head = data[:bitmap_start]
        bitmap = data[bitmap_start + 5 : data_start]
        packed = data[data_start + 5 :]
        require(data == _section(5, head[5:]) + _section(6, bitmap) + _section(7, packed), "its sections are wrong")
        reader = BitReader(bitmap, 1)
        if bitmap[0] == OWN_BITMAP:
            is_masked = reader.read(1, len(is_masked)) == 0
        elif bitmap[0] == NO_BITMAP:
            is_masked = np.zeros_like(is_masked)
        count = unsigned(head[5:9])
        require(count == np.count_nonzero(~is_masked), "its values do not fit its bitmap")
        kinds = np.full(len(is_masked), MASKED, np.uint8)
        kinds[~is_masked], integers, tail = _unpack(head, packed, count)
        return Field(head, bitmap[:1], reader.tail(), tail, kinds, integers)

    def is_plain(self, head: bytes) -> bool:
        """See `Edition`."""
        return _template(head) in (SIMPLE, IEEE, CCSDS)

    def write(self, field: Field) -> bytes:
        """See `Edition`."""
        is_coded = field.kinds != MASKED
        has_bitmap = field.bitmap_head[0] == OWN_BITMAP
        require(has_bitmap or unsigned(field.head[5:9]) == np.count_nonzero(is_coded), "its bitmap has changed")
        require(len(field.integers) == np.count_nonzero(field.kinds == PRESENT), "its values do not add up")
        head, packed = _pack(field, field.kinds[is_coded], self._line)
        packing = struct.pack(">I", np.count_nonzero(is_coded)) + head[9:]
        bitmap = field.bitmap_head + pack_bits(is_coded if has_bitmap else is_coded[:0], 1, field.bitmap_tail)
        return _section(5, packing) + _section(6, bitmap) + _section(7, packed)

    def scale(self, head: bytes) -> Scale:
        """See `Edition`."""
        return _scale(head)

    def with_reference(self, head: bytes, most: float) -> bytes:
        """See `Edition`."""
        reference = np.float32(most)
        if float(reference) > most:
            reference = np.nextafter(reference, np.float32(-np.inf))
        return head[:11] + struct.pack(">f", reference) + head[15:]

    def with_step(self, head: bytes, binary: int) -> bytes:
        """See `Edition`."""
        return head[:15] + signed_bytes(binary, 2) + head[17:_BITS] + bytes(2) + head[_VALUE_TYPE + 1 :]

    def room(self, field: Field) -> int:
        """See `Edition`."""
        return 32
