"""Reads an archive's header inside QGIS, so that a layer opens without waiting for the backend."""

from __future__ import annotations

import zlib
from typing import Any

from ..preamble import HEADER_LIMIT, MAGIC, PREAMBLE, VERSION, unpack_header
from .settings import tr


def read_header(path: str) -> dict[str, Any]:
    """The JSON of the archive's raster (docs/format.md). Raises ValueError with a message for the user."""
    try:
        with open(path, "rb") as file:
            start = file.read(PREAMBLE.size).ljust(PREAMBLE.size, b"\0")
            magic, version, length = PREAMBLE.unpack(start)
            packed, checksum = file.read(min(length, HEADER_LIMIT)), file.read(4)
    except OSError as error:
        raise ValueError(tr("Cannot open {0}: {1}.").format(path, error.strerror)) from error
    if magic != MAGIC:
        raise ValueError(tr("{0} is not a Terrafold archive.").format(path))
    if version > VERSION:
        raise ValueError(tr("{0} was made by a newer release. Upgrade Terrafold.").format(path))
    try:
        header = unpack_header(packed) if zlib.crc32(start + packed).to_bytes(4, "little") == checksum else {}
        header = header if version == 1 else header["rasters"][0]
        profile = header["profile"]
        if all(0 < size <= 1 << 24 for size in (profile["width"], profile["height"], len(profile["bands"]))):
            return header
    except (ValueError, LookupError, TypeError):
        pass
    raise ValueError(tr("{0} is damaged. Restore it from a copy.").format(path))


def transform_of(profile: dict[str, Any]) -> list[float]:
    """In GDAL's order. Without one, rows run down from y = 0, as QGIS shows such rasters."""
    return profile.get("transform") or [0, 1, 0, 0, 0, -1]
