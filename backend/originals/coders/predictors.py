"""Filters that work on rows: TIFF's two predictors, and PNG's five."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from operator import index

import numpy as np

from ...archive.header import require
from ..chunks import PIECE, WHOLE_LIMIT
from .filters import Findings, Reader, joined

ADAM7 = ((0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1))
PAETH = 4


def _rows(pieces: Iterable[bytes], length: int, findings: Findings | None = None) -> Iterator[np.ndarray]:
    """Some rows of `length` bytes at a time. What is less than a row at the end is the tail."""
    require(0 < length <= WHOLE_LIMIT, "a row is out of range")
    reader = Reader(pieces)
    while data := reader.read(max(PIECE // length, 1) * length):
        whole = len(data) - len(data) % length
        if whole < len(data):
            if findings is None:
                raise ValueError("a row is cut short")
            findings.tail = data[whole:]
        if whole:
            yield np.frombuffer(data, np.uint8, whole).reshape(-1, length)


def _differences(values: np.ndarray) -> np.ndarray:
    """Along the second of three axes."""
    result = values.copy()
    result[:, 1:] -= values[:, :-1]
    return result


class Difference:
    """TIFF's predictor 2, on rows of `width` pixels of `samples` unsigned words of the type `kind`."""

    def __init__(self, kind: str, samples: int, width: int) -> None:
        self._type = np.dtype(str(kind))
        require(self._type.kind == "u", "a predictor's type is wrong")
        self._shape = (-1, width, samples)
        self._length = width * samples * self._type.itemsize

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        for rows in _rows(stored, self._length, findings):
            sums = rows.view(self._type).reshape(self._shape).cumsum(1, self._type.newbyteorder("="))
            yield sums.astype(self._type, copy=False).tobytes()

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        for rows in _rows(plain, self._length):
            yield _differences(rows.view(self._type).reshape(self._shape)).tobytes()


class FloatDifference:
    """TIFF's predictor 3, on rows of `width` pixels of `samples` big-endian floats of `size` bytes."""

    def __init__(self, size: int, samples: int, width: int) -> None:
        self._size = size
        self._samples = samples
        self._length = width * samples * size

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        for rows in _rows(stored, self._length, findings):
            sums = rows.reshape(len(rows), -1, self._samples).cumsum(1, np.uint8)
            yield sums.reshape(len(rows), self._size, -1).swapaxes(1, 2).tobytes()

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        for rows in _rows(plain, self._length):
            digits = rows.reshape(len(rows), -1, self._size).swapaxes(1, 2)
            yield _differences(digits.reshape(len(rows), -1, self._samples)).tobytes()


class PngRows:
    """PNG's filters, on rows of `length` bytes and pixels of `step`. With `interlaced_rows`, Adam7's seven passes.

    The hints are the filter type of each row. Rows without one get `usual`.
    """

    def __init__(self, step: int, length: int, usual: int, interlaced_rows: int = 0) -> None:
        require(0 < step <= 8 and 0 <= usual <= PAETH, "a PNG's filter is out of range")
        require(0 <= interlaced_rows * length <= WHOLE_LIMIT, "an interlaced PNG is too large")
        self._step = index(step)
        self._length = length
        self._usual = usual
        self._interlaced_rows = interlaced_rows

    def _passes(self, image: np.ndarray) -> list[np.ndarray]:
        pixels = image.reshape(self._interlaced_rows, -1, self._step)
        return [own for top, left, down, across in ADAM7 if (own := pixels[top::down, left::across]).size]

    def _decoded(self, stored: Iterable[bytes], length: int, findings: Findings) -> Iterator[np.ndarray]:
        from .png_kernels import unfilter

        above = np.zeros(length, np.uint8)
        for rows in _rows(stored, length + 1, findings):
            require(rows[:, 0].max() <= PAETH, "a row's filter is unknown")
            if findings.wants_hints:
                findings.hints += rows[:, 0].tobytes()
            plain = rows[:, 1:].copy()
            unfilter(plain, rows[:, 0].copy(), above, self._step)
            above = plain[-1]
            yield plain

    def _encoded(self, plain: Iterable[bytes], length: int, hints: Reader) -> Iterator[bytes]:
        from .png_kernels import apply_filters

        above = np.zeros(length, np.uint8)
        for rows in _rows(plain, length):
            types = np.frombuffer(hints.read(len(rows)).ljust(len(rows), bytes([self._usual])), np.uint8)
            yield apply_filters(rows.copy(), types.copy(), above, self._step).tobytes()
            above = rows[-1].copy()

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        findings.is_identical = findings.wants_hints
        if not self._interlaced_rows:
            yield from (rows.tobytes() for rows in self._decoded(stored, self._length, findings))
            return
        reader = Reader(stored)
        image = np.zeros(self._interlaced_rows * self._length, np.uint8)
        for own in self._passes(image):
            rows = self._decoded([reader.read(own.size + len(own))], own[0].size, findings)
            own[:] = np.concatenate(list(rows)).reshape(own.shape)
        findings.tail = joined(reader.rest(), PIECE)
        yield image.tobytes()

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        types = Reader([hints])
        if not self._interlaced_rows:
            yield from self._encoded(plain, self._length, types)
            return
        for own in self._passes(np.frombuffer(joined(plain), np.uint8)):
            yield from self._encoded([own.tobytes()], own[0].size, types)
