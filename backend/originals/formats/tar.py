"""tar files."""

from __future__ import annotations

import tarfile
from collections.abc import Iterator
from typing import BinaryIO

from ...archive.header import require
from ..packs import is_of_members, member
from ..parts import Kept, Parts
from ..source_file import Found, SourceFile
from .format import Format

RECORD = 512  # bytes
SIZE, CHECKSUM = slice(124, 136), slice(148, 156)  # in a header
OCTAL_LIMIT = 8**11


def _resize(file: BinaryIO, size: int) -> None:
    """Mends the header that the file ends with."""
    file.seek(-RECORD, 2)
    header = bytearray(file.read(RECORD))
    header[SIZE] = b"%011o\0" % size if size < OCTAL_LIMIT else b"\x80" + size.to_bytes(11, "big")
    header[CHECKSUM] = b" " * 8
    header[CHECKSUM] = b"%06o\0 " % sum(header)
    file.seek(-RECORD, 2)
    file.write(header)


class Tar(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """Old ones have no mark, so this is the last of the packs."""
        return is_of_members(file.views)

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        try:
            with tarfile.open(file.path, "r:") as tarred:
                for own in tarred:
                    is_plain = own.isreg() and not own.issparse() and "size" not in own.pax_headers
                    padding = -own.size % RECORD
                    if is_plain and file.read(own.offset_data + own.size, padding) == bytes(padding):
                        yield from member(file.views, own.name, own.offset_data, own.size, [])
        except tarfile.TarError as error:
            raise ValueError(str(error)) from error

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """A member of another size gets a mended header and new padding."""
        padding = 0  # of the last member, which is still to be dropped from the remainder
        for part in parts.in_order:
            if isinstance(part, Kept):
                file.write(part.data[padding:])
                padding = max(padding - len(part.data), 0)
                continue
            if part.length != len(part.extent):
                require(file.tell() >= RECORD, "a member has no header")
                _resize(file, part.length)
            file.writelines(part.pieces)
            file.write(bytes(-part.length % RECORD))
            padding = -len(part.extent) % RECORD


FORMAT = Tar()
