"""gzip files of one member."""

from __future__ import annotations

from collections.abc import Iterator

from ..packs import is_of_members, member
from ..source_file import Found, SourceFile
from .format import Format


class Gzip(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, 3) == b"\x1f\x8b\x08" and is_of_members(file.views)

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        (name,) = file.views
        return member(file.views, name, 0, file.size, [["gzip"]])


FORMAT = Gzip()
