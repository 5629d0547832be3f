"""The segments of a JPEG stream (ITU-T T.81)."""

from __future__ import annotations

import re
import struct
from typing import NamedTuple

from .checks import require

START, END = b"\xff\xd8", b"\xff\xd9"
DHT, SOS, DQT, DRI, COM = 0xC4, 0xDA, 0xDB, 0xDD, 0xFE
JFIF, MPF, ADOBE = 0xE0, 0xE2, 0xEE
DEFINITIONS = (DHT, DQT, DRI)
HUFFMAN_FRAMES = (0xC0, 0xC1, 0xC2)  # baseline, extended and progressive
FRAMES = {*range(0xC0, 0xD0)} - {0xC4, 0xC8, 0xCC}
SEGMENT_LIMIT = 1 << 16
_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")


class Segment(NamedTuple):
    """Offsets in the stream: of its marker, of the coded data that follows a scan's header, and of its end."""

    marker: int
    start: int
    data: int
    end: int

    @property
    def is_metadata(self) -> bool:
        """Whether it is an application's, or a comment."""
        return 0xE0 <= self.marker <= 0xEF or self.marker == COM

    def moved(self, distance: int) -> Segment:
        """The same, so many bytes later."""
        return Segment(self.marker, self.start + distance, self.data + distance, self.end + distance)


class Frame(NamedTuple):
    """What a frame's header says."""

    marker: int
    precision: int
    height: int
    width: int
    identifiers: bytes


def segments(data: bytes, start: int = 0) -> list[Segment]:
    """Those between the markers START and END of the stream at `start`. Raises ValueError."""
    require(data.startswith(START, start), "it is no JPEG")
    found: list[Segment] = []
    position = start + 2
    while (match := _MARKER.search(data, position)) and match[0] != END:
        require(len(found) < SEGMENT_LIMIT, "it has too many segments")
        position = header_end = match.end() + max(int.from_bytes(data[match.end() : match.end() + 2], "big"), 2)
        if match[0][1] == SOS and (following := _MARKER.search(data, position)):
            position = following.start()
        found.append(Segment(match[0][1], match.start(), header_end, position))
    require(bool(match) and bool(found), "its JPEG has no end")
    return found


def stream_end(data: bytes, found: list[Segment]) -> int:
    """The offset after the marker END."""
    return data.index(END, found[-1].end) + 2


def frame_of(data: bytes, found: list[Segment]) -> Frame:
    """Raises ValueError unless there is just one."""
    (own,) = (segment for segment in found if segment.marker in FRAMES)
    precision, height, width, count = struct.unpack_from(">BHHB", data, own.start + 4)
    components = data[own.start + 10 : own.end]
    require(count > 0 and len(components) == 3 * count and height > 0, "its frame is malformed")
    return Frame(own.marker, precision, height, width, components[::3])
