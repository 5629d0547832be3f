"""Finds files that were cut short, in the formats for which GDAL would read zeros in place of the missing part."""

from __future__ import annotations

import gzip
import io
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

import rasterio

from ...definitions.errors import RasterError
from .datasets import GDAL_ERRORS, open_dataset, root_cause
from .packs import PACK_ERRORS, open_bytes
from .profile import TYPES

# These have blocks of one row like the raw formats, but report a short file, and are slow to reach the last row.
_SELF_CHECKING = {"GTiff", "VRT", "PNG", "JPEG", "GIF", "BIGGIF", "WEBP", "AAIGrid", "GRASSASCIIGrid", "XYZ", "GRIB"}
HEADER_DRIVERS = ("ENVI", "EHdr", "GenBin")
_NETCDF_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)
_REMEDY = "Copy or download it again."


def _sample_bytes(dataset: Any) -> int:
    return dataset.width * dataset.height * sum(TYPES[kind][2] if kind in TYPES else 2 for kind in dataset.dtypes)


def _envi_header(dataset: Any) -> dict[str, str]:
    """From the .hdr itself: GDAL's metadata may be an older copy, out of an .aux.xml."""
    name = next((name for name in dataset.files if name.lower().endswith(".hdr")), None)
    if name is None:
        return {}
    with open_bytes(name) as file:
        text = file.read().decode("latin-1").lower()
    return dict(re.findall(r"^\s*(header offset|file compression)\s*=\s*(\d+)", text, re.MULTILINE))


def _envi_bytes(dataset: Any, file: IO[bytes]) -> int:
    return int(_envi_header(dataset).get("header offset", 0)) + _sample_bytes(dataset)


def _sqlite_bytes(dataset: Any, file: IO[bytes]) -> int:
    head = file.read(100)
    if not head.startswith(b"SQLite") or head[24:28] != head[92:96]:  # the number of pages is then not valid
        return 0
    page = int.from_bytes(head[16:18], "big")
    return (65536 if page == 1 else page) * int.from_bytes(head[28:32], "big")


def _pcidsk_bytes(dataset: Any, file: IO[bytes]) -> int:
    """To the end of the image data. The size in the header also counts room that is reserved but never written."""
    head = file.read(512)
    if head[360:368].strip() not in (b"BAND", b"PIXEL") or not head[304:320].strip().isdigit():
        return 0
    return (int(head[304:320]) - 1) * 512 + _sample_bytes(dataset)


def _netcdf_bytes(dataset: Any, file: IO[bytes]) -> int:
    """The end of the last variable, by the header of the classic formats. The HDF5 library checks netCDF-4."""
    magic = file.read(4)
    if magic not in (b"CDF\1", b"CDF\2", b"CDF\5"):
        return 0
    count_bytes = 8 if magic[3] == 5 else 4
    offset_bytes = 4 if magic[3] == 1 else 8

    def number(size: int = count_bytes) -> int:
        return int.from_bytes(file.read(size), "big")

    def skip(item_bytes: int = 1) -> None:
        file.seek((number() * item_bytes + 3) // 4 * 4, os.SEEK_CUR)

    def entries() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_NETCDF_TYPE_BYTES[number(4)])

    records = number()
    lengths = []
    ends = [0]
    in_records = []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _NETCDF_TYPE_BYTES[number(4)] * math.prod(length or 1 for length in shape)
        number()  # the padded size, which overflows for large variables
        end = number(offset_bytes) + size
        if 0 in shape:
            in_records.append((end, size))
        else:
            ends.append(end)
    if 0 < records < 256**count_bytes - 1:  # the highest number marks a file that is being streamed
        stride = sum(size if len(in_records) == 1 else (size + 3) // 4 * 4 for _, size in in_records)
        ends += [end + (records - 1) * stride for end, _ in in_records]
    return max(ends)


_NEEDED_BYTES: dict[str, Callable[[Any, IO[bytes]], int]] = {
    "ENVI": _envi_bytes,
    "GPKG": _sqlite_bytes,
    "MBTiles": _sqlite_bytes,
    "netCDF": _netcdf_bytes,
    "PCIDSK": _pcidsk_bytes,
    "PCRaster": lambda dataset, file: 256 + _sample_bytes(dataset),
}


def check_size(name: str, needed: int, is_gzipped: bool = False) -> int:
    """The bytes that the file has beyond `needed`. Raises RasterError if it has fewer, or one of PACK_ERRORS."""
    with open_bytes(name) as file:
        size = gzip.GzipFile(fileobj=file).seek(needed) if is_gzipped else file.seek(0, os.SEEK_END)
    if size < needed:
        raise RasterError(f"{name} is cut short: it has {size:,} bytes, and its header needs {needed:,}. {_REMEDY}")
    return size - needed


def fits_header(dataset: Any) -> bool:
    """Whether the file is the one that its header describes. HEADER_DRIVERS open any file of the header's name."""
    with suppress(RasterError, *PACK_ERRORS):
        if dataset.driver == "ENVI":
            return not check_length(dataset)
        return check_size(dataset.name, _sample_bytes(dataset)) == 0
    return False


def _check_outer_rows(dataset: Any) -> None:
    """GDAL's raw drivers report a missing row if they read row by row. A dataset remembers that, hence another."""
    with rasterio.Env(GDAL_ONE_BIG_READ=False), open_dataset(dataset.name) as again:
        for band in again.indexes:
            for row in (0, again.height - 1):
                again.read(band, window=((row, row + 1), (0, again.width)))


def _check_ilwis(dataset: Any) -> None:
    """The samples of NAME.mpr are in NAME.mp#, which GDAL does not list."""
    stem, suffix = os.path.splitext(dataset.name)
    if suffix.lower() == ".mpr" and os.path.isfile(f"{stem}.mp#"):
        with open(dataset.name, "rb") as file:
            store = re.search(rb"\[MapStore\][^[]*?^Type=(\w+)", file.read(), re.MULTILINE)
        size = {b"Int": 2, b"Long": 4, b"Float": 4, b"Real": 8}.get(store[1] if store else b"", 1)
        check_size(f"{stem}.mp#", dataset.width * dataset.height * size)


def check_length(dataset: Any) -> list[str]:
    """Raises RasterError if the file is cut short. Returns a note if it is too long, or cannot be measured."""
    name = next(iter(dataset.files), dataset.name)
    try:
        if needed_bytes := _NEEDED_BYTES.get(dataset.driver):
            with open_bytes(name) as file:
                needed = needed_bytes(dataset, file)
            is_gzipped = dataset.driver == "ENVI" and _envi_header(dataset).get("file compression", "0") != "0"
            excess = check_size(name, needed, is_gzipped) if needed else 0
            if excess and dataset.driver == "ENVI":
                return [f"{name} has {excess:,} more byte(s) than its header describes, which are left out."]
        elif dataset.driver == "ILWIS":
            _check_ilwis(dataset)
        elif dataset.driver not in _SELF_CHECKING and dataset.block_shapes[:1] == [(1, dataset.width)]:
            _check_outer_rows(dataset)
    except io.UnsupportedOperation:
        return [f"The length of {name} could not be checked. If the file is cut short, the rest is read as zeros."]
    except (*GDAL_ERRORS, *PACK_ERRORS, IndexError) as error:
        raise RasterError(f"{name} is cut short or damaged: {root_cause(error)}. {_REMEDY}") from error
    return []
