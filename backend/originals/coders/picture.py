"""The coded picture of a JPEG file, from its first table to its end. New samples are written at the highest quality."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...jpeg.segments import END, START, segments
from ..chunks import Chunk, Span
from ..file_map import Array, Fidelity
from . import Explained


class PictureCoder:
    """See `Coder`. The option `rgb` says that the colours are not in YCbCr. A record has the metadata's segments."""

    def __init__(self, array: Array) -> None:
        self._is_rgb = bool(array.options.get("rgb"))

    def explain(self, chunk: Chunk, stored: Span, fidelity: Fidelity) -> Explained | None:
        """Only for other samples: the same ones would not survive being encoded again."""
        if fidelity != Fidelity.LOSSY or chunk.planes.dtype != np.uint8:
            return None
        data = START + stored.read()
        found = segments(data)
        if sum(own.end - own.start for own in found) + 4 != len(data):
            return None
        return Explained(b"".join(data[own.start : own.end] for own in found if own.is_metadata), False)

    def encode(self, chunk: Chunk, record: bytes) -> Iterable[bytes]:
        """See `Coder`."""
        import imagecodecs

        image = np.ascontiguousarray(chunk.read(), np.uint8)
        colours: dict[str, Any] = {"outcolorspace": "RGB" if self._is_rgb else "YCbCr", "subsampling": "444"}
        data = bytes(
            imagecodecs.jpeg8_encode(
                image if image.shape[2] == 3 else image[..., 0],
                100,
                optimize=True,
                **colours if image.shape[2] == 3 else {},
            )
        )
        return [record, *(data[own.start : own.end] for own in segments(data) if not own.is_metadata), END]
