"""What the coders of tfold_original.py share: a chunk of an array, and the sequences that records hold."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from tfold_decode import MIB, Json, Reader, require

CHUNK_LIMIT = 512 * MIB  # bytes that a file map may ask for beyond the samples that exist


class NotRebuiltError(Exception):
    """A sound file that these programs do not put together. The message says why."""


class Chunk(NamedTuple):
    """A part of an array, which a coder turns into bytes.

    Attributes:
        samples: In the array's order of axes, cut at its edges.
        number: Within the array, in C order.
        corner: The index of its first sample on each axis.
        whole_shape: That of a chunk which is not cut.
        axes, options: The array's.
    """

    samples: np.ndarray
    number: int
    corner: list[int]
    whole_shape: list[int]
    axes: str
    options: Json


def fields(data: bytes, count: int) -> list[bytes]:
    """A list of so many fields, of which empty ones at the end may be left out."""
    reader = Reader([data])
    result = [reader.field() for _ in range(count)]
    require(not reader.has_more(), "a record has too many fields")
    return result


def varints(data: bytes) -> list[int]:
    """All the varints of some bytes."""
    reader = Reader([data])
    result = []
    while reader.has_more():
        result.append(reader.varint())
    return result


def byte_planes(data: bytes, count: int, size: int) -> np.ndarray:
    """`count` unsigned words of `size` bytes, from the lowest bytes of all, then the next. Missing bytes are 0."""
    require(len(data) <= count * size, "a record is too long")
    digits = np.frombuffer(data.ljust(count * size, b"\0"), np.uint8).reshape(size, count)
    return np.frombuffer(digits.T.tobytes(), f"<u{size}").astype(f"u{size}")


def unfold(words: np.ndarray) -> np.ndarray:
    """The bit patterns of v, from unsigned words that are 2v or -2v - 1."""
    one = words.dtype.type(1)
    return (words >> one) ^ -(words & one)


def integers(data: bytes, count: int) -> np.ndarray:
    """The specification's Integers, as int64."""
    return unfold(byte_planes(data, count, 8)).view(np.int64)


def runs(data: bytes, count: int) -> np.ndarray:
    """The specification's Runs, as `count` bytes."""
    if not data:
        return np.zeros(count, np.uint8)
    values, packed_lengths = fields(data, 2)
    lengths = integers(packed_lengths, len(values) - 1).tolist()
    lengths.append(count - sum(lengths))
    require(min(lengths) >= 0, "its runs do not add up")
    return np.frombuffer(values, np.uint8).repeat(lengths)


def pack_bits(values: np.ndarray, bits: int) -> bytes:
    """The lowest `bits` bits of each value of (rows, values), highest first. Zeros fill each row's last byte."""
    digits = np.empty((*values.shape, bits), np.uint8)
    for place in range(bits):
        digits[..., place] = (values >> (bits - 1 - place)) & 1
    return np.packbits(digits.reshape(len(values), -1), axis=1).tobytes()
