"""A stored file of version 3: the SHA-256 and the time of its source, a table of blocks, and those blocks."""

from __future__ import annotations

import struct
import threading
import zlib
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import BinaryIO

from .blocks import BLOCK, Block, pack_block, unpack_block
from .header import require
from .varints import pack_varints, unpack_varint

ReadRange = Callable[[int, int], bytes]  # by start and end; less where the data ends
START = struct.Struct("<32sq")  # SHA-256; nanoseconds since 1970
BLOCK_COUNT_LIMIT = 1 << 22
UNHURRIED_BLOCKS = 4
CACHED_BYTES = 16 << 20
ENTRY_BYTES = 20  # at most, in the table


class BlobWriter:
    """Compresses content into the end of `spool`, to which nothing else may write meanwhile."""

    def __init__(self, spool: BinaryIO) -> None:
        self._spool = spool
        self._start = spool.seek(0, 2)
        self._buffer = bytearray()
        self._entries: list[bytes] = []
        self._checksums: list[int] = []

    def _append(self, block: Block) -> None:
        self._spool.seek(0, 2)
        self._spool.write(block.data)
        self._entries.append(pack_varints(block.size << 2 | block.method, len(block.data)))
        self._checksums.append(zlib.crc32(block.data))

    def _flush(self, least: int) -> None:
        while len(self._buffer) >= least:
            self._append(pack_block(bytes(self._buffer[:BLOCK]), len(self._entries) >= UNHURRIED_BLOCKS))
            del self._buffer[:BLOCK]

    def write(self, data: bytes) -> None:
        """More content."""
        self._buffer += data
        self._flush(BLOCK)

    def write_block(self, block: Block) -> None:
        """More content, which is compressed already."""
        self._flush(1)
        self._append(block)

    def finish(self, sha256: bytes, time: int) -> tuple[int, ReadRange]:
        """The blob's size, and a way to read it for as long as the spool is open."""
        self._flush(1)
        table = START.pack(sha256, time) + pack_varints(len(self._entries)) + b"".join(self._entries)
        seed = zlib.crc32(table)
        head = table + struct.pack(f"<{len(self._checksums)}I", *(seed ^ own for own in self._checksums))
        spool = self._spool
        first = self._start
        length = spool.seek(0, 2) - first

        def read(start: int, end: int) -> bytes:
            skipped = max(start - len(head), 0)
            spool.seek(first + skipped)
            return head[start:end] + spool.read(max(min(end - len(head), length) - skipped, 0))

        return len(head) + length, read


class Blob:
    """Reads any range of a blob's content. Safe across threads. Damage raises one of `MALFORMED`.

    Attributes:
        sha256, time: Of the source. They are checked with the first block that is read.
        size: Of the content.
    """

    def __init__(self, read: ReadRange, stored: int) -> None:
        self._read = read
        head = read(0, min(stored, 256))
        self.sha256, self.time = START.unpack_from(head)
        count, position = unpack_varint(head, START.size)
        require(0 < count <= min(BLOCK_COUNT_LIMIT, stored // 6), "its table is out of range")
        head += read(len(head), min(stored, position + ENTRY_BYTES * count))
        self._kinds = []
        lengths = []
        for _ in range(count):
            kind, position = unpack_varint(head, position)
            length, position = unpack_varint(head, position)
            self._kinds.append(kind)
            lengths.append(length)
        seed = zlib.crc32(head[:position])
        self._checksums = [seed ^ own for own in struct.unpack_from(f"<{count}I", head, position)]
        self._offsets = list(accumulate(lengths, initial=position + 4 * count))
        self._starts = list(accumulate((kind >> 2 for kind in self._kinds), initial=0))
        require(self._offsets[-1] == stored, "its blocks do not add up")
        self.size = self._starts[-1]
        self._cache: OrderedDict[int, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def _checked(self, number: int) -> Block:
        data = self._read(self._offsets[number], self._offsets[number + 1])
        require(zlib.crc32(data) == self._checksums[number], "it fails its checksum")
        return Block(self._kinds[number] & 3, self._kinds[number] >> 2, data)

    def check(self) -> None:
        """Tests every checksum, and decodes nothing."""
        for number in range(len(self._kinds)):
            self._checked(number)

    def _block(self, number: int) -> bytes:
        with self._lock:
            plain = self._cache.pop(number, None) or unpack_block(self._checked(number))
            self._cache[number] = plain
            while len(self._cache) > 2 and sum(map(len, self._cache.values())) > CACHED_BYTES:
                self._cache.popitem(last=False)
            return plain

    def pieces(self, start: int, end: int) -> Iterator[bytes]:
        """The content from `start` to `end`."""
        require(0 <= start <= end <= self.size, "its content ends early")
        while start < end:
            number = bisect_right(self._starts, start) - 1
            first = self._starts[number]
            piece = self._block(number)[start - first : min(end, start + BLOCK) - first]
            start += len(piece)
            yield piece

    def read(self, start: int, end: int) -> bytes:
        """The same at once."""
        return b"".join(self.pieces(start, end))

    def field_at(self, position: int, limit: int) -> tuple[bytes, int]:
        """A field of at most `limit` bytes that begins with its length, and the position after it."""
        length, skip = unpack_varint(self.read(position, min(position + 9, self.size)), 0)
        require(length <= limit, "a field is too large")
        end = position + skip + length
        return self.read(position + skip, end), end
