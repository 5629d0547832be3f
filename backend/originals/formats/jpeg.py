"""JPEG files. Their streams are transcoded, and only a lossy archive takes the picture out."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from ...archive.blocks import JPEG_LIMIT, MALFORMED
from ...archive.header import require
from ...jpeg.segments import ADOBE, JFIF, MPF, START, Segment, frame_of, segments, stream_end
from ..file_map import Array
from ..parts import Parts, concatenate
from ..source_file import Found, SourceFile
from .format import Format, is_blank

STREAM_LIMIT = 64  # a file's previews follow its picture


def _whole(file: SourceFile) -> bytes:
    require(file.size <= JPEG_LIMIT, "it is too large")
    return file.read(0, file.size)


def _preview_pointers(data: bytes, segment: Segment) -> Iterator[tuple[int, str]]:
    """In a Multi-Picture Format segment (CIPA DC-007): the first picture's size, and the others' offsets."""
    base = segment.start + 8
    order = "<" if data[base : base + 2] == b"II" else ">"
    directory = base + struct.unpack_from(f"{order}I", data, base + 4)[0]
    for number in range(min(struct.unpack_from(f"{order}H", data, directory)[0], STREAM_LIMIT)):
        tag, _, length, offset = struct.unpack_from(f"{order}HHII", data, directory + 2 + 12 * number)
        if tag == 0xB002 and base + offset + length <= segment.end:
            for entry in range(base + offset, base + offset + length - 15, 16):
                yield entry + (4 if entry == base + offset else 8), f"{order}I"


def _pointers(data: bytes, head: list[Segment], end: int) -> list[tuple[int, str]]:
    """The offsets and types of the numbers that grow with the picture, which ends at `end`."""
    has_mask = len(data) > end + 4 and data[-4:] == struct.pack("<I", end)  # GDAL's, after the picture
    found = [(len(data) - 4, "<I")] if has_mask else []
    for segment in head:
        if segment.marker == MPF and data.startswith(b"MPF\0", segment.start + 4):
            with suppress(struct.error):
                found += _preview_pointers(data, segment)
    return found


class Jpeg(Format):
    """See `Format`."""

    rounds = True

    def recognises(self, file: SourceFile) -> bool:
        """See `Format`."""
        return file.read(0, 3) == START + b"\xff"

    def jpegs(self, file: SourceFile) -> Iterator[tuple[int, int, bytes]]:
        """See `Format`."""
        data = _whole(file)
        start = 0
        for _ in range(STREAM_LIMIT):
            end = start + 2
            with suppress(*MALFORMED):
                end = stream_end(data, segments(data, start))
                yield start, end - start, b""
            if (start := data.find(START + b"\xff", end)) < 0:
                return

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        data = _whole(file)
        found = segments(data)
        frame = frame_of(data, found)
        end = stream_end(data, found)
        start = next(own.start for own in found if not own.is_metadata)
        shape = [frame.height, frame.width, len(frame.identifiers)]
        if frame.precision != 8 or shape[2] not in (1, 3) or file.path != file.source:
            return
        transforms = [data[own.end - 1] for own in found if own.marker == ADOBE and own.end - own.start == 16]
        is_jfif = any(own.marker == JFIF and data.startswith(b"JFIF", own.start + 4) for own in found)
        is_rgb = not is_jfif and (transforms[-1] == 0 if transforms else frame.identifiers == b"RGB")
        pointers = _pointers(data, [own for own in found if own.start < start], end)
        array = Array("yxb", shape, {"rgb": True} if is_rgb else {}, "picture", shape)
        file.facts.update({"pointers": pointers} if pointers else {})
        yield Found(array, np.array([[0, start, end - start]]))

    def join(self, parts: Parts, file: BinaryIO) -> None:
        """See `Format`."""
        placement = concatenate(parts, file)
        growth = file.tell() - parts.size
        for offset, kind in parts.file_map.facts.get("pointers", ()):
            require(kind in ("<I", ">I"), "a pointer's type is unknown")
            file.seek(place := placement.moved(offset))
            (value,) = struct.unpack(kind, file.read(4))
            file.seek(place)
            file.write(struct.pack(kind, (value + growth) % 2**32 if value else 0))
        parts.notes.append("The JPEG was encoded again at the highest quality, which adds errors of a few counts.")

    def extras(self, file: SourceFile, remainder: list[tuple[int, int]]) -> list[str]:
        """See `Format`."""
        data = _whole(file)
        found = segments(data)
        end = stream_end(data, found)
        others = [
            own for own in found if own.is_metadata and (own.marker not in (JFIF, ADOBE) or own.end - own.start > 18)
        ]
        names = sorted({"COM" if own.marker > 0xEF else f"APP{own.marker - JFIF}" for own in others})
        size = sum(own.end - own.start for own in others)
        lacks = [f"{size:,} bytes in the JPEG's segments {', '.join(names)}"] if others else []
        stray = (end - 4 - sum(own.end - own.start for own in found)) + (file.size - end) * (
            not is_blank(file, end, file.size - end)
        )
        return lacks + ([f"{stray:,} bytes outside the JPEG's segments"] if stray else [])


FORMAT = Jpeg()
