"""What an archive holds: its rasters, and the files that it stores as they are."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...preamble import pack_header, unpack_header
from ..raster.side_files import is_ending
from ..records import from_json, to_json
from .header import TILE_LIMIT, Header, require

FILE_LIMIT = 64
FILE_BYTES_LIMIT = 64 << 20  # of all side files together
RASTER_LIMIT = 4096
PRODUCT_FILE_LIMIT = 1 << 16
ALL_BANDS_LIMIT = 1 << 18  # with those of overviews
PRODUCT_BYTES_LIMIT = 1 << 40
CHUNK = 1 << 20
ZLIB_GAIN = 1100  # no stream unpacks to more times its size
_NOT_ON_WINDOWS = re.compile(r'[\\:*?"<>|\x01-\x1f]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d) *(\.|$)', re.IGNORECASE)


def is_safe_path(path: str, on_windows: bool = False) -> bool:
    """Whether it names something within the folder that it is joined to."""
    parts = path.split("/")
    is_plain = len(path) <= 4096 and all(part not in ("", ".", "..") and "\0" not in part for part in parts)
    try:
        path.encode(errors="surrogateescape")
    except UnicodeError:
        return False
    return is_plain and not (on_windows and any(map(_NOT_ON_WINDOWS.search, parts)))


def _inflated(stored: Iterable[bytes]) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    try:
        for data in stored:
            while chunk := unpacker.decompress(data, CHUNK):
                yield chunk
                data = unpacker.unconsumed_tail
    except zlib.error as error:
        raise ValueError(str(error)) from error


@dataclass(frozen=True)
class StoredFile:
    name: str  # its path in a product; or the ending of a side file, as `side_files.ending_of` gives it
    size: int
    stored: int  # its bytes in the archive: fewer if it is compressed with zlib
    crc: int  # CRC-32 of the file

    def unpacked(self, stored: Iterable[bytes]) -> Iterator[bytes]:
        """The file in bounded pieces, and never more of it than its size. Raises ValueError if it is damaged."""
        size = crc = 0
        for chunk in _inflated(stored) if self.stored < self.size else stored:
            if (size := size + len(chunk)) > self.size:
                break
            crc = zlib.crc32(chunk, crc)
            yield chunk
        if (size, crc) != (self.size, self.crc):
            raise ValueError("it fails its checksum")


class PackedFile(NamedTuple):
    entry: StoredFile
    data: bytes

    @staticmethod
    def of(name: str, content: bytes) -> PackedFile:
        data = min(content, zlib.compress(content, 9), key=len)
        return PackedFile(StoredFile(name, len(content), len(data), zlib.crc32(content)), data)

    def content(self) -> bytes | None:
        """None if it is damaged."""
        try:
            return b"".join(self.entry.unpacked([self.data]))
        except ValueError:
            return None


@dataclass(frozen=True)
class Product:
    """A download that is archived whole."""

    name: str
    kind: str  # "folder", also for a zip or tar file; or "subdatasets"
    sensor: str = ""
    folders: list[str] = field(default_factory=list)  # the empty ones


@dataclass(frozen=True)
class Contents:
    rasters: list[Header]  # the first is the one that is read if none is named
    files: list[StoredFile] = field(default_factory=list)
    product: Product | None = None

    @property
    def tile_counts(self) -> list[int]:
        """Of each grid: every raster's own, and then those of its overviews."""
        return [len(layout.grid) for header in self.rasters for layout in (header, *header.overviews)]

    def paths(self) -> list[str]:
        """Of a product's files and empty folders."""
        members = [member.path for header in self.rasters for member in header.members]
        return [*members, *(file.name for file in self.files), *(self.product.folders if self.product else ())]

    def _check_product(self, product: Product) -> None:
        paths, names = self.paths(), [header.name for header in self.rasters]
        require(product.kind in ("folder", "subdatasets"), "its product is of no known kind")
        require(len(paths) <= PRODUCT_FILE_LIMIT, f"it has more than {PRODUCT_FILE_LIMIT:,} files")
        require(sum(file.size for file in self.files) <= PRODUCT_BYTES_LIMIT, "its files are too large")
        require(all(map(is_safe_path, paths)), "a file's path leads out of its folder")
        parents = {path[: slash.start()] for path in paths for slash in re.finditer("/", path)}
        require(len(set(paths)) == len(paths) and parents.isdisjoint(paths), "two files have one path")
        require(all(re.fullmatch(r"[\w.+-]{1,120}", name) for name in names), "a raster's name is malformed")
        require(len(set(names)) == len(names), "two rasters have one name")
        require(all(header.members and not header.model_bytes for header in self.rasters), "a raster has no file")

    def check(self) -> None:
        """Raises ValueError with the reason if this is beyond the limits or contradicts itself."""
        require(len(self.rasters) <= RASTER_LIMIT, f"it has more than {RASTER_LIMIT:,} rasters")
        for header in self.rasters:
            header.check()
        require(sum(self.tile_counts) <= TILE_LIMIT, f"it has more than {TILE_LIMIT:,} tiles")
        require(
            all(0 <= f.stored <= f.size <= ZLIB_GAIN * f.stored for f in self.files), "a file's size is out of range"
        )
        if self.product:
            self._check_product(self.product)
            return
        require(len(self.rasters) == 1, "it does not hold one raster")
        require(len(self.files) <= FILE_LIMIT, f"it has more than {FILE_LIMIT} side files")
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
        require(_band_count(value) <= ALL_BANDS_LIMIT, f"it has more than {ALL_BANDS_LIMIT:,} bands")
        contents: Contents = from_json(Contents, value, strict=version > 1)
        contents.check()
        return contents


def _band_count(value: Any) -> int:
    """Before anything is built from the JSON."""
    try:
        layouts = (own for raster in value["rasters"] for own in (raster, *raster.get("overviews", ())))
        return sum(len(layout["profile"]["bands"]) for layout in layouts)
    except (TypeError, KeyError, AttributeError):
        return 0
