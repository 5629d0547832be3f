"""What an archive holds: its rasters, and the files that it stores as they are."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...preamble import pack_header, unpack_header
from ..raster.side_files import is_ending
from ..records import from_json, to_json
from .header import BAND_LIMIT, Header, require

FILE_LIMIT = 64
FILE_BYTES_LIMIT = 64 << 20  # of all side files together


@dataclass(frozen=True)
class StoredFile:
    name: str  # the ending of a side file, as `side_files.ending_of` gives it
    size: int
    stored: int  # its bytes in the archive: fewer if it is compressed with zlib
    crc: int  # CRC-32 of the file


class PackedFile(NamedTuple):
    entry: StoredFile
    data: bytes

    @staticmethod
    def of(name: str, content: bytes) -> PackedFile:
        data = min(content, zlib.compress(content, 9), key=len)
        return PackedFile(StoredFile(name, len(content), len(data), zlib.crc32(content)), data)

    def content(self) -> bytes | None:
        """None if it is damaged."""
        data, entry = self.data, self.entry
        if entry.stored < entry.size:
            try:
                data = zlib.decompressobj().decompress(data, entry.size)
            except zlib.error:
                return None
        return data if (len(data), zlib.crc32(data)) == (entry.size, entry.crc) else None


@dataclass(frozen=True)
class Contents:
    rasters: list[Header]
    files: list[StoredFile] = field(default_factory=list)

    def check(self) -> None:
        """Raises ValueError with the reason if this is beyond the limits or contradicts itself."""
        require(len(self.rasters) == 1, "it does not hold one raster")
        for header in self.rasters:
            header.check()
        require(len(self.files) <= FILE_LIMIT, f"it has more than {FILE_LIMIT} side files")
        require(all(0 <= file.stored <= file.size for file in self.files), "a file's size is out of range")
        require(sum(file.size for file in self.files) <= FILE_BYTES_LIMIT, "its side files are too large")
        require(all(is_ending(file.name) for file in self.files), "a side file has an unknown ending")
        require(len({file.name.lower() for file in self.files}) == len(self.files), "two files have one name")

    def to_bytes(self) -> bytes:
        return pack_header(to_json(self))

    @staticmethod
    def from_bytes(data: bytes, version: int) -> Contents:
        """Raises ValueError, or its kind `UnknownKey` for a feature of a later release."""
        value = unpack_header(data)
        value = {"rasters": [value]} if version == 1 else value
        require(_band_count(value) <= BAND_LIMIT, f"it has more than {BAND_LIMIT:,} bands")
        contents: Contents = from_json(Contents, value, strict=version > 1)
        contents.check()
        return contents


def _band_count(value: Any) -> int:
    """Before anything is built from the JSON."""
    try:
        return sum(len(raster["profile"]["bands"]) for raster in value["rasters"])
    except (TypeError, KeyError):
        return 0
