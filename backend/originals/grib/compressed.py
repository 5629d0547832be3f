"""Reads the integers of fields that are packed as PNG, JPEG 2000 or CCSDS: templates 5.41, 5.40 and 5.42.

Each function takes section 5, the data and the number of integers. It gives those, and the bytes of the data that do
not encode them. It raises one of `MALFORMED`.
"""

from __future__ import annotations

import struct

import numpy as np

from ...archive.header import require

PART_LIMIT = 1 << 18  # chunks or marker segments of a picture
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_SOT, _SOD, _EOC = 0xFF90, 0xFF93, 0xFFD9
_CODING_MARKERS = range(0xFF50, 0xFF62)
_THREE_BYTES, _HIGHEST_FIRST = 2, 4  # flags of libaec, which concern only its buffers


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

    bits, _, flags, block, interval = struct.unpack_from(">4BH", head, 19)
    require(bits <= 32 and block in (8, 16, 32, 64) and 0 < interval <= 4096, "its CCSDS parameters are out of range")
    require(flags < 16 and not flags & 1, "its CCSDS options are unknown")
    size = 1 if bits <= 8 else 2 if bits <= 16 else 4
    flags = flags & ~_THREE_BYTES | _HIGHEST_FIRST
    parameters = {"bitspersample": bits, "flags": flags, "blocksize": block, "rsi": interval}
    plain = bytes(imagecodecs.aec_decode(data, **parameters, out=size * (count + 2 * block * interval)))[: size * count]
    again = bytes(imagecodecs.aec_encode(plain, **parameters, out=2 * len(plain) + 1024))
    require(len(plain) == size * count and data.startswith(again), "its CCSDS stream is not the usual one")
    return np.frombuffer(plain, f">u{size}").astype(np.int64), data[len(again) :]
