"""Bare JPEG 2000 codestreams of 8-bit and 16-bit arrays (bands, height, width), through GDAL."""

from __future__ import annotations

import numpy as np
from rasterio.io import MemoryFile

from ...definitions.errors import ArchiveError
from .source import GDAL_ERRORS, gdal_settings

DRIVER = "JP2OpenJPEG"


def encode_jpeg2000(image: np.ndarray, size: float) -> bytes:
    """Of about `size` bytes."""
    levels = int(np.clip(min(image.shape[1:]).bit_length() - 1, 1, 6))
    options = {"codec": "J2K", "alpha": "NO", "ycbcr420": "NO", "resolutions": levels}
    quality = float(np.clip(100 * size / image.nbytes, 1e-3, 100))
    colour = "YES" if len(image) == 3 else "NO"
    with gdal_settings(), MemoryFile(ext="j2k") as memory:
        with memory.open(DRIVER, *image.shape[::-1], dtype=image.dtype, quality=quality, ycc=colour, **options) as file:
            file.write(image)
        return bytes(memory.getbuffer())


def decode_jpeg2000(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    """Raises ArchiveError unless the stream decodes to `shape`."""
    try:
        with gdal_settings(), MemoryFile(data, ext="j2k") as memory, memory.open(driver=DRIVER) as file:
            if (file.count, *file.shape) == shape:
                return file.read()
    except GDAL_ERRORS:
        pass
    raise ArchiveError("a JPEG 2000 stream cannot be decoded")
