"""A stored file with its bytes, wherever those lie: in an archive, or in the spool of one that is being made."""

from __future__ import annotations

import hashlib
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .blob import Blob, ReadRange
from .blocks import MALFORMED
from .contents import CHUNK, StoredFile
from .header import require


def _inflated(stored: Iterable[bytes]) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    for data in stored:
        while chunk := unpacker.decompress(data, CHUNK):
            yield chunk
            data = unpacker.unconsumed_tail


class PackedFile(NamedTuple):
    """Damage raises one of `MALFORMED`, at the latest after the last piece."""

    entry: StoredFile
    read: ReadRange

    def stored(self) -> Iterator[bytes]:
        """Its bytes in the archive, in pieces."""
        size = self.entry.stored
        return (self.read(start, min(start + CHUNK, size)) for start in range(0, size, CHUNK))

    def blob(self) -> Blob:
        """For an entry that is one."""
        return Blob(self.read, self.entry.stored)

    def whole_blob(self) -> Blob:
        """The same, for a file that needs no samples. Its content is an empty file map, and then the file."""
        blob = self.blob()
        require(blob.size == 1 + self.entry.size and blob.read(0, 1) == b"\0", "it is not stored as it is")
        return blob

    def pieces(self) -> Iterator[bytes]:
        """The file, if it needs no samples; never more of it than its size."""
        if self.entry.is_blob:
            blob = self.whole_blob()
            digest = hashlib.sha256()
            for piece in blob.pieces(1, blob.size):
                digest.update(piece)
                yield piece
            require(digest.digest() == blob.sha256, "its SHA-256 is not the source's")
            return
        size = crc = 0
        for piece in _inflated(self.stored()) if self.entry.stored < self.entry.size else self.stored():
            size += len(piece)
            if size > self.entry.size:
                break
            crc = zlib.crc32(piece, crc)
            yield piece
        require((size, crc) == (self.entry.size, self.entry.crc), "it fails its checksum")

    def content(self) -> bytes | None:
        """The same at once; None if it is damaged."""
        try:
            return b"".join(self.pieces())
        except MALFORMED:
            return None

    def is_sound(self) -> bool:
        """Whether its bytes match their checksums."""
        try:
            if self.entry.is_blob:
                self.blob().check()
            else:
                deque(self.pieces(), 0)
        except MALFORMED:
            return False
        return True
