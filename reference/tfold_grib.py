"""The coder `grib` of docs/specification/format-text-grib.md, for what can be identical: simple, IEEE and CCSDS."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tfold_chunks import Chunk, NotRebuiltError, fields, integers, pack_bits, runs
from tfold_decode import Json, require

SIMPLE, IEEE, CCSDS = 0, 4, 42  # templates of section 5
PRESENT, MASKED = 0, 1  # kinds of point


class Record(NamedTuple):
    """The fields of a record."""

    head: bytes
    bitmap_head: bytes
    bitmap_tail: bytes
    tail: bytes
    flags: bytes
    fills: bytes
    kinds: bytes
    corrections: bytes


def signed(octets: bytes) -> int:
    """A number of GRIB: a sign bit, and a big-endian magnitude."""
    magnitude = int.from_bytes(bytes([octets[0] & 127]) + octets[1:], "big")
    return -magnitude if octets[0] & 128 else magnitude


def points_of(band: np.ndarray, options: Json) -> np.ndarray:
    """The samples of (height, width) as Float64, in the order of the scanning mode."""
    mode = options["mode"]
    lines = np.roll(band, options.get("shift", 0), 1).astype(np.float64)
    if mode & 0x40:
        lines = lines[::-1]
    if mode & 0x80:
        lines = lines[:, ::-1]
    if mode & 0x20:
        lines = lines.T
    if mode & 0x10:
        lines[1::2] = lines[1::2, ::-1].copy()
    return lines.ravel()


def kinds_of(points: np.ndarray, record: Record) -> np.ndarray:
    """The kind of each point."""
    kinds = np.zeros(len(points), np.uint8)
    for kind, sample in struct.iter_unpack("<Bd", record.fills):
        kinds[np.isnan(points) if math.isnan(sample) else points == sample] = kind
    return kinds ^ runs(record.kinds, len(points))


def scaled(values: np.ndarray, reference: float, binary: int, decimals: int) -> np.ndarray:
    """The integers of present values, before their corrections."""
    require(abs(decimals) <= 100 and abs(binary) <= 500, "a field's scale is out of range")
    steps = np.rint((values * float(f"1e{decimals}") - reference) * 2.0**-binary)
    return np.nan_to_num(steps).clip(-(2.0**40), 2.0**40).astype(np.int64)


def with_tail(numbers: np.ndarray, bits: int, tail: bytes) -> bytes:
    """Numbers of so many bits. The tail's first byte fills their last, and its others follow."""
    require(bits <= 32, "a field's integers are too wide")
    packed = bytearray(pack_bits(numbers[None], bits))
    if spare := -len(numbers) * bits % 8:
        packed[-1] |= tail[0] % 2**spare
    return bytes(packed) + tail[1:]


def binary_digits(value: int, count: int) -> str:
    """The lowest `count` bits of a number as text, highest first."""
    return f"{value % 2**count:0{count}b}" if count else ""


def unary(value: int) -> str:
    """The fundamental sequence of CCSDS."""
    return "0" * value + "1"


class CcsdsEncoder:
    """The adaptive entropy coder of CCSDS 121.0-B, with the parameters of section 5. It writes bits as text."""

    def __init__(self, head: bytes) -> None:
        self.bits, _, flags, self.block, self.interval = struct.unpack_from(">4BH", head, 19)
        require(self.bits <= 32 and self.block in (8, 16, 32, 64), "a field's CCSDS is out of range")
        self.is_preprocessed = bool(flags & 8)
        self.id_bits = next(count for count in (3, 4, 5) if self.bits <= 2**count)
        self.split_bits = 0  # the k of the last block that was not zero

    def mapped(self, samples: np.ndarray) -> np.ndarray:
        """The prediction errors of one interval. Its reference sample has 0."""
        predicted = np.append(samples[0], samples[:-1])
        errors = samples - predicted
        room = np.minimum(predicted, 2**self.bits - 1 - predicted)
        return np.where(np.abs(errors) > room, room + np.abs(errors), 2 * np.abs(errors) - (errors < 0))

    def coded_block(self, block: list[int], reference: str) -> str:
        """A block that is not zero. If it has the bits of a reference sample, that stands for its first value."""
        values = block[1:] if reference else block
        sizes = [sum(value >> k for value in values) + len(values) * (k + 1) for k in range(2**self.id_bits - 2)]
        k = min(range(len(sizes)), key=lambda own: (sizes[own], abs(own - self.split_bits)))
        self.split_bits = k
        plain_size = len(values) * self.bits
        pairs = [(one + other) * (one + other + 1) // 2 + other for one, other in zip(block[::2], block[1::2])]
        extension_size = 1 + sum(pairs) + len(pairs)
        if extension_size < plain_size and extension_size <= sizes[k]:
            return binary_digits(1, self.id_bits + 1) + reference + "".join(map(unary, pairs))
        if sizes[k] < plain_size:
            high = "".join(unary(value >> k) for value in values)
            low = "".join(binary_digits(value, k) for value in values)
            return binary_digits(k + 1, self.id_bits) + reference + high + low
        return "1" * self.id_bits + reference + "".join(binary_digits(value, self.bits) for value in values)

    def coded_segment(self, blocks: list[list[int]], reference: str) -> Iterator[str]:
        """Up to 64 blocks. Only the first may have a reference sample."""
        start = 0
        while start < len(blocks):
            end = next((place for place in range(start, len(blocks)) if any(blocks[place])), len(blocks))
            count = end - start  # of zero blocks
            if count == 0:
                yield self.coded_block(blocks[start], reference)
            else:
                if count <= 4:
                    code = count - 1
                elif end == len(blocks):
                    code = 4  # the remainder of the segment
                else:
                    code = count
                yield "0" * (self.id_bits + 1) + reference + unary(code)
            start += max(count, 1)
            reference = ""

    def encode(self, numbers: np.ndarray) -> bytes:
        """The whole stream."""
        if not (self.bits and len(numbers)):
            return b""
        numbers = np.pad(numbers, (0, -len(numbers) % self.block), "edge")
        codes: list[str] = []
        for start in range(0, len(numbers), self.block * self.interval):
            samples = numbers[start : start + self.block * self.interval]
            reference = binary_digits(int(samples[0]), self.bits) if self.is_preprocessed else ""
            blocks = (self.mapped(samples) if self.is_preprocessed else samples).reshape(-1, self.block).tolist()
            for first in range(0, len(blocks), 64):
                codes += self.coded_segment(blocks[first : first + 64], "" if first else reference)
        return np.packbits(np.frombuffer("".join(codes).encode(), np.uint8) - ord("0")).tobytes()


def edition_1(values: np.ndarray, kinds: np.ndarray, record: Record, decimals: int) -> bytes:
    """The bitmap section, if there is one, and the binary data section."""
    head = record.head
    magnitude = int.from_bytes(head[7:10], "big") * 2.0**-24 * 16.0 ** ((head[6] & 127) - 64)  # an IBM float
    numbers = scaled(values, -magnitude if head[6] & 128 else magnitude, signed(head[4:6]), decimals)
    numbers += integers(record.corrections, len(values))
    bitmap = with_tail(kinds != MASKED, 1, record.bitmap_tail) if record.bitmap_head else b""
    return record.bitmap_head + bitmap + head + with_tail(numbers, head[10], record.tail)


def edition_2_data(values: np.ndarray, record: Record) -> bytes:
    """The content of section 7."""
    head = record.head
    template = int.from_bytes(head[9:11], "big")
    corrections = integers(record.corrections, len(values))
    if template == IEEE:
        size = {1: 4, 2: 8}[head[11]]
        patterns = np.where(np.isnan(values), np.nan, values).astype(f"f{size}").view(f"i{size}")
        return (patterns + corrections).astype(f">i{size}").tobytes() + record.tail[1:]
    if template not in (SIMPLE, CCSDS):
        raise NotRebuiltError(f"this program lacks GRIB's template 5.{template}")
    (reference,) = struct.unpack_from(">f", head, 11)
    numbers = scaled(values, reference, signed(head[15:17]), signed(head[17:19])) + corrections
    if template == CCSDS:
        return CcsdsEncoder(head).encode(numbers) + record.tail[1:]
    return with_tail(numbers, head[19], record.tail)


def section(number: int, content: bytes) -> bytes:
    """Of edition 2."""
    return struct.pack(">IB", 5 + len(content), number) + content


def encode(chunk: Chunk, packed_record: bytes) -> Iterator[bytes]:
    """The sections of one field."""
    require(chunk.axes == "byx" and len(chunk.samples) == 1 and chunk.samples.size <= 2**26, "a field is out of range")
    record = Record(*fields(packed_record, 8))
    points = points_of(chunk.samples[0], chunk.options)
    kinds = kinds_of(points, record)
    values = points[kinds == PRESENT]
    if record.flags[0] & 1:
        values += 273.15
    if chunk.options["edition"] == 1:
        yield edition_1(values, kinds, record, chunk.options.get("decimals", 0))
        return
    has_bitmap = record.bitmap_head == b"\0"
    is_coded = kinds != MASKED if has_bitmap else kinds[:0]
    yield record.head
    yield section(6, record.bitmap_head + with_tail(is_coded, 1, record.bitmap_tail))
    yield section(7, edition_2_data(values, record))
