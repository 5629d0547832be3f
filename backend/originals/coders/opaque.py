"""Chunks of a TIFF that only GDAL decodes: JPEG, LERC and WebP. They come back as the packed coder writes them.

Its options are those of the packed coder, and `method`: one of METHODS.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable

from ...archive.header import require
from ...jpeg.segments import ADOBE, JFIF, segments, stream_end
from ..chunks import WHOLE_LIMIT, Chunk, Span
from ..file_map import Array, Fidelity
from . import Explained
from .filters import Findings, filter_for, joined
from .libraries import ZSTD_MAGIC
from .packed import PackedCoder


def _is_bare_jpeg(data: bytes) -> bool:
    found = segments(data)
    is_plain = all(not own.is_metadata or (own.marker in (JFIF, ADOBE) and own.end - own.start <= 18) for own in found)
    return is_plain and stream_end(data, found) == len(data) == 4 + sum(own.end - own.start for own in found)


def _is_bare_lerc(data: bytes) -> bool:
    if not data.startswith(b"Lerc2 "):
        findings = Findings(WHOLE_LIMIT, False)
        data = joined(filter_for(["zstd" if data.startswith(ZSTD_MAGIC) else "zlib"]).decode([data], findings))
        require(not findings.tail, "it has a tail")
    position = 0
    while data.startswith(b"Lerc2 ", position):  # one for each band
        (version,) = struct.unpack_from("<i", data, position + 6)
        position += max(struct.unpack_from("<i", data, position + 26 + 4 * (version >= 3) + 4 * (version >= 4))[0], 1)
    return position == len(data)


def _is_bare_webp(data: bytes) -> bool:
    position = 12
    while data[position : position + 4] in (b"VP8 ", b"VP8L", b"VP8X", b"ALPH"):
        (length,) = struct.unpack_from("<I", data, position + 4)
        position += 8 + length + length % 2
    return data.startswith(b"RIFF") and position == len(data)


METHODS: dict[str, Callable[[bytes], bool]] = {"jpeg": _is_bare_jpeg, "lerc": _is_bare_lerc, "webp": _is_bare_webp}


class OpaqueCoder:
    """See `Coder`. A chunk is explained if it is one stream of its method, with nothing in or after it."""

    def __init__(self, array: Array) -> None:
        self._is_bare = METHODS[array.options["method"]]
        self._frame = 4 if ["cog"] in array.options.get("filters", ()) else 0
        self._packed = PackedCoder(array)

    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """See `Coder`."""
        data = stored.read()
        if self._frame:
            data = joined(filter_for(["cog"]).decode([data], Findings(WHOLE_LIMIT, False)))
        return Explained(b"", False) if self._is_bare(data) else None

    def encode(self, chunk: Chunk, record: bytes) -> Iterable[bytes]:
        """See `Coder`."""
        return self._packed.encode(chunk, record)
