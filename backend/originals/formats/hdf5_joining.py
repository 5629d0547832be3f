"""Puts chunks of new lengths into an HDF5 file. The library finds room for them, and mends the indices."""

from __future__ import annotations

import errno
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from ...archive.header import require
from ..chunks import WHOLE_LIMIT
from ..file_map import Array
from ..parts import Encoded, Kept, Parts

SIGNATURE = b"\x89HDF\r\n\x1a\n"
DEPTH_LIMIT = 256  # groups on a dataset's path


@contextmanager
def library_errors() -> Iterator[None]:
    """h5py raises OSError for a damaged file too, but then without a number. That becomes ValueError."""
    try:
        yield
    except OSError as error:
        if error.errno not in (None, errno.EINVAL):
            raise
        raise ValueError(f"its HDF5 structure is damaged: {error}") from error


def find_superblock(file: IO[bytes]) -> int | None:
    """Its offset: 0, or after a user block, a power of two from 512."""
    size = file.seek(0, os.SEEK_END)
    offset = 0
    while offset < size:
        file.seek(offset)
        if file.read(len(SIGNATURE)) == SIGNATURE:
            return offset
        offset = max(2 * offset, 512)
    return None


def _stated_end(file: IO[bytes]) -> int:
    """Where the superblock says that the file ends. The library cuts off whatever follows."""
    start = find_superblock(file)
    if start is None:
        raise ValueError("it has no superblock")
    file.seek(start)
    block = file.read(128)
    width = block[13 if block[8] < 2 else 9]
    first = {0: 24, 1: 28}.get(block[8], 12)
    base, _, end = (int.from_bytes(block[first + width * field :][:width], "little") for field in range(3))
    require(start < start + end - base <= file.seek(0, os.SEEK_END), "it ends too early")
    return start + end - base


def _corner(shape: Sequence[int], chunk: Sequence[int], number: int) -> tuple[int, ...]:
    """The index of a chunk's first sample."""
    counts = [-(-side // own) for side, own in zip(shape, chunk)]
    return tuple(int(place) * own for place, own in zip(np.unravel_index(number, counts), chunk))


def _write_contiguous(array: Array, part: Encoded, file: BinaryIO) -> None:
    """Such a chunk has the place and the length that it had."""
    shape = array.facts["shape"]
    corner = _corner(shape, array.chunk, part.number)
    samples = math.prod(min(own, side - start) for own, side, start in zip(array.chunk, shape, corner))
    offset = array.facts["offset"] + int(np.ravel_multi_index(corner, shape)) * (part.length // samples)
    require(part.extent.start <= offset <= part.extent.stop - part.length, "a chunk lies outside its extent")
    file.seek(offset)
    file.writelines(part.pieces)


def _chunked_dataset(root: Any, array: Array) -> Any:
    """The dataset of an array, by hard links alone."""
    from h5py import h5d, h5g, h5l

    *groups, last = array.facts["path"].encode(errors="surrogateescape").split(b"/")
    require(len(groups) <= DEPTH_LIMIT, "a dataset lies too deep")
    node = root.id
    for name, opener in (*((name, h5g.open) for name in groups), (last, h5d.open)):
        require(node.links.get_info(name).type == h5l.TYPE_HARD, "a dataset lies behind a link")
        node = opener(node, name)
    properties = node.get_create_plist()
    require(properties.get_layout() == h5d.CHUNKED and not properties.get_external_count(), "a dataset has no chunks")
    require([*properties.get_chunk()] == array.chunk, "a dataset has other chunks")
    return node


def _place_chunks(arrays: list[Array], waiting: list[tuple[int, int, int]], spool: IO[bytes], file: BinaryIO) -> None:
    """`waiting` has the array, the number and the length of each chunk in `spool`."""
    import h5py

    with library_errors(), h5py.File(file, "r+") as root:
        datasets = {array: _chunked_dataset(root, arrays[array]) for array in {own[0] for own in waiting}}
        for array, number, length in waiting:
            require(0 < length <= 2 * WHOLE_LIMIT, "a chunk's length is out of range")
            corner = _corner(datasets[array].shape, arrays[array].chunk, number)
            datasets[array].write_direct_chunk(corner, spool.read(length))


def replace_chunks(parts: Parts, file: BinaryIO) -> None:
    """Writes the remainder at its old offsets. New chunks then take the room of the old ones, or go to the end."""
    arrays = parts.file_map.arrays
    waiting = []
    folder = Path(file.name).parent
    with tempfile.TemporaryFile(dir=folder) as spool, tempfile.TemporaryFile(dir=folder) as trailer:
        for part in parts.in_order:
            if isinstance(part, Kept):
                file.seek(part.offset)
                file.write(part.data)
            elif "path" in arrays[part.array].facts:
                waiting.append((part.array, part.number, part.length))
                spool.writelines(part.pieces)
            else:
                _write_contiguous(arrays[part.array], part, file)
        file.truncate(parts.size)
        end = file.seek(_stated_end(file))
        shutil.copyfileobj(file, trailer)
        file.truncate(end)
        spool.seek(0)
        _place_chunks(arrays, waiting, spool, file)
        file.seek(0, os.SEEK_END)
        trailer.seek(0)
        shutil.copyfileobj(trailer, file)
