"""Reads a .tfold file as far as the bytes of its tiles and its stored files."""

from __future__ import annotations

import copy
import threading
import zlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, pairwise

from ...definitions.errors import ArchiveError, OptionError
from ...definitions.location import Location
from ...preamble import HEADER_LIMIT, MAGIC, PREAMBLE, VERSION
from ..codec.parts import PARTS
from ..records import UnknownKey
from .blocks import MALFORMED
from .byte_sources import ByteSource, open_bytes
from .contents import CHUNK, Contents
from .header import Header
from .index import CHECKSUM, SPARE, TileIndex, entry_size, part_seed, without_crc32
from .packed_file import PackedFile

RESTORE = "Restore it from a copy"
PREFETCH_BYTES = 16 << 20
SMALL_OVERVIEW = 4 << 20  # bytes; it is fetched whole


def is_archive(path: str | Location) -> bool:
    """A remote file is judged by its name."""
    location = Location(path)
    if location.url:
        return location.names_archive
    try:
        with open(location.whole, "rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except (OSError, ValueError):
        return False


class Container:
    """An open archive, checked as far as its index. With `salvage` it may be cut short. Safe across threads."""

    def __init__(
        self, path: str, salvage: bool = False, dataset: str | None = None, source: ByteSource | None = None
    ) -> None:
        """`path` may name a dataset itself, which then goes before `dataset`. With `source`, it is only a name."""
        named = Location(path).without_credentials()
        self.location = named.whole
        self.path = self.location.text
        self.dataset = named.dataset or dataset or ""
        self.source = source or open_bytes(self.path)
        self.size = self.source.size
        self._fetching = threading.Lock()
        try:
            self._read_head(salvage)
        except BaseException:
            self.close()
            raise

    def _read(self, offset: int, size: int) -> bytes:
        return self.source.read(offset, offset + size)

    def _section(self, offset: int, size: int, name: str) -> bytes:
        if offset + size + CHECKSUM.size > self.size:
            raise ArchiveError(f"{self.path} is truncated or damaged: its {name} ends past the file. {RESTORE}.")
        data = without_crc32(self._read(offset, size + CHECKSUM.size))
        if data is None:
            raise ArchiveError(f"{self.path} is damaged: its {name} fails its checksum. {RESTORE}.")
        return data

    def _read_start(self, base: int) -> int:
        """The header and the index, from the file's start or from their spare copy. Returns their length."""
        start = self._read(base, PREAMBLE.size)
        if not start.startswith(MAGIC):
            raise ArchiveError(f"{self.path} is not a Terrafold archive. Give a .tfold file made by compress.")
        _, self.version, length = PREAMBLE.unpack(start.ljust(PREAMBLE.size, b"\0"))
        if self.version > VERSION:
            raise ArchiveError(
                f"{self.path} has format version {self.version}, and this release reads up to {VERSION}. "
                "Upgrade Terrafold."
            )
        head = self._section(base, PREAMBLE.size + min(length, HEADER_LIMIT), "header")
        try:
            self.contents = Contents.from_bytes(head[PREAMBLE.size :], self.version)
        except UnknownKey as key:
            raise ArchiveError(
                f"{self.path} uses the feature {key.args[0]!r}, which this release does not know. Upgrade Terrafold."
            ) from None
        except ValueError as error:
            raise ArchiveError(f"{self.path} is refused: {error}. {RESTORE}.") from error
        self.header_crc = zlib.crc32(head) if self.version > 1 else 0
        size = sum(self.contents.tile_counts) * entry_size(self.version)
        self._entries = self._section(base + len(head) + CHECKSUM.size, size, "index")
        return len(head) + size + 2 * CHECKSUM.size

    def _read_either_start(self, salvage: bool) -> int:
        try:
            return self._read_start(0)
        except ArchiveError as error:
            spare_length = int.from_bytes(self._read(max(self.size - SPARE.size, 0), SPARE.size), "little")
            base = self.size - SPARE.size - spare_length
            try:
                length = self._read_start(base) if base > 0 else 0
            except ArchiveError:
                length = 0
            if not length or not self.contents.product:
                raise error from None
            if not salvage:
                raise ArchiveError(
                    f"{self.path} is damaged at its start. {RESTORE}, or decompress with the salvage option, "
                    "which reads the spare copy of its header."
                ) from None
            return length

    def _read_head(self, salvage: bool) -> None:
        self._model_offset = offset = self._read_either_start(salvage)
        offset += sum(header.model_bytes for header in self.contents.rasters)
        try:
            self.index = TileIndex(self._entries, self.version, self.contents.tile_counts, offset)
        except ValueError as error:
            raise ArchiveError(f"{self.path} is damaged: {error}. {RESTORE}.") from None
        self._file_offsets = list(accumulate((file.stored for file in self.contents.files), initial=self.index.end))
        offset = self._file_offsets[-1] + (self._model_offset + SPARE.size if self.contents.product else 0)
        if offset != self.size and not salvage:
            state = "truncated" if offset > self.size else "too long"
            raise ArchiveError(
                f"{self.path} is {state}: it has {self.size:,} bytes instead of {offset:,}. "
                f"{RESTORE}, or decompress with the salvage option."
            )

    def has_whole_spare(self) -> bool:
        """Whether a product's spare header and index are the same as the first."""
        if not self.contents.product:
            return True
        start = self._read(0, self._model_offset) + SPARE.pack(self._model_offset)
        return start == self._read(self._file_offsets[-1], len(start))

    @cached_property
    def _chosen(self) -> int:
        names = [header.name for header in self.contents.rasters]
        if not names:
            remedy = "Decompress it into a folder" if self.contents.is_folder else "Decompress its original"
            raise ArchiveError(f"{self.path} holds only stored files, and no raster. {remedy}.")
        if not self.dataset:
            return 0
        found = [n for n, name in enumerate(names) if name == self.dataset]
        if found := found or [n for n, name in enumerate(names) if name.casefold() == self.dataset.casefold()]:
            return found[0]
        remedy = f"It has {', '.join(names)}" if self.contents.product else "It holds one raster, so leave that out"
        raise OptionError(f"{self.path} has no dataset {self.dataset[:100]!r}. {remedy}.")

    @property
    def header(self) -> Header:
        """Of the raster that was asked for, or else of the first."""
        return self.contents.rasters[self._chosen]

    def of_dataset(self, dataset: str) -> Container:
        """Another raster of the very same file, even if that has been replaced since it was opened."""
        other = copy.copy(self)
        other.dataset = dataset
        vars(other).pop("_chosen", None)
        return other

    @property
    def name(self) -> str:
        """Of that raster, to open it by."""
        return self.location.with_dataset(self.header.name).text

    @cached_property
    def _first_grids(self) -> list[int]:
        return list(accumulate((1 + len(header.overviews) for header in self.contents.rasters), initial=0))

    def _first_tile(self, grid: int) -> int:
        return self.index.first_tiles[self._first_grids[self._chosen] + grid]

    def raster_bytes(self) -> list[int]:
        """Of each raster's tiles, with those of its overviews."""
        firsts = [self.index.first_tiles[grid] for grid in self._first_grids]
        return [int(self.index.sizes[first:end].sum()) for first, end in pairwise(firsts)]

    def model(self) -> bytes:
        """Still packed. The header has the hash that checks it."""
        return self._read(self._model_offset, self.header.model_bytes)

    def file(self, number: int) -> PackedFile:
        """A stored file. It has the checksums that check it."""
        first, last = self._file_offsets[number : number + 2]

        def read(start: int, end: int) -> bytes:
            if end - start >= CHUNK:  # it is being read through
                self.source.prefetch([(first + start, min(first + start + PREFETCH_BYTES, last))])
            return self.source.read(first + start, min(first + end, last))

        return PackedFile(self.contents.files[number], read)

    def all_files(self) -> dict[str, PackedFile]:
        """By name."""
        return {entry.name: self.file(number) for number, entry in enumerate(self.contents.files)}

    def files(self) -> list[PackedFile]:
        """The side files, which also go beside a decompressed raster."""
        files = self.all_files() if self.contents.side_files else {}
        return [files[entry.name] for entry in self.contents.side_files]

    def file_chunks(self, number: int) -> Iterator[bytes]:
        """A stored file that needs no samples, piece by piece. If it is damaged, ArchiveError comes before the end."""
        try:
            yield from self.file(number).pieces()
        except MALFORMED:
            raise ArchiveError(f"{self.path} is damaged in its file {self.contents.files[number].name}.") from None

    def parts(self, tile: int, count: int = PARTS, grid: int = 0) -> list[bytes]:
        """The first `count` parts of a tile. `grid` is 0 for the raster, and from 1 for its overviews."""
        tile = tile + self._first_tile(grid)
        parts = []
        ranges = self.index.ranges(tile, count)
        self.source.prefetch(ranges)
        for number, (start, end) in enumerate(ranges):
            stored = self.source.read(start, end)
            part = without_crc32(stored, part_seed(self.header_crc, tile, number)) if start < end else b""
            if part is None or len(stored) < end - start:
                self.source.check_unchanged()
                raise ArchiveError("its bytes fail their checksum")
            parts.append(part)
        return parts

    def prefetching(self, tiles: Iterable[int], count: int, grid: int = 0) -> Iterator[int]:
        """Yields `tiles`, each after its first `count` parts were fetched in few requests, with those of the next."""
        first = self._first_tile(grid)
        batch = []
        size = 0
        if grid:
            overview_bytes = int(self.index.sizes[first : self._first_tile(grid + 1)].sum())
            if overview_bytes <= SMALL_OVERVIEW:
                start = int(self.index.starts[first, 0])
                with self._fetching:  # its readers ask for a tile each, at the same time
                    self.source.prefetch([(start, start + overview_bytes)])
        for tile in [*tiles, None]:
            if tile is not None:
                batch.append(tile)
                size += int(self.index.sizes[first + tile, :count].sum())
            if tile is None or size >= PREFETCH_BYTES:
                self.source.prefetch(span for own in batch for span in self.index.ranges(first + own, count))
                yield from batch
                batch = []
                size = 0

    def __enter__(self) -> Container:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the byte source, which the containers from `of_dataset` share. Reading still works."""
        self.source.close()
