"""zip files: members that are stored or deflated."""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from ....definitions.errors import OutputError
from ...archive.contents import SOURCE_BYTES_LIMIT
from ...archive.header import require
from ..chunks import Span
from ..coders.deflating import RawDeflate
from ..coders.filters import Findings
from ..packs import is_of_members, member
from ..parts import Parts, concatenate
from ..source_file import Found, SourceFile
from .format import Format

LOCAL = struct.Struct("<4s2xH6xIIIHH")  # signature, flags, CRC, stored and plain bytes, lengths of name and extra
CENTRAL = struct.Struct(
    "<4s12xIIIHHH8xI"
)  # the same without flags; the comment's length, and the local header's offset
DESCRIBED = 8  # the flag by which CRC and sizes follow the data
WIDE = 0xFFFFFFFF  # in place of a number that is in the zip64 extra field
CRC, PLAIN = 0, 2  # among a member's CRC, stored and plain bytes
Field = tuple[int, int]  # offset and bytes


def _wide_fields(file: SourceFile, extra: int, length: int) -> list[Field]:
    """Those of the zip64 record among the extra fields at `extra`."""
    end = extra + length
    while extra + 4 <= end:
        kind, size = struct.unpack("<HH", file.read(extra, 4))
        if kind == 1:
            return [(extra + 4 + place, 8) for place in range(0, size - 7, 8)]
        extra += 4 + size
    return []


def _widened(fields: list[tuple[int, int]], wide: list[Field]) -> list[Field]:
    """The places of numbers, from their offsets and values in a header. They are in the order of the zip64 record."""
    remaining = iter(wide)
    return [next(remaining, (offset, 4)) if value == WIDE else (offset, 4) for offset, value in fields]


def _local(file: SourceFile, offset: int, stored: int) -> tuple[int, list[list[Field]]]:
    """Where a member's data start, and where its CRC, stored and plain bytes are given before or after them."""
    signature, flags, _, own_stored, plain, name, extra = LOCAL.unpack(file.read(offset, LOCAL.size))
    require(signature == b"PK\3\4", "a member has no header")
    start = offset + LOCAL.size + name + extra
    wide = _wide_fields(file, start - extra, extra)
    plain_field, stored_field = _widened([(offset + 22, plain), (offset + 18, own_stored)], wide)
    fields = [[(offset + 14, 4)], [stored_field], [plain_field]]
    if not flags & DESCRIBED:
        return start, fields
    fields = [[own for own in place if any(file.read(*own))] for place in fields]
    after = start + stored + (4 if file.read(start + stored, 4) == b"PK\7\x08" else 0)
    size = 8 if wide or stored >= WIDE else 4
    for place, field in zip(fields, ((after, 4), (after + 4, size), (after + 4 + size, size))):
        place.append(field)
    return start, fields


def _end_pointers(file: SourceFile, directory: int, end: int) -> list[list[int]]:
    """The fields after the central directory that point somewhere, each with its target."""
    pointers = []
    if file.read(end, 4) == b"PK\6\6":
        locator = end + 12 + struct.unpack("<Q", file.read(end + 4, 8))[0]
        pointers = [[end + 48, 8, directory], [locator + 8, 8, end]]
        end = locator + 20
    require(file.read(end, 4) == b"PK\5\6", "it has no end")
    return pointers + ([] if file.read(end + 16, 4) == b"\xff" * 4 else [[end + 16, 4, directory]])


def _write_number(file: BinaryIO, offset: int, size: int, value: int) -> None:
    require(size in (4, 8), "a field's size is wrong")
    require(0 <= offset <= file.seek(0, 2) - size, "a field lies outside the file")
    if value.bit_length() > 8 * size:
        raise OutputError("With the archive's samples, the zip file would pass 4 GB. Decompress it into a folder.")
    file.seek(offset)
    file.write(value.to_bytes(size, "little"))


class Zip(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return is_of_members(file.views) and file.path.suffix.lower() == ".zip"

    def find(self, file: SourceFile) -> list[Found]:
        """See `Format`."""
        try:
            with zipfile.ZipFile(file.path) as zipped:
                entries = zipped.infolist()
                directory = zipped.start_dir
        except zipfile.BadZipFile as error:
            raise ValueError(str(error)) from error
        found = []
        pointers = []
        offset = directory
        for entry in entries:
            _, _, stored, plain, name, extra, comment, header = CENTRAL.unpack(file.read(offset, CENTRAL.size))
            wide = _wide_fields(file, offset + CENTRAL.size + name, extra)
            plain_field, stored_field, pointer = _widened(
                [(offset + 24, plain), (offset + 20, stored), (offset + 42, header)], wide
            )
            pointers.append([*pointer, entry.header_offset])
            start, fields = _local(file, entry.header_offset, entry.compress_size)
            for place, field in zip(fields, ((offset + 16, 4), stored_field, plain_field)):
                place.append(field)
            offset += CENTRAL.size + name + extra + comment
            if entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                filters = [["deflate"]] if entry.compress_type else []
                for own in member(file.views, entry.filename, start, entry.compress_size, filters):
                    own.array.facts["fields"] = fields
                    found.append(own)
        file.facts["pointers"] = pointers + _end_pointers(file, directory, offset)
        return found

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """See `Format`."""
        placement = concatenate(parts, file)
        if parts.file_map.identical:
            return

        def read(offset: int, length: int) -> bytes:
            file.seek(offset)
            return file.read(length)

        for number, _, start, length in placement.chunks.tolist():
            array = parts.file_map.arrays[number]
            pieces: Iterator[bytes] = Span(read, start, length).pieces()
            values = [0, length, 0]
            for piece in (
                RawDeflate().decode(pieces, Findings(SOURCE_BYTES_LIMIT, False))
                if "filters" in array.options
                else pieces
            ):
                values[CRC] = zlib.crc32(piece, values[CRC])
                values[PLAIN] += len(piece)
            for value, fields in zip(values, array.facts["fields"]):
                for offset, size in fields:
                    _write_number(file, placement.moved(offset), size, value)
        for offset, size, target in parts.file_map.facts["pointers"]:
            value = int.from_bytes(read(placement.moved(offset), min(size, 8)), "little")
            _write_number(file, placement.moved(offset), size, value + placement.moved(target) - target)


FORMAT = Zip()
