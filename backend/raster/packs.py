"""Packs, which are zip, tar and gzip files: their members under GDAL's names, and the bytes of those."""

from __future__ import annotations

import gzip
import io
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, cast

from ...definitions.location import Location

PACK_ERRORS = (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, zlib.error)


def _plain(member: str) -> str:
    return member.replace("\\", "/").removeprefix("./")


def members(path: str) -> list[str]:
    """GDAL's names for the files in a pack on disk. Raises one of PACK_ERRORS."""
    location = Location(path)
    if location.pack == "gzip":
        return [location.member("").text]
    if location.pack == "zip":
        with zipfile.ZipFile(path) as zipped:
            names = [member.filename for member in zipped.infolist() if not member.is_dir()]
    else:
        with tarfile.open(path) as tarred:
            names = [member.name for member in tarred if not member.isdir()]
    return sorted(location.member(_plain(name)).text for name in names)


def _open_member(location: Location, files: ExitStack) -> IO[bytes]:
    found = location.as_member()
    if found is None:
        raise io.UnsupportedOperation(f"only GDAL can read {location}")
    kind, pack, path = found
    wanted = _plain(path)  # GDAL needs no name for a pack's only member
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
    raise FileNotFoundError(f"{location} does not exist")


@contextmanager
def open_bytes(name: str) -> Iterator[IO[bytes]]:
    """A file, or a member of a pack on disk. Raises one of PACK_ERRORS: UnsupportedOperation for any other name."""
    location = Location(name)
    with ExitStack() as files, open(name, "rb") if location.is_path else _open_member(location, files) as file:
        yield file
