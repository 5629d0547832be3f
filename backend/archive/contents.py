"""What an archive holds: its rasters, and the files that it stores as they are."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from ...preamble import KINDS, pack_header, unpack_header
from ..raster.side_files import is_ending
from ..records import from_json, to_json
from .header import TILE_LIMIT, Header, require

FILE_LIMIT = 64
FILE_BYTES_LIMIT = 64 << 20  # of all side files together
RASTER_LIMIT = 4096
PRODUCT_FILE_LIMIT = 1 << 16
ALL_BANDS_LIMIT = 1 << 18  # with those of overviews
PRODUCT_BYTES_LIMIT = 1 << 40
SOURCE_BYTES_LIMIT = 1 << 48  # of the files that are no product
IDENTICAL, EQUIVALENT, LOSSY, KEEP = KINDS
MAIN = "*"  # the name of the source's own file
PACKS = ("./tar", ".")  # the names of the zip, tar or gzip files that the others came from, innermost first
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


def is_source_name(name: str) -> bool:
    """Whether it names a file relative to a source; see `side_files.named_after`."""
    if name.startswith(("/", "*/")):
        return is_safe_path(name.partition("/")[2])
    return "/" not in name and name[:1] in (MAIN, ".", "_") and is_safe_path(f"x{name}")


@dataclass(frozen=True)
class StoredFile:
    """A file of the source. `packed_file.PackedFile` reads it."""

    name: str  # its path in a folder; or relative to the source, as `side_files.named_after` takes it
    size: int
    stored: int  # its bytes in the archive
    crc: int | None = None  # of the file, if it is plain, or in zlib if that is shorter; None for a blob

    @property
    def is_blob(self) -> bool:
        """Whether it is stored in blocks, as `blob.Blob` reads them, and not plain or in zlib."""
        return self.crc is None


@dataclass(frozen=True)
class Origin:
    """The file or folder that an archive was made from.

    Attributes:
        kind: How it comes back; one of KINDS.
        lacks: In words, what the archive does not hold of it.
        size: Its bytes, if the stored files do not tell.
    """

    name: str
    kind: str = LOSSY
    lacks: list[str] = field(default_factory=list)
    size: int = 0


@dataclass(frozen=True)
class Product:
    """A download that is archived whole."""

    name: str
    kind: str  # "folder", also for a zip or tar file; or "subdatasets"
    sensor: str = ""
    folders: list[str] = field(default_factory=list)  # the empty ones


@dataclass(frozen=True)
class Contents:
    """The JSON header of an archive, as data: its rasters, its stored files, and where they came from."""

    rasters: list[Header]  # the first is the one that is read if none is named
    files: list[StoredFile] = field(default_factory=list)
    product: Product | None = None
    source: Origin | None = None

    @property
    def is_folder(self) -> bool:
        """Whether its files have paths, rather than names relative to the source."""
        return bool(self.product and (self.product.kind == "folder" or not self.source))

    @property
    def source_bytes(self) -> int:
        """What the source took on disk; 0 if that is not known."""
        sizes = {file.name: file.size for file in self.files}
        return (self.source.size or sizes.get(PACKS[-1]) or sum(sizes.values())) if self.source else 0

    @property
    def side_files(self) -> list[StoredFile]:
        """Those that also go beside a decompressed raster."""
        return [] if self.is_folder else [file for file in self.files if is_ending(file.name)]

    @property
    def tile_counts(self) -> list[int]:
        """Of each grid: every raster's own, and then those of its overviews."""
        return [
            0 if header.stored_as else len(layout.grid)
            for header in self.rasters
            for layout in (header, *header.overviews)
        ]

    def paths(self) -> list[str]:
        """Of a product's files and empty folders."""
        members = [member.path for header in self.rasters for member in header.members]
        files = [file.name for file in self.files if file.name not in PACKS] if self.is_folder else []
        written = set(files) if self.source else set()
        return [
            *(path for path in members if path not in written),
            *files,
            *(self.product.folders if self.product else ()),
        ]

    def _check_product(self, product: Product) -> None:
        paths = self.paths()
        names = [header.name for header in self.rasters]
        require(product.kind in ("folder", "subdatasets"), "its product is of no known kind")
        require(len(paths) <= PRODUCT_FILE_LIMIT, f"it has more than {PRODUCT_FILE_LIMIT:,} files")
        require(
            sum(file.size for file in self.files if file.name not in PACKS) <= PRODUCT_BYTES_LIMIT,
            "its files are too large",
        )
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
        self._check_files()
        if self.product:
            self._check_product(self.product)
        else:
            require(len(self.rasters) == 1, "it does not hold one raster")

    def _check_files(self) -> None:
        names = [file.name for file in self.files]
        require(len(names) <= PRODUCT_FILE_LIMIT, f"it has more than {PRODUCT_FILE_LIMIT:,} files")
        require(len(set(names)) == len(names), "two files have one name")
        for file in self.files:
            is_bounded = file.is_blob or file.stored <= file.size <= ZLIB_GAIN * file.stored
            require(min(file.stored, file.size) >= 0 and is_bounded, "a file's size is out of range")
        require(sum(file.size for file in self.files) <= SOURCE_BYTES_LIMIT, "its files are too large")
        if self.source:
            require(is_safe_path(self.source.name) and "/" not in self.source.name, "its source's name is malformed")
            require(self.source.kind in KINDS, "its source is of no known kind")
        if not self.is_folder:
            is_known = is_source_name if self.source else is_ending
            require(all(is_known(name) or name in PACKS for name in names), "a side file has an unknown ending")
            side_files = self.side_files
            require(len(side_files) <= FILE_LIMIT, f"it has more than {FILE_LIMIT} side files")
            require(sum(file.size for file in side_files) <= FILE_BYTES_LIMIT, "its side files are too large")
            require(len({file.name.lower() for file in side_files}) == len(side_files), "two files have one name")

    def to_bytes(self) -> bytes:
        """The packed JSON that follows the preamble. Fields that have their defaults are left out."""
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
