"""Files that may lie inside a zip, under GDAL's /vsizip/ names."""

from __future__ import annotations

import zipfile
import zlib
from pathlib import Path, PurePosixPath

from ...definitions.errors import OptionError
from ...definitions.location import Location

ZIP_ERRORS = (OSError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError)


def _split(name: str) -> tuple[Path, str] | None:
    """The zip on disk that `name` is or leads into, and the path inside it."""
    location = Location(name)
    if member := location.as_member():
        return (member.file, member.path) if member.pack == "zip" else None
    is_zip = location.suffix in (".zip", ".kmz") and Path(name).is_file()
    return (Path(location.absolute()), "") if is_zip else None


def members(name: str) -> list[str]:
    """The names of the visible files in a zip, or in a folder of one. Empty for anything else."""
    if not (found := _split(name)):
        return []
    file, folder = found
    try:
        with zipfile.ZipFile(file) as archive:
            paths = [
                PurePosixPath(item.filename.replace("\\", "/")) for item in archive.infolist() if not item.is_dir()
            ]
    except ZIP_ERRORS as error:
        raise OptionError(f"Cannot read {name}: {error}. Check that it is a whole zip.") from error
    return [
        Location(file).zip_member(str(path)).text
        for path in sorted(paths)
        if PurePosixPath(folder) in path.parents and not any(part.startswith((".", "__MACOSX")) for part in path.parts)
    ]


def read_file(name: str) -> bytes | None:
    """None if there is no such file on disk or in a zip."""
    try:
        if (found := _split(name)) and found[1]:
            with zipfile.ZipFile(found[0]) as archive:
                items = [item for item in archive.namelist() if item.replace("\\", "/") == found[1]]
                return archive.read(items[0]) if items else None
        return Path(name).read_bytes() if Path(name).is_file() else None
    except ZIP_ERRORS as error:
        raise OptionError(f"Cannot read {name}: {error}. Check that it is whole, and that you may read it.") from error


def read_beside(name: str, suffix: str) -> bytes | None:
    """The file of the same stem with `suffix`, in either case."""
    stem = name.removesuffix(Path(name).suffix)
    return read_file(stem + suffix) or read_file(stem + suffix.upper())
