"""Writes a .tfold file: preamble, header, index, a user's model, the parts of the tiles, and stored files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import BinaryIO

from ...preamble import MAGIC, PREAMBLE, VERSION
from ..codec.parts import PARTS
from .contents import Contents, Origin
from .header import Header
from .index import CHECKSUM, ENTRY, SPARE, part_seed, with_crc32
from .packed_file import PackedFile

ReadPart = Callable[[int, int], bytes]  # by the number of the tile, through all grids, and that of the part


def stored_size(parts: Sequence[bytes]) -> int:
    """What a tile adds to the file, its index entry included."""
    return ENTRY.size + sum(len(part) + CHECKSUM.size for part in parts if part)


def _head(contents: Contents) -> bytes:
    packed = contents.to_bytes()
    return with_crc32(PREAMBLE.pack(MAGIC, VERSION, len(packed)) + packed)


def contents_size(contents: Contents, tile_bytes: Iterable[int]) -> int:
    """The size of the file, given the bytes of its tiles without their index entries."""
    start = len(_head(contents)) + ENTRY.size * sum(contents.tile_counts) + CHECKSUM.size
    stored = sum(header.model_bytes for header in contents.rasters) + sum(file.stored for file in contents.files)
    return start + stored + sum(tile_bytes) + (start + SPARE.size if contents.product else 0)


def fixed_size(header: Header, files: Sequence[PackedFile] = (), origin: Origin | None = None) -> int:
    """The size of the file of one raster, without its tiles and their index entries."""
    contents = Contents([header], [file.entry for file in files], source=origin)
    return contents_size(contents, ()) - ENTRY.size * sum(contents.tile_counts)


def write_contents(
    file: BinaryIO, contents: Contents, read: ReadPart, model: bytes, files: Iterable[PackedFile]
) -> int:
    """Returns the size of the file."""
    head = _head(contents)
    first_tiles = list(accumulate(contents.tile_counts, initial=0))
    (header_crc,) = CHECKSUM.unpack(head[-CHECKSUM.size :])
    sizes = [[0] * PARTS for _ in range(first_tiles[-1])]
    file.seek(len(head) + len(sizes) * ENTRY.size + CHECKSUM.size)
    file.write(model)
    for first, last in pairwise(first_tiles):
        for parts in (range(1), range(1, PARTS)):  # the coarse parts lie together, so one request reads a coarse level
            for tile in range(first, last):
                for part in parts:
                    if data := read(tile, part):
                        sizes[tile][part] = file.write(with_crc32(data, part_seed(header_crc, tile, part)))
    for packed in files:
        file.writelines(packed.stored())
    start = head + with_crc32(b"".join(ENTRY.pack(*entry) for entry in sizes))
    if contents.product:  # a spare copy, so that no one fault costs the whole download
        file.write(start + SPARE.pack(len(start)))
    size = max(file.tell(), len(start))
    file.seek(0)
    file.write(start)
    return size


def write_archive(
    file: BinaryIO,
    header: Header,
    read: ReadPart,
    model: bytes = b"",
    files: Sequence[PackedFile] = (),
    origin: Origin | None = None,
) -> int:
    """`write_contents` for one raster."""
    contents = Contents([header], [packed.entry for packed in files], source=origin)
    return write_contents(file, contents, read, model=model, files=files)
