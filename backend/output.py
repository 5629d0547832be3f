"""Outputs appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import errno
import glob
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..definitions.errors import OutputError
from ..definitions.location import Location

WINDOWS = os.name == "nt"
IN_USE = (5, 32, 33)  # the errors that Windows gives for replacing an open file
PATIENCE = (0.05, 0.2, 0.5, 1.0)  # seconds between tries, while a virus scanner or a drawing layer holds a file
OTHER_FORMATS = {
    *(".tif", ".tiff", ".cog", ".jp2", ".j2k", ".jpg", ".jpeg", ".jxl", ".png", ".webp", ".gif", ".bmp", ".pdf"),
    *(".img", ".vrt", ".ntf", ".nc", ".hdf", ".h5", ".zarr", ".gpkg", ".mbtiles", ".asc", ".bil", ".bip", ".bsq"),
    *(".ecw", ".sid", ".zip", ".tar", ".tgz", ".gz", ".7z", ".zst"),
}


def _replace(source: Path, target: Path) -> None:
    for pause in (*PATIENCE, None):
        try:
            return os.replace(source, target)
        except OSError as error:
            if getattr(error, "winerror", None) not in IN_USE:
                raise
            if pause is None:
                raise OutputError(
                    f"Cannot replace {target}: it is open in a program such as QGIS, or read-only. "
                    "Remove its layer or close that program, or choose another name."
                ) from error
            time.sleep(pause)


def check_replaceable(target: Path) -> None:
    """Windows cannot replace a file that is open. Renaming it to itself finds that out before the work is done."""
    if WINDOWS and target.is_file():
        _replace(target, target)


def _checked_place(path: str | os.PathLike[str], inputs: Iterable[str]) -> Path:
    if Location(path).url:
        raise OutputError(f"{path} is remote. Only archives and catalogs are written there: give a path, and copy it.")
    target = Path(os.path.realpath(path))
    with writing(target):
        if not target.parent.is_dir():
            raise OutputError(f"The folder {target.parent} does not exist. Create it, or choose another.")
        if target.exists() and not target.is_file():
            raise OutputError(f"{path} is a folder or a device. Give the name of a file.")
        for name in inputs:
            if target.exists() and (file := Location(name).file) and target.samefile(file):
                raise OutputError(f"The output {path} is also the input. Choose another name.")
    return target


def checked_output(path: str | os.PathLike[str], inputs: Iterable[str]) -> Path:
    """The real place of `path`, once it is known to be a file that can be made without harming `inputs`."""
    target = _checked_place(path, inputs)
    with writing(target):
        check_replaceable(target)
    return target


def checked_archive(path: str | os.PathLike[str], inputs: Iterable[str]) -> Path:
    """An archive is known by its content, so it may have any suffix but that of another format."""
    target = checked_output(path, inputs)
    if (suffix := Path(path).suffix).lower() in OTHER_FORMATS:
        raise OutputError(f"{path} would be an archive under the suffix {suffix}. Give a name that ends in .tfold.")
    return target


def checked_geopackage(path: str | os.PathLike[str], inputs: Iterable[str]) -> Path:
    """As `checked_output`, for a name that must end in .gpkg."""
    return checked_output(checked_catalog(path, inputs), ())


def checked_catalog(path: str | os.PathLike[str], inputs: Iterable[str]) -> Path:
    """A catalog is updated in place, so it may be open elsewhere."""
    target = _checked_place(path, inputs)
    if target.suffix.lower() != ".gpkg":
        raise OutputError(f"{path} is to be a GeoPackage. Give it a name that ends in .gpkg.")
    return target


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turns the system's errors into one that names `target`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None), None)
        remedy = "Free some space or choose another disk" if full else "Choose another place"
        raise OutputError(f"Cannot write {target}: {error.strerror or error}. {remedy}.") from error


def check_room(folder: Path, size: int) -> None:
    """Raises OSError unless `size` bytes are free. Call it within `writing`, which words the error."""
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(errno.ENOSPC, f"it needs {size:,} bytes and {free:,} are free")


def _nameless_file(folder: Path) -> int | None:
    """On Linux, a file that vanishes with the process unless it is given a name."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


def _give_name(descriptor: int, path: Path) -> None:
    folder = os.open("/proc/self/fd", os.O_RDONLY)
    try:
        os.link(str(descriptor), path, src_dir_fd=folder)
    except OSError:
        shutil.copyfile(f"/proc/self/fd/{descriptor}", path)
    finally:
        os.close(folder)


@contextmanager
def staged(target: Path, size: int = 0, named: bool = False) -> Iterator[str]:
    """Yields a path to write to, beside `target`. It becomes `target` if the block ends without error.

    `size` is the room that will be needed. `named` is for writers that need a real name with the right suffix.
    """
    stem = f".{target.name[:60]}.partial-"
    partial = target.with_name(f"{stem}{secrets.token_hex(4)}{target.suffix}")
    with writing(target):
        check_replaceable(target)
        for stale in target.parent.glob(f"{glob.escape(stem)}*") if len(target.name) <= 60 else ():
            with suppress(OSError):  # left by a run that was killed
                stale.unlink()
        check_room(target.parent, size)
        descriptor = None if named else _nameless_file(target.parent)
        try:
            if descriptor is not None and size:
                os.ftruncate(descriptor, size)  # meets a limit on file size now, not part-way
                os.ftruncate(descriptor, 0)
            yield str(partial) if descriptor is None else f"/proc/self/fd/{descriptor}"
            if descriptor is not None:
                os.fsync(descriptor)
                _give_name(descriptor, partial)
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                with suppress(OSError):
                    shutil.copymode(target, partial)
            _replace(partial, target)
        finally:
            if descriptor is not None:
                os.close(descriptor)
            partial.unlink(missing_ok=True)


@contextmanager
def styled(target: Path, style: str, inputs: Iterable[str]) -> Iterator[None]:
    """Leaves a QGIS style beside `target` if the block ends without error; but not where an input's own belongs."""
    place = target.with_suffix(".qml")
    if any(Path(os.path.realpath(name)).with_suffix(".qml") == place for name in inputs if os.path.isfile(name)):
        yield
        return
    with staged(place) as path:
        Path(path).write_text(style, "utf-8")
        yield
