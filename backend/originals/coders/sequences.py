"""Sequences of integers in a record, in forms that compress well."""

from __future__ import annotations

import numpy as np

from ...archive.header import require
from ...archive.varints import pack_fields, unpack_fields


def pack_integers(numbers: np.ndarray) -> bytes:
    """Folds the signs of int64, and gives the lowest bytes of all, then the next ones. Zeros alone need no bytes."""
    folded = ((numbers << 1) ^ (numbers >> 63)).astype("<u8")
    size = -(-int(folded.max(initial=0)).bit_length() // 8)
    return folded.view(np.uint8).reshape(-1, 8)[:, :size].T.tobytes()


def unpack_integers(data: bytes, count: int) -> np.ndarray:
    """The inverse of `pack_integers`. Raises ValueError."""
    if not data:
        return np.zeros(count, np.int64)
    require(len(data) <= 8 * count and len(data) % count == 0, "its integers do not add up")
    digits = np.zeros((count, 8), np.uint8)
    digits[:, : len(data) // count] = np.frombuffer(data, np.uint8).reshape(-1, count).T
    folded = digits.view("<u8").ravel()
    return (folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64)


def pack_runs(codes: np.ndarray) -> bytes:
    """Of bytes or booleans: the value of each run, and the lengths. Zeros alone need no bytes."""
    if not codes.any():
        return b""
    starts = np.concatenate([[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1])
    return pack_fields([codes[starts].astype(np.uint8).tobytes(), pack_integers(np.diff(starts))])


def unpack_runs(data: bytes, count: int) -> np.ndarray:
    """The inverse of `pack_runs`, as uint8. Raises ValueError."""
    if not data:
        return np.zeros(count, np.uint8)
    values, packed = unpack_fields(data, 2)
    require(0 < len(values) <= count, "it has too many runs")
    lengths = unpack_integers(packed, len(values) - 1)
    require(bool(((lengths > 0) & (lengths < count)).all()) and int(lengths.sum()) < count, "its runs do not add up")
    return np.repeat(np.frombuffer(values, np.uint8), np.append(lengths, count - lengths.sum()))
