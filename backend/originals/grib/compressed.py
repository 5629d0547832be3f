"""Fields that are packed as PNG, JPEG 2000 or CCSDS: templates 5.41, 5.40 and 5.42 of GRIB 2.

Each reader takes section 5, the data and the number of integers. It gives those, and the bytes of the data that do
not encode them. It raises one of `MALFORMED`.
"""

from __future__ import annotations

import struct
import zlib

import numpy as np

from ...archive.header import require
from ..coders.filters import filter_for
from . import ccsds

PART_LIMIT = 1 << 18  # chunks or marker segments of a picture
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_TYPES = {1: (8, 0), 2: (16, 0), 3: (8, 2), 4: (8, 6)}  # by the bytes of a pixel: bit depth and colour type
_SUB = 1  # a filter of PNG
_SOT, _SOD, _EOC = 0xFF90, 0xFF93, 0xFFD9
_CODING_MARKERS = range(0xFF50, 0xFF62)


def from_png(head: bytes, data: bytes, count: int) -> tuple[np.ndarray, bytes]:
    """Channels are the bytes of an integer."""
    import imagecodecs

    width, height, depth = struct.unpack_from(">IIB", data, 16)
    require(data.startswith(_PNG_SIGNATURE + b"\0\0\0\rIHDR") and width * height == count, "its PNG has another size")
    essential = [_PNG_SIGNATURE]
    others: list[bytes] = []
    place = len(_PNG_SIGNATURE)
    name = b""
    while name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, place)
        is_essential = name in (b"IDAT", b"IEND") or len(essential) == 1
        (essential if is_essential else others).append(data[place : place + length + 12])
        place += length + 12
        require(len(essential) + len(others) <= PART_LIMIT, "its PNG has too many chunks")
    require(len(essential[-1]) == 12, "its PNG ends oddly")
    integers = np.zeros(count, np.int64)
    for channel in imagecodecs.png_decode(b"".join(essential)).reshape(count, -1).T:
        integers = integers << 8 | channel
    if depth < 8:  # libpng stretches those
        integers //= 255 // ((1 << depth) - 1)
    return integers, b"".join([*others, data[place:]])


def to_png(integers: np.ndarray, size: int, width: int) -> bytes:
    """With `size` channels of a byte, but 16 bits as one. Each row has the differences from the left."""
    width = width if len(integers) % width == 0 else len(integers)
    pixels = integers.astype(">u4").view(np.uint8).reshape(-1, width, 4)[..., 4 - size :]
    rows = np.diff(pixels, axis=1, prepend=np.zeros_like(pixels[:, :1])).reshape(len(pixels), -1)
    stream = filter_for(["zlib"]).encode([np.pad(rows, ((0, 0), (1, 0)), constant_values=_SUB).tobytes()], b"")
    chunks = (
        b"IHDR" + struct.pack(">2I2B3x", width, len(rows), *_PNG_TYPES[size]),
        b"".join([b"IDAT", *stream]),
        b"IEND",
    )
    framed = (struct.pack(">I", len(own) - 4) + own + struct.pack(">I", zlib.crc32(own)) for own in chunks)
    return b"".join([_PNG_SIGNATURE, *framed])


def from_jpeg2000(head: bytes, data: bytes, count: int) -> tuple[np.ndarray, bytes]:
    """A bare codestream of one component."""
    import imagecodecs

    width, height, left, top, tile_width, tile_height, _, _, components = struct.unpack_from(">8IH", data, 8)
    require(data.startswith(b"\xff\x4f\xff\x51") and components == 1, "it is no JPEG 2000 codestream")
    require(width * height == count and left == top == 0, "its JPEG 2000 has another size")
    require(-(-width // tile_width) * -(-height // tile_height) <= 1 << 12, "its JPEG 2000 has too many tiles")
    others: list[bytes] = []
    place = 2
    part_end = 0
    for _ in range(PART_LIMIT):
        (marker,) = struct.unpack_from(">H", data, place)
        if marker == _EOC:
            integers = imagecodecs.jpeg2k_decode(data[: place + 2], numthreads=1)
            return integers.reshape(count).astype(np.int64), b"".join([*others, data[place + 2 :]])
        if marker == _SOD:
            require(part_end > place, "a tile-part is too short")
            place = part_end
            continue
        end = place + 2 + struct.unpack_from(">H", data, place + 2)[0]
        if marker == _SOT:
            (length,) = struct.unpack_from(">I", data, place + 6)
            part_end = place + length if length else data.index(b"\xff\xd9", end)
        elif marker not in _CODING_MARKERS:
            others.append(data[place:end])
        place = end
    raise ValueError("its JPEG 2000 has too many segments")


def from_ccsds(head: bytes, data: bytes, count: int) -> tuple[np.ndarray, bytes]:
    """The stream does not mark its end, which is found by encoding the integers again."""
    import imagecodecs

    own = ccsds.parameters_of(head)
    size = 1 if own.bits <= 8 else 2 if own.bits <= 16 else 4
    plain = imagecodecs.aec_decode(
        data,
        bitspersample=own.bits,
        flags=own.flags & ~ccsds.THREE_BYTES | ccsds.HIGHEST_FIRST,
        blocksize=own.block,
        rsi=own.interval,
        out=size * (count + 2 * own.block * own.interval),
    )
    integers = np.frombuffer(plain, f">u{size}", count).astype(np.int64)
    again = ccsds.encode(integers, own)
    require(data.startswith(again), "its CCSDS stream is not the usual one")
    return integers, data[len(again) :]
