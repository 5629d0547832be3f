"""Reads an archive's header inside QGIS. Only for a remote one does it wait for the backend."""

from __future__ import annotations

import base64
import io
import zlib
from typing import Any, BinaryIO

from ..definitions.location import Location
from ..preamble import HEADER_LIMIT, MAGIC, PREAMBLE, VERSION, unpack_header
from .client import BackendError
from .settings import call, tr


def _has_size(profile: dict[str, Any]) -> bool:
    return all(0 < size <= 1 << 24 for size in (profile["width"], profile["height"], len(profile["bands"])))


def _open(path: str) -> BinaryIO:
    if not Location(path).url:
        return open(path, "rb")
    try:
        return io.BytesIO(base64.b64decode(call("header_bytes", {"source": path})["result"]))
    except BackendError as error:
        raise ValueError(str(error)) from None


def read_contents(path: str) -> dict[str, Any]:
    """The header's JSON (docs/specification/format.md), as version 2 has it.

    Raises ValueError with a message for the user.
    """
    try:
        with _open(path) as file:
            start = file.read(PREAMBLE.size).ljust(PREAMBLE.size, b"\0")
            magic, version, length = PREAMBLE.unpack(start)
            packed = file.read(min(length, HEADER_LIMIT))
            checksum = file.read(4)
    except OSError as error:
        raise ValueError(tr("Cannot open {0}: {1}.").format(path, error.strerror)) from error
    if magic != MAGIC:
        raise ValueError(tr("{0} is not a Terrafold archive.").format(path))
    if version > VERSION:
        raise ValueError(tr("{0} was made by a newer release. Upgrade Terrafold.").format(path))
    try:
        is_intact = zlib.crc32(start + packed).to_bytes(4, "little") == checksum
        header = unpack_header(packed) if is_intact else {}
        contents = {"rasters": [header]} if version == 1 else header
        if all(_has_size(raster["profile"]) for raster in contents["rasters"]):
            return contents
    except (ValueError, LookupError, TypeError):
        pass
    raise ValueError(tr("{0} is damaged. Restore it from a copy.").format(path))


def read_header(name: str) -> dict[str, Any]:
    """Of the one raster that `name` stands for. Raises ValueError like `read_contents`."""
    return choose_raster(name, read_contents(Location(name).whole.text)["rasters"])


def choose_raster(name: str, rasters: list[dict[str, Any]]) -> dict[str, Any]:
    """The header of the dataset in `name`, or else the first. Raises ValueError like `read_contents`."""
    dataset = Location(name).dataset
    found = [raster for raster in rasters if not dataset or str(raster.get("name")).casefold() == dataset.casefold()]
    if not found:
        raise ValueError(tr("{0} has no such raster. Use 'Restore download' to get its files.").format(name))
    return found[0]


def transform_of(profile: dict[str, Any]) -> list[float]:
    """In GDAL's order. Without one, rows run down from y = 0, as QGIS shows such rasters."""
    return profile.get("transform") or [0, 1, 0, 0, 0, -1]
