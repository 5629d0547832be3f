"""The bytes of a .tfold file: preamble, header, index, a user's model, each tile's parts, and stored files."""

from __future__ import annotations

import os
import struct
import threading
import zlib
from collections.abc import Iterable, Sequence
from typing import BinaryIO

from ...definitions.errors import ArchiveError
from ...preamble import HEADER_LIMIT, MAGIC, PREAMBLE, VERSION
from ..codec.parts import PARTS
from ..records import UnknownKey
from .contents import Contents, PackedFile
from .header import Header

ENTRY = struct.Struct(f"<Q{PARTS}I")  # where a tile starts, and the bytes of each part
CHECKSUM = struct.Struct("<I")
RESTORE = "Restore it from a copy"


def is_archive(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except (OSError, ValueError):
        return False


def with_crc32(data: bytes, seed: int = 0) -> bytes:
    return data + CHECKSUM.pack(zlib.crc32(data, seed))


def _without_crc32(data: bytes, seed: int = 0) -> bytes | None:
    return data[:-4] if len(data) >= 4 and with_crc32(data[:-4], seed) == data else None


def stored_size(parts: Sequence[bytes]) -> int:
    """What a tile adds to the file, its index entry included."""
    return ENTRY.size + sum(len(part) + CHECKSUM.size for part in parts if part)


def _head(header: Header, files: Sequence[PackedFile]) -> bytes:
    packed = Contents([header], [file.entry for file in files]).to_bytes()
    return with_crc32(PREAMBLE.pack(MAGIC, VERSION, len(packed)) + packed)


def fixed_size(header: Header, files: Sequence[PackedFile] = ()) -> int:
    """The size of the file without its tiles."""
    return len(_head(header, files)) + CHECKSUM.size + header.model_bytes + sum(len(file.data) for file in files)


def write_archive(
    file: BinaryIO,
    header: Header,
    tiles: Iterable[Sequence[bytes]],
    model: bytes = b"",
    files: Sequence[PackedFile] = (),
) -> int:
    """Write the parts of every tile in order. Returns the size of the file."""
    head = _head(header, files)
    offset, index = len(head) + len(header.grid) * ENTRY.size + CHECKSUM.size, bytearray()
    file.seek(offset)
    offset += file.write(model)
    for tile, parts in enumerate(tiles):
        # Seeding with the part's place catches parts that are whole but in the wrong place.
        stored = [with_crc32(part, tile * PARTS + number) if part else b"" for number, part in enumerate(parts)]
        index += ENTRY.pack(offset, *map(len, stored))
        offset += file.write(b"".join(stored))
    offset += sum(file.write(packed.data) for packed in files)
    file.seek(0)
    file.write(head + with_crc32(bytes(index)))
    return offset


class Container:
    """An open archive, checked as far as its index. With `salvage` it may be cut short. Safe across threads."""

    def __init__(self, path: str, salvage: bool = False) -> None:
        self.path, self._lock = path, threading.Lock()
        self._open()
        try:
            self.size = os.fstat(self._file.fileno()).st_size
            self._read_head(salvage)
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        try:
            self._file = open(self.path, "rb")  # noqa: SIM115  (closed by `close`)
        except OSError as error:
            raise ArchiveError(f"Cannot open {self.path}: {error.strerror}. Check the path.") from error

    def _read(self, offset: int, size: int) -> bytes:
        try:
            with self._lock:
                self._file.seek(min(offset, self.size))
                return self._file.read(max(min(size, self.size - offset), 0))
        except OSError as error:
            raise ArchiveError(f"Cannot read {self.path}: {error.strerror}.") from error

    def _section(self, offset: int, size: int, name: str) -> bytes:
        if offset + size + CHECKSUM.size > self.size:
            raise ArchiveError(f"{self.path} is truncated or damaged: its {name} ends past the file. {RESTORE}.")
        data = _without_crc32(self._read(offset, size + CHECKSUM.size))
        if data is None:
            raise ArchiveError(f"{self.path} is damaged: its {name} fails its checksum. {RESTORE}.")
        return data

    def _read_head(self, salvage: bool) -> None:
        start = self._read(0, PREAMBLE.size)
        if not start.startswith(MAGIC):
            raise ArchiveError(f"{self.path} is not a Terrafold archive. Give a .tfold file made by compress.")
        _, self.version, length = PREAMBLE.unpack(start.ljust(PREAMBLE.size, b"\0"))
        if self.version > VERSION:
            raise ArchiveError(
                f"{self.path} has format version {self.version}, and this release reads up to {VERSION}. "
                "Upgrade Terrafold."
            )
        head = self._section(0, PREAMBLE.size + min(length, HEADER_LIMIT), "header")
        try:
            self.contents = Contents.from_bytes(head[PREAMBLE.size :], self.version)
        except UnknownKey as key:
            raise ArchiveError(
                f"{self.path} uses the feature {key.args[0]!r}, which this release does not know. Upgrade Terrafold."
            ) from None
        except ValueError as error:
            raise ArchiveError(f"{self.path} is refused: {error}. {RESTORE}.") from error
        self.header, offset = self.contents.rasters[0], len(head) + CHECKSUM.size
        self._index = self._section(offset, len(self.header.grid) * ENTRY.size, "index")
        self._model_offset = offset + len(self._index) + CHECKSUM.size
        offset = self._model_offset + self.header.model_bytes
        for start_of_tile, *sizes in ENTRY.iter_unpack(self._index):
            if start_of_tile != offset:
                raise ArchiveError(f"{self.path} is damaged: its index is out of order. {RESTORE}.")
            offset += sum(sizes)
        self._files_offset = offset
        offset += sum(file.stored for file in self.contents.files)
        if offset != self.size and not salvage:
            state = "truncated" if offset > self.size else "too long"
            raise ArchiveError(
                f"{self.path} is {state}: it has {self.size:,} bytes instead of {offset:,}. "
                f"{RESTORE}, or decompress with the salvage option."
            )

    def model(self) -> bytes:
        """Still packed. The header has the hash that checks it."""
        return self._read(self._model_offset, self.header.model_bytes)

    def files(self) -> list[PackedFile]:
        """Still packed. Each has the checksum that checks it."""
        offset, found = self._files_offset, []
        for entry in self.contents.files:
            found.append(PackedFile(entry, self._read(offset, entry.stored)))
            offset += entry.stored
        return found

    def parts(self, tile: int, count: int = PARTS) -> list[bytes]:
        """The first `count` parts of a tile."""
        offset, *sizes = ENTRY.unpack_from(self._index, tile * ENTRY.size)
        data, parts = self._read(offset, sum(sizes[:count])), []
        for number, size in enumerate(sizes[:count]):
            stored, data = data[:size], data[size:]
            part = _without_crc32(stored, tile * PARTS + number) if size else b""
            if part is None or len(stored) < size:
                raise ArchiveError("its bytes fail their checksum")
            parts.append(part)
        return parts

    def __enter__(self) -> Container:
        """Opens the file again if it was closed. Its checksums show whether it is still the same."""
        if self._file.closed:
            self._open()
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()
