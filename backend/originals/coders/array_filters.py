"""The filters of HDF5, Zarr and uncompressed formats. docs/specification/format-arrays.md specifies them."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...archive.header import require
from ...jit import kernel, signed
from ..chunks import PIECE, WHOLE_LIMIT
from .filters import Findings, Reader, joined

BLOSC_COMPRESSORS = {0: "blosclz", 1: "lz4", 3: "zlib", 4: "zstd"}  # by the top three bits of its flags
DTED_PREFIX = 8  # bytes before a column's elevations
GAP_LIMIT = 4096  # bytes between two lines


def _transposed(data: bytes, columns: int) -> bytes:
    """Of a table of bytes. What does not fill a row stays at the end."""
    whole = len(data) - len(data) % columns if columns else 0
    if not whole:
        return data
    return np.frombuffer(data, np.uint8, whole).reshape(-1, columns).T.tobytes() + data[whole:]


class Shuffle:
    """The first bytes of all elements of `size` bytes, then their second bytes, and so on."""

    def __init__(self, size: int) -> None:
        require(isinstance(size, int) and size > 0, "its shuffle has no size")
        self._size = size

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        count = len(data) // self._size
        yield _transposed(data[: count * self._size], count) + data[count * self._size :]

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        yield _transposed(joined(plain), self._size)


class Swap:
    """Two values change places, such as a file's NaN and the nodata that GDAL gives for it. They are in hexadecimal."""

    def __init__(self, one: str, other: str) -> None:
        require(len(one) == len(other) and len(one) in (8, 16), "its swapped values are no floats")
        self._values = np.frombuffer(bytes.fromhex(one + other), f"u{len(one) // 2}")

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        return self.encode(stored, b"")

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        one, other = self._values
        reader = Reader(plain)
        while piece := reader.read(PIECE):
            values = np.frombuffer(piece, one.dtype, len(piece) // one.itemsize)
            swapped = np.where(values == one, other, np.where(values == other, one, values))
            yield swapped.tobytes() + piece[values.nbytes :]


class Gaps:
    """Lines of `length` bytes with `gap` other bytes between them, which are the hints unless all are zero."""

    def __init__(self, length: int, gap: int) -> None:
        require(0 < gap <= min(length, GAP_LIMIT), "its gaps are out of range")
        self._length = int(length)
        self._gap = int(gap)

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        lines = np.frombuffer(joined(stored) + bytes(self._gap), np.uint8).reshape(-1, self._length + self._gap)
        gaps = lines[:-1, self._length :]
        findings.hints = gaps.T.tobytes() if gaps.any() else b""
        yield lines[:, : self._length].tobytes()

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        lines = np.frombuffer(joined(plain), np.uint8).reshape(-1, self._length)
        spaced = np.pad(lines, ((0, 0), (0, self._gap)))
        if hints:
            spaced[:-1, self._length :] = np.frombuffer(hints, np.uint8).reshape(self._gap, -1).T
        yield spaced.ravel()[: -self._gap].tobytes()


class DtedColumns:
    """Records of a prefix, `height` elevations as sign and magnitude, and a checksum. The prefixes are the hints."""

    def __init__(self, height: int) -> None:
        require(isinstance(height, int) and height > 0, "its columns are empty")
        self._height = height

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        records = np.frombuffer(data, np.uint8).reshape(-1, DTED_PREFIX + 2 * self._height + 4)
        words = records[:, DTED_PREFIX:-4].copy().view(">i2")
        plain = np.where(words < 0, -(words & 0x7FFF), words).astype(">i2").tobytes()
        findings.hints = records[:, :DTED_PREFIX].T.tobytes()
        require(b"".join(self.encode([plain], findings.hints)) == data, "a checksum is wrong")
        yield plain

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        values = np.frombuffer(joined(plain), ">i2").reshape(-1, self._height).astype(np.int32)
        words = np.where(values < 0, 0x8000 | np.minimum(-values, 0x7FFF), values).astype(">u2")
        records = np.hstack([np.frombuffer(hints, np.uint8).reshape(DTED_PREFIX, -1).T, words.view(np.uint8)])
        sums = records.sum(1, np.uint32, keepdims=True).astype(">u4")
        yield np.hstack([records, sums.view(np.uint8)]).tobytes()


class _Checksum:
    """Four bytes after the data, lowest first."""

    def _of(self, data: bytes) -> int:
        raise NotImplementedError

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        require(struct.pack("<I", self._of(data[:-4])) == data[-4:], "a checksum is wrong")
        yield data[:-4]

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(plain)
        yield data
        yield struct.pack("<I", self._of(data))


@kernel
def _fletcher32(data: np.ndarray) -> int:
    low = high = 0
    for start in range(0, len(data), 2):
        low += 256 * signed(data[start]) + (signed(data[start + 1]) if start + 1 < len(data) else 0)
        low = (low & 0xFFFF) + (low >> 16)
        high += low
        high = (high & 0xFFFF) + (high >> 16)
    return high << 16 | low


@kernel
def _crc32c(data: np.ndarray) -> int:
    table = np.arange(256)
    for byte in range(256):
        for _ in range(8):
            table[byte] = table[byte] >> 1 ^ (table[byte] & 1) * 0x82F63B78
    state = 0xFFFFFFFF
    for byte in data:
        state = table[(state ^ byte) & 255] ^ state >> 8
    return state ^ 0xFFFFFFFF


class Fletcher32(_Checksum):
    """HDF5's checksum."""

    def _of(self, data: bytes) -> int:
        return _fletcher32(np.frombuffer(data, np.uint8))


class Crc32c(_Checksum):
    """Zarr's checksum, with Castagnoli's polynomial."""

    def _of(self, data: bytes) -> int:
        return _crc32c(np.frombuffer(data, np.uint8))


def _stated_size(data: bytes, offset: int, findings: Findings) -> int:
    """What a library's stream says that it holds. Such a stream is never given back as it was."""
    (size,) = struct.unpack_from("<I", data, offset)
    require(0 < size <= min(findings.limit, WHOLE_LIMIT), "a chunk is too large")
    findings.is_identical = False
    return int(size)


class Blosc:
    """A frame of Blosc 1. The hints are its flags and the size of its elements."""

    def __init__(self, level: int = 5) -> None:
        require(level in range(10), "its level is out of range")
        self._level = level

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        data = joined(stored)
        _stated_size(data, 4, findings)
        (length,) = struct.unpack_from("<I", data, 12)
        require(16 <= length <= len(data) and data[2] >> 5 in BLOSC_COMPRESSORS, "it is no frame of Blosc")
        findings.hints = data[2:4]
        findings.tail = data[length:]
        yield bytes(imagecodecs.blosc_decode(data[:length], numthreads=1))

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        flags, size = hints
        require(size > 0, "its elements are empty")
        data = joined(plain)
        # imagecodecs takes the size of the elements from an array, and not from its argument.
        elements: Any = np.frombuffer(data, f"V{size}" if len(data) % size == 0 else "V1")
        frame = imagecodecs.blosc_encode(
            elements,
            self._level,
            compressor=BLOSC_COMPRESSORS[flags >> 5],
            shuffle=2 if flags & 4 else flags & 1,
            typesize=size,
            numthreads=1,
        )
        yield bytes(frame)


class Lz4:
    """The number of plain bytes, and then a block of LZ4."""

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        data = joined(stored)
        yield bytes(imagecodecs.lz4_decode(data[4:], out=_stated_size(data, 0, findings)))

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        yield bytes(imagecodecs.lz4_encode(joined(plain), header=True))


class Szip:
    """The number of plain bytes, and then a stream of szip. The parameters are those of HDF5's filter."""

    def __init__(self, options: int, block: int, bits: int, line: int) -> None:
        is_valid = options in range(256) and block in range(2, 33, 2) and bits in (8, 16, 32, 64)
        require(is_valid and line in range(block, 4097), "its szip parameters are out of range")
        self._parameters = (options, block, bits, line)

    def _decoded(self, stream: bytes, size: int) -> bytes:
        import imagecodecs

        return bytes(imagecodecs.szip_decode(stream, *self._parameters, out=bytearray(size)))

    def decode(self, stored: Iterable[bytes], findings: Findings) -> Iterator[bytes]:
        """See `Filter`."""
        data = joined(stored)
        size = _stated_size(data, 0, findings)
        plain = self._decoded(data[4:], size)
        # The library does not say where its stream ends. So the stream has to be the one that it would write.
        own = b"".join(self.encode([plain], b""))
        require(data.startswith(own), "its szip stream is another encoder's")
        findings.tail = data[len(own) :]
        yield plain

    def encode(self, plain: Iterable[bytes], hints: bytes) -> Iterator[bytes]:
        """See `Filter`."""
        import imagecodecs

        data = joined(plain)
        require(len(data) % (self._parameters[2] // 8) == 0, "its szip samples are cut short")
        stream = imagecodecs.szip_encode(data, *self._parameters, out=2 * len(data) + 4096)
        yield struct.pack("<I", len(data)) + bytes(stream)
