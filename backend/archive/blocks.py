"""The methods by which one block of a stored file is compressed."""

from __future__ import annotations

import lzma
import struct
import zlib
from typing import NamedTuple

from .block_dictionary import DICTIONARY
from .header import require
from .varints import pack_fields, pack_varints, unpack_fields, unpack_varint

RAW, DEFLATE, LZMA, JPEG_XL = range(4)
BLOCK = 1 << 21  # bytes
JPEG_LIMIT = 1 << 28  # bytes of a block of JPEG
# What parsing raises on bytes that make no sense. imagecodecs raises RuntimeError.
MALFORMED = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    lzma.LZMAError,
    struct.error,
    zlib.error,
)


class Block(NamedTuple):
    """`data` gives `size` bytes by `method`."""

    method: int
    size: int
    data: bytes


def _lzma_filters(size: int, preset: int = 0) -> list[dict[str, int]]:
    return [{"id": lzma.FILTER_LZMA2, "preset": preset, "pb": 0, "dict_size": min(max(size, 4096), BLOCK)}]


def pack_block(plain: bytes, is_hurried: bool = False) -> Block:
    """By the method that suits it."""
    options = [Block(RAW, len(plain), plain)]
    if len(plain) < 1 << 16:
        packer = zlib.compressobj(9, wbits=-15, zdict=DICTIONARY)
        options.append(Block(DEFLATE, len(plain), packer.compress(plain) + packer.flush()))
    if len(plain) > 1 << 12 and len(zlib.compress(plain, 1)) < 0.998 * len(plain):
        filters = _lzma_filters(len(plain), 1 if is_hurried else 6)
        options.append(Block(LZMA, len(plain), lzma.compress(plain, lzma.FORMAT_RAW, filters=filters)))
    return min(options, key=lambda block: len(block.data))


def jpeg_block(size: int, edits: bytes, jpeg_xl: bytes) -> Block:
    """`edits` make the block's bytes of the JPEG that `jpeg_xl` gives back; see `_edited`."""
    packed = pack_block(edits)
    return Block(JPEG_XL, size, pack_fields([pack_varints(packed.method, packed.size) + packed.data, jpeg_xl]))


def _edited(jpeg: bytes, edits: bytes, size: int) -> bytes:
    """An edit is the length of a literal, that literal, and how many bytes of the JPEG to skip and then to copy."""
    result = bytearray()
    position = taken = 0
    while position < len(edits) and len(result) <= size:
        length, position = unpack_varint(edits, position)
        result += edits[position : position + length]
        skip, position = unpack_varint(edits, position + length)
        count, position = unpack_varint(edits, position)
        result += jpeg[taken + skip : taken + skip + count]
        taken += skip + count
    return bytes(result)


def _unpack_jpeg(block: Block) -> bytes:
    import imagecodecs

    edits, jpeg_xl = unpack_fields(block.data, 2)
    method, position = unpack_varint(edits, 0)
    size, position = unpack_varint(edits, position)
    require(method != JPEG_XL, "its JPEG is nested")
    edits = unpack_block(Block(method, size, edits[position:]))
    return _edited(bytes(imagecodecs.jpegxl_decode_jpeg(jpeg_xl, numthreads=1)), edits, block.size)


def unpack_block(block: Block) -> bytes:
    """Raises one of MALFORMED."""
    require(block.size <= JPEG_LIMIT, "a block is too large")
    if block.method == DEFLATE:
        plain = zlib.decompressobj(-15, zdict=DICTIONARY).decompress(block.data, block.size + 1)
    elif block.method == LZMA:
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_lzma_filters(block.size))
        plain = unpacker.decompress(block.data, block.size + 1)
    elif block.method == JPEG_XL:
        plain = _unpack_jpeg(block)
    else:
        require(block.method == RAW, "a block needs a later release")
        plain = block.data
    require(len(plain) == block.size, "a block has the wrong size")
    return plain
