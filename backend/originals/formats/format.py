"""What the module of a container format provides."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..file_map import FileMap
from ..parts import Parts, concatenate
from ..source_file import Found, SourceFile


class Format:
    """A format only has to say where samples may be. All that it misses is stored as it is, so it cannot lose a byte.

    Neither sources nor archives are trusted. Any method may raise one of `MALFORMED`, and has to do so before it takes
    much time or memory. The arrays that `find` gave before it failed are still used.

    Attributes:
        rounds: Lossy samples are rounded on their way into the file, so they do not read back exactly.
    """

    rounds = False

    def recognises(self, file: SourceFile) -> bool:
        """Whether the file is of this format, at a glance."""
        raise NotImplementedError

    def datasets(self, source: Path) -> dict[str, str]:
        """GDAL's names for a source's rasters, by short names, if GDAL by itself would miss or distort some.

        It is asked for every source of any format, before GDAL is, and so has to say no quickly.
        """
        return {}

    def find(self, file: SourceFile) -> Iterable[Found]:
        """The arrays of samples."""
        return ()

    def jpegs(self, file: SourceFile) -> Iterable[tuple[int, int, bytes]]:
        """The JPEG streams, by rising offset: their offsets, their bytes, and any tables that they leave out."""
        return ()

    def blanks(self, file: SourceFile, file_map: FileMap, chunks: np.ndarray) -> Iterable[tuple[int, int]]:
        """Offsets and lengths of remainder that `join` writes itself, and that is therefore stored as zeros.

        `chunks` has the array, the number, the offset and the bytes of each chunk that is not in the remainder.
        """
        return ()

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """Writes the file, and mends what depends on the chunks' lengths. `file` is empty, readable, and has a name."""
        concatenate(parts, file)

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """In words, what an archive of version 1 or 2 lacks: it has only what GDAL makes of the file.

        `remainder` has offsets and lengths. Whatever cannot be shown to be held is named.
        """
        count = sum(length for offset, length in remainder if not is_blank(file, offset, length))
        return [f"{count:,} bytes that are no samples"] if count else []


def is_blank(file: SourceFile, offset: int, length: int) -> bool:
    """Whether those bytes are all zero."""
    return not any(piece.strip(b"\0") for piece in file.span(offset, length).pieces())
