"""Packs, which are zip, tar and gzip files: their members under GDAL's names, and the bytes of those."""

from __future__ import annotations

import gzip
import io
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, cast

from .names import absolute_name, file_behind, is_gdal_name

PACK_ERRORS = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error)
_PREFIXES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tgz": "/vsitar/", ".tar.gz": "/vsitar/", ".gz": "/vsigzip/"}


def pack_prefix(name: str) -> str:
    """GDAL's prefix for the members of `name`; empty if its suffix is not a pack's."""
    return next((prefix for suffix, prefix in _PREFIXES.items() if name.lower().endswith(suffix)), "")


def _plain(member: str) -> str:
    return member.replace("\\", "/").removeprefix("./")


def members(path: str) -> list[str]:
    """GDAL's names for the files in a pack on disk. Raises one of PACK_ERRORS."""
    prefix = pack_prefix(path)
    path = os.path.abspath(path)
    if prefix == "/vsigzip/":
        return [prefix + path]
    if prefix == "/vsizip/":
        with zipfile.ZipFile(path) as zipped:
            names = [member.filename for member in zipped.infolist() if not member.is_dir()]
    else:
        with tarfile.open(path) as tarred:
            names = [member.name for member in tarred if not member.isdir()]
    return sorted(f"{prefix}{path}/{_plain(name)}" for name in names)


def _open_member(name: str, files: ExitStack) -> IO[bytes]:
    pack = file_behind(name)
    parts = pack and re.fullmatch(rf"/vsi(zip|tar|gzip)/\{{?{re.escape(str(pack))}\}}?[/\\]?(.*)", absolute_name(name))
    if not pack or not parts:
        raise io.UnsupportedOperation(f"only GDAL can read {name}")
    kind, wanted = parts[1], _plain(parts[2])  # GDAL needs no name for a pack's only member
    if kind == "gzip":
        return cast(IO[bytes], gzip.GzipFile(pack))
    if kind == "zip":
        zipped = files.enter_context(zipfile.ZipFile(pack))
        for entry in zipped.infolist():
            if not entry.is_dir() and wanted in ("", _plain(entry.filename)):
                try:
                    return zipped.open(entry)
                except RuntimeError as error:  # such as Deflate64
                    raise io.UnsupportedOperation(str(error)) from error
    else:
        tarred = files.enter_context(tarfile.TarFile.open(pack))
        for member in tarred:
            if member.isfile() and wanted in ("", _plain(member.name)) and (file := tarred.extractfile(member)):
                return file
    raise FileNotFoundError(f"{name} does not exist")


@contextmanager
def open_bytes(name: str) -> Iterator[IO[bytes]]:
    """A file, or a member of a pack on disk. Raises one of PACK_ERRORS: UnsupportedOperation for any other name."""
    with ExitStack() as files, _open_member(name, files) if is_gdal_name(name) else open(name, "rb") as file:
        yield file
