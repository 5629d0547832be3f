"""The parts of a file that is being put together again, and the usual way to do that."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from .file_map import FileMap


class Kept(NamedTuple):
    """A piece of the remainder, with its offset in the source."""

    offset: int
    data: bytes


class Encoded(NamedTuple):
    """A chunk's new bytes, which have to be taken before the next part.

    Attributes:
        extent: The offsets in the source of the extent that it belongs to.
    """

    array: int
    number: int
    extent: range
    length: int
    pieces: Iterable[bytes]


class Parts(NamedTuple):
    """What a format's `join` gets.

    Attributes:
        size: Of the source.
        in_order: Every part once, in the source's order.
        notes: For the user, such as that values were rounded on the way.
    """

    file_map: FileMap
    size: int
    in_order: Iterator[Kept | Encoded]
    notes: list[str]


class Placement(NamedTuple):
    """Where the parts have gone.

    Attributes:
        chunks: (chunks, 4): the array, the number, the new offset and the new bytes of each.
        kept: The old and the new offset of each piece of the remainder, after (0, 0).
    """

    chunks: np.ndarray
    kept: list[tuple[int, int]]

    def moved(self, offset: int) -> int:
        """The new offset of a byte of the remainder."""
        old, new = self.kept[bisect_right(self.kept, offset, key=lambda pair: pair[0]) - 1]
        return new + offset - old


def concatenate(parts: Parts, file: BinaryIO) -> Placement:
    """Writes the parts one after the other. If the file map is `identical`, nothing moves."""
    chunks = []
    kept = [(0, 0)]
    for part in parts.in_order:
        if isinstance(part, Kept):
            kept.append((part.offset, file.tell()))
            file.write(part.data)
        else:
            chunks.append((part.array, part.number, file.tell(), part.length))
            file.writelines(part.pieces)
    return Placement(np.array(chunks, np.int64).reshape(-1, 4), kept)
