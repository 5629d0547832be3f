"""GDAL's names for rasters that are not plain files: /vsizip/scene.zip/a.tif, NETCDF:"snow.nc":depth and the like."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

from ...definitions.urls import as_url
from ...preamble import dataset_name, split_dataset

_PACKED = re.compile(r"/vsi(?:zip|tar|gzip|7z|rar)/\{?|/vsisubfile/[\d_]+,|vrt://|(?:zip|tar|gzip|file)://")
_REMOTE = re.compile(r"/vsi\w+[/?]|[a-z][a-z0-9+]+://")
_DRIVER = re.compile(r"[A-Za-z]\w+:")  # a drive has one letter
_URL_CUT_BY_PATHLIB = re.compile(r"^((?:/vsi\w+/+)*(?:https?|ftp|s3|gs|az|vrt|zip|tar|gzip|file)):/(?!/)")

Span = tuple[int, int]


def _mended(name: str) -> str:
    """Undoes what pathlib does to a name: it joins doubled slashes, and on Windows turns them round."""
    if name.startswith("\\vsi"):
        name = name.replace("\\", "/")
    return _URL_CUT_BY_PATHLIB.sub(r"\1://", name)


def _fields(name: str, start: int) -> Iterator[Span]:
    """Where the file may be in a subdataset's name: in quotes, or else between colons, the longest first."""
    if quoted := re.search(r'"([^"]+)"', name):
        yield quoted.span(1)
        return
    colons = [start - 1, *(index for index in range(start, len(name)) if name[index] == ":"), len(name)]
    spans = [(left + 1, right) for left in colons for right in colons if right > left + 1]
    yield from sorted(spans, key=lambda span: span[0] - span[1])


def _packed_file(name: str, start: int) -> tuple[Span, str] | None:
    """The file that starts at `start`, and may be followed by the path of a member."""
    if inner := _PACKED.match(name, start):
        return _packed_file(name, inner.end())
    if name.startswith(("vsizip/", "vsitar/", "vsigzip/"), start):  # GDAL lets two prefixes share a slash
        return _packed_file(name, start - 1)
    if _REMOTE.match(name, start):
        return None
    ends = [match.start() for match in re.finditer(r"[/\\}?!]|$", name) if match.start() > start]
    for root in ("", "/"):  # the second, for /vsizip//folder after pathlib
        for end in ends:
            if os.path.isfile(root + name[start:end]):
                return (start, end), root + name[start:end]
    return None


def _locate(name: str) -> tuple[Span, str] | None:
    """Where in `name` the file on disk is named, and its path."""
    if os.path.exists(name):
        return (0, len(name)), name
    if _PACKED.match(name):
        return _packed_file(name, 0)
    if _REMOTE.match(name) or not (driver := _DRIVER.match(name)):
        return None
    spans = list(_fields(name, driver.end()))
    for exists in (os.path.isfile, os.path.isdir):  # a Zarr store is a folder
        for start, end in spans:
            if exists(name[start:end]) and name[start:end].strip("/"):
                return (start, end), name[start:end]
            if _PACKED.match(name, start) and (found := _packed_file(name[:end], start)):
                return found
    return None


def is_gdal_name(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a virtual path, a URL or a subdataset's name, and not the name of a file."""
    name = _mended(os.fspath(path))
    return bool(_PACKED.match(name) or _REMOTE.match(name) or _DRIVER.match(name)) and not os.path.exists(path)


def absolute_name(path: str | os.PathLike[str]) -> str:
    """A name for the same raster that works from any folder. Keep it as text: pathlib would change it."""
    if not is_gdal_name(path):
        return os.path.abspath(path)
    if url := as_url(path):
        return dataset_name(url, split_dataset(os.fspath(path))[1])
    name = _mended(os.fspath(path))
    if not (found := _locate(name)):
        return name
    (start, end), file = found
    return name[:start] + os.path.abspath(file) + name[end:]


def is_remote(name: str) -> bool:
    """Whether a server holds the raster, or the pack that it is in."""
    return bool(re.search(r"/vsi(?:curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)|\b(?:https?|ftp|s3|gs|az)://", name))


def name_from(folder: str, name: str) -> str:
    """`name`, for a file that is relative to `folder`, as the sources of a VRT are."""
    if _PACKED.match(name) or _REMOTE.match(name):
        return name
    if driver := _DRIVER.match(name):
        for start, end in _fields(name, driver.end()):
            if name[start:end].strip("/") and file_behind(path := os.path.join(folder, name[start:end])):
                return name[:start] + path + name[end:]
        return name
    return os.path.join(folder, name)


def file_behind(name: str | os.PathLike[str]) -> Path | None:
    """The file on disk that holds the raster, as an absolute path. None if it is missing, remote or in memory."""
    found = _locate(_mended(os.fspath(name)))
    return Path(os.path.abspath(found[1])) if found else None
