"""The bytes of a .tfold file: preamble, header, index, a user's model, each tile's parts, and stored files."""

from __future__ import annotations

import os
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import BinaryIO

from ...definitions.errors import ArchiveError, OptionError
from ...preamble import HEADER_LIMIT, MAGIC, PREAMBLE, VERSION, split_dataset
from ..codec.parts import PARTS
from ..records import UnknownKey
from .contents import CHUNK, Contents, PackedFile
from .header import Header

ENTRY = struct.Struct(f"<Q{PARTS}I")  # where a tile starts, and the bytes of each part
CHECKSUM = struct.Struct("<I")
SPARE = struct.Struct("<Q")  # the length of a product's spare header and index, which come before it
RESTORE = "Restore it from a copy"


def is_archive(path: str) -> bool:
    try:
        with open(split_dataset(path)[0], "rb") as file:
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


def _head(contents: Contents) -> bytes:
    packed = contents.to_bytes()
    return with_crc32(PREAMBLE.pack(MAGIC, VERSION, len(packed)) + packed)


def contents_size(contents: Contents, tile_bytes: Iterable[int]) -> int:
    """The size of the file, given the bytes of its tiles without their index entries."""
    start = len(_head(contents)) + ENTRY.size * sum(len(header.grid) for header in contents.rasters) + CHECKSUM.size
    stored = sum(header.model_bytes for header in contents.rasters) + sum(file.stored for file in contents.files)
    return start + stored + sum(tile_bytes) + (start + SPARE.size if contents.product else 0)


def fixed_size(header: Header, files: Sequence[PackedFile] = ()) -> int:
    """The size of the file of one raster, without its tiles and their index entries."""
    return contents_size(Contents([header], [file.entry for file in files]), ()) - ENTRY.size * len(header.grid)


def write_contents(
    file: BinaryIO, contents: Contents, tiles: Iterable[Sequence[bytes]], model: bytes, files: Iterable[bytes]
) -> int:
    """Write the parts of every tile of every raster in order, then the bytes of the files. Returns the size."""
    head, count = _head(contents), sum(len(header.grid) for header in contents.rasters)
    offset, index = len(head) + count * ENTRY.size + CHECKSUM.size, bytearray()
    file.seek(offset)
    offset += file.write(model)
    for tile, parts in enumerate(tiles):
        # Seeding with the part's place catches parts that are whole but in the wrong place.
        stored = [with_crc32(part, tile * PARTS + number) if part else b"" for number, part in enumerate(parts)]
        index += ENTRY.pack(offset, *map(len, stored))
        offset += file.write(b"".join(stored))
    offset += sum(map(file.write, files))
    start = head + with_crc32(bytes(index))
    if contents.product:  # a spare copy, so that no one fault costs the whole download
        offset += file.write(start + SPARE.pack(len(start)))
    file.seek(0)
    file.write(start)
    return offset


def write_archive(
    file: BinaryIO,
    header: Header,
    tiles: Iterable[Sequence[bytes]],
    model: bytes = b"",
    files: Sequence[PackedFile] = (),
) -> int:
    """`write_contents` for one raster."""
    contents = Contents([header], [packed.entry for packed in files])
    return write_contents(file, contents, tiles, model, [packed.data for packed in files])


class Container:
    """An open archive, checked as far as its index. With `salvage` it may be cut short. Safe across threads."""

    def __init__(self, path: str, salvage: bool = False, dataset: str | None = None) -> None:
        """`path` may name a dataset itself, which then goes before `dataset`."""
        (self.path, named), self._lock = split_dataset(path), threading.Lock()
        self.dataset = named or dataset or ""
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
        count = sum(len(header.grid) for header in self.contents.rasters)
        self._index = self._section(base + len(head) + CHECKSUM.size, count * ENTRY.size, "index")
        return len(head) + len(self._index) + 2 * CHECKSUM.size

    def _read_either_start(self, salvage: bool) -> int:
        try:
            return self._read_start(0)
        except ArchiveError as error:
            base = (
                self.size
                - SPARE.size
                - int.from_bytes(self._read(max(self.size - SPARE.size, 0), SPARE.size), "little")
            )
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
        for start_of_tile, *sizes in ENTRY.iter_unpack(self._index):
            if start_of_tile != offset:
                raise ArchiveError(f"{self.path} is damaged: its index is out of order. {RESTORE}.")
            offset += sum(sizes)
        self._file_offsets = list(accumulate((file.stored for file in self.contents.files), initial=offset))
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
            raise ArchiveError(f"{self.path} holds only stored files, and no raster. Decompress it into a folder.")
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

    @cached_property
    def _first_tiles(self) -> list[int]:
        return list(accumulate((len(header.grid) for header in self.contents.rasters), initial=0))

    def raster_bytes(self) -> list[int]:
        """Of each raster's tiles."""
        sizes = [sum(entry[1:]) for entry in ENTRY.iter_unpack(self._index)]
        return [sum(sizes[first:end]) for first, end in pairwise(self._first_tiles)]

    def model(self) -> bytes:
        """Still packed. The header has the hash that checks it."""
        return self._read(self._model_offset, self.header.model_bytes)

    def files(self) -> list[PackedFile]:
        """The side files of a single raster, still packed. Each has the checksum that checks it."""
        entries = [] if self.contents.product else self.contents.files
        return [
            PackedFile(entry, self._read(offset, entry.stored)) for entry, offset in zip(entries, self._file_offsets)
        ]

    def file_chunks(self, number: int) -> Iterator[bytes]:
        """A stored file, piece by piece. If it is damaged, ArchiveError comes before the end."""
        entry, (start, end) = self.contents.files[number], self._file_offsets[number : number + 2]
        try:
            yield from entry.unpacked(
                self._read(at, min(CHUNK, end - at)) for at in range(start, min(end, self.size), CHUNK)
            )
        except ValueError:
            raise ArchiveError(f"{self.path} is damaged in its file {entry.name}.") from None

    def parts(self, tile: int, count: int = PARTS) -> list[bytes]:
        """The first `count` parts of a tile."""
        tile += self._first_tiles[self._chosen]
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
