"""The methods by which one block of a stored file is compressed."""

from __future__ import annotations

import lzma
import struct
import zlib
from typing import NamedTuple

from .block_dictionary import DICTIONARY
from .header import require

RAW, DEFLATE, LZMA, JPEG = range(4)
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


def _unpack_jpeg(block: Block) -> bytes:
    from ..jpeg.decoder import decode  # imports numba

    return decode(block.data, block.size)


def unpack_block(block: Block) -> bytes:
    """Raises one of MALFORMED."""
    require(block.size <= JPEG_LIMIT, "a block is too large")
    if block.method == DEFLATE:
        plain = zlib.decompressobj(-15, zdict=DICTIONARY).decompress(block.data, block.size + 1)
    elif block.method == LZMA:
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_lzma_filters(block.size))
        plain = unpacker.decompress(block.data, block.size + 1)
    elif block.method == JPEG:
        plain = _unpack_jpeg(block)
    else:
        require(block.method == RAW, "a block needs a later release")
        plain = block.data
    require(len(plain) == block.size, "a block has the wrong size")
    return plain
