"""A block's skeleton: the items that say all but its coefficients. It is stored as raw Deflate."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .checks import require

# The kinds of items, besides the markers of segments.
LITERAL, TABLES_BY_LENGTH, TABLES_BY_FREQUENCY, ZERO_PADDED_SCAN = range(4)
OPTIMAL_TABLES = (TABLES_BY_LENGTH, TABLES_BY_FREQUENCY)
SILENT = 0x80  # is taken from the marker of a segment that holds, but is not in the block's bytes
PAYLOAD_LIMIT = 65533
DECISIONS_PER_BYTE = 256
BLOCKS_PER_BYTE = 8
_HEAD = struct.Struct(">BH")
# The typical Huffman tables of ITU-T T.81, annex K.3.3, as items.
DICTIONARY = bytes.fromhex(
    "c4001d0000010501010101010100000000000000000102030405060708090a0bc400b3100002010303020403050504040000017d01020300"
    "041105122131410613516107227114328191a1082342b1c11552d1f02433627282090a161718191a25262728292a3435363738393a434445"
    "464748494a535455565758595a636465666768696a737475767778797a838485868788898a92939495969798999aa2a3a4a5a6a7a8a9aab2"
    "b3b4b5b6b7b8b9bac2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8d9dae1e2e3e4e5e6e7e8e9eaf1f2f3f4f5f6f7f8f9fac4001d01000301010101"
    "01010101010000000000000102030405060708090a0bc400b311000201020404030407050404000102770001020311040521310612415107"
    "61711322328108144291a1b1c109233352f0156272d10a162434e125f11718191a262728292a35363738393a434445464748494a53545556"
    "5758595a636465666768696a737475767778797a82838485868788898a92939495969798999aa2a3a4a5a6a7a8a9aab2b3b4b5b6b7b8b9ba"
    "c2c3c4c5c6c7c8c9cad2d3d4d5d6d7d8d9dae2e3e4e5e6e7e8e9eaf2f3f4f5f6f7f8f9fa"
)


class Item(NamedTuple):
    """A segment's `payload` is what follows its length."""

    kind: int
    payload: bytes


def literals(data: bytes) -> list[Item]:
    """Items that give `data` as it is."""
    return [Item(LITERAL, data[start : start + PAYLOAD_LIMIT]) for start in range(0, len(data), PAYLOAD_LIMIT)]


def pack_skeleton(items: Iterable[Item]) -> bytes:
    """A Deflate stream, which marks its own end."""
    packer = zlib.compressobj(9, wbits=-15, zdict=DICTIONARY)
    plain = b"".join(_HEAD.pack(kind, len(payload)) + payload for kind, payload in items)
    return packer.compress(plain) + packer.flush()


def _items(plain: bytes) -> Iterator[Item]:
    position = 0
    while position < len(plain):
        require(position + _HEAD.size <= len(plain), "its skeleton is cut short")
        kind, length = _HEAD.unpack_from(plain, position)
        position += _HEAD.size + length
        require(length <= PAYLOAD_LIMIT and position <= len(plain), "an item is too long")
        yield Item(kind, plain[position - length : position])


def unpack_skeleton(data: bytes, size: int) -> tuple[Iterator[Item], bytes]:
    """The items of a block of `size` plain bytes, and the data after them. Raises ValueError."""
    unpacker = zlib.decompressobj(-15, zdict=DICTIONARY)
    limit = 2 * size + (1 << 17)
    try:
        plain = unpacker.decompress(data, limit + 1)
    except zlib.error as error:
        raise ValueError("its skeleton is damaged") from error
    require(unpacker.eof and len(plain) <= limit, "its skeleton is too long or cut short")
    return _items(plain), unpacker.unused_data
