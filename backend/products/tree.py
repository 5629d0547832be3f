"""The files of a product, from a folder or unpacked from a zip or tar file."""

from __future__ import annotations

import os
import shutil
import stat
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from ...definitions.errors import RasterError, TerrafoldError
from ...definitions.location import Location
from ..archive.contents import PRODUCT_BYTES_LIMIT, PRODUCT_FILE_LIMIT, is_safe_path
from ..parallel import Progress, no_progress
from ..raster.packs import PACK_ERRORS


class Tree(NamedTuple):
    """The listing of a product whose files lie under `root`."""

    name: str
    root: Path
    files: list[str]  # this and the next are sorted paths from `root`, with slashes
    empty_folders: list[str]
    skipped: list[str]  # links that are not followed, and what is no regular file


def _check_limits(source: Path, count: int, size: int) -> None:
    if count > PRODUCT_FILE_LIMIT or size > PRODUCT_BYTES_LIMIT:
        raise RasterError(
            f"{source} has more than {PRODUCT_FILE_LIMIT:,} files or {PRODUCT_BYTES_LIMIT >> 40} TiB, which is too "
            "much for one archive. Use batch, or give its folders one by one."
        )


def _unreadable(error: OSError) -> None:
    raise RasterError(f"Cannot read {error.filename}: {error.strerror}.") from error


def folder_tree(folder: Path) -> Tree:
    """List it at any depth. Links count only if they lead to a file within it. Raises RasterError if too large."""
    root = folder.resolve()
    size = 0
    tree = Tree(root.name, root, files=[], empty_folders=[], skipped=[])
    for parent, folders, names in os.walk(root, onerror=_unreadable):
        if not folders and not names and parent != str(root):
            tree.empty_folders.append(Path(parent).relative_to(root).as_posix())
        for path in (Path(parent, name) for name in (*folders, *names)):
            if path.is_file() and root in path.resolve().parents:
                tree.files.append(path.relative_to(root).as_posix())
                size += path.stat().st_size
            elif not path.is_dir() or path.resolve() != path:  # a link, or a junction on Windows
                tree.skipped.append(path.relative_to(root).as_posix())
        folders[:] = [name for name in folders if Path(parent, name).resolve() == Path(parent, name)]
        _check_limits(folder, len(tree.files) + len(tree.empty_folders), size)
    for paths in (tree.files, tree.empty_folders, tree.skipped):
        paths.sort()
    return tree


class _Entry(NamedTuple):
    name: str
    size: int
    is_folder: bool
    open: Callable[[], IO[bytes] | None] | None  # None for what is no regular file


@contextmanager
def _entries(pack: Path) -> Iterator[Iterable[_Entry]]:
    if Location(pack).pack == "zip":
        with zipfile.ZipFile(pack) as zipped:
            yield [
                _Entry(
                    m.filename,
                    m.file_size,
                    m.is_dir(),
                    None if stat.S_ISLNK(m.external_attr >> 16) else partial(zipped.open, m),
                )
                for m in zipped.infolist()
            ]
        return
    with tarfile.open(pack) as tarred:
        yield (
            _Entry(m.name, m.size, m.isdir(), partial(tarred.extractfile, m) if m.isfile() else None) for m in tarred
        )
        # A tar file that is cut between two members would pass for a whole one.
        if tarred.fileobj:
            tarred.fileobj.seek(tarred.offset)
            if tarred.fileobj.read(512) != bytes(512):
                raise EOFError("it has no end")


def _unpack(pack: Path, folder: Path, progress: Progress) -> list[str]:
    """Returns the members that are skipped."""
    skipped = []
    current = ""
    size = 0
    try:
        with _entries(pack) as entries:
            if isinstance(entries, list):  # a zip file declares them all at once
                _check_limits(pack, len(entries), sum(entry.size for entry in entries))
            for count, entry in enumerate(entries, 1):
                progress(0, "Unpacking")
                current = PurePosixPath(entry.name.replace("\\", "/")).as_posix()
                size += entry.size
                _check_limits(pack, count, size)
                if current != "." and not is_safe_path(current, os.name == "nt"):
                    raise RasterError(
                        f"{pack} has the member {entry.name!r}, which points out of it. Unpack it yourself."
                    )
                if entry.size > shutil.disk_usage(folder).free:
                    raise RasterError(f"There is no room in {folder.parent} to unpack {current} of {pack}. Free some.")
                if entry.is_folder:
                    (folder / current).mkdir(parents=True, exist_ok=True)
                elif entry.open and (member := entry.open()):
                    (folder / current).parent.mkdir(parents=True, exist_ok=True)
                    with member, open(folder / current, "xb") as file:
                        shutil.copyfileobj(member, file, 1 << 20)
                else:
                    skipped.append(current)
    except (*PACK_ERRORS, RuntimeError) as error:  # the last for a password or an unknown method
        where = f" at {current}" if current else ""
        raise RasterError(
            f"Cannot unpack {pack}{where}: {error}. If it is cut short or damaged, copy or download it again."
        ) from error
    return skipped


@contextmanager
def open_tree(source: Path, scratch: Path | None = None, progress: Progress = no_progress) -> Iterator[Tree]:
    """A zip or tar file is unpacked into a temporary folder in `scratch`, so it gives just what its folder gives."""
    if source.is_dir():
        yield folder_tree(source)
        return
    with tempfile.TemporaryDirectory(prefix=".terrafold-", dir=scratch) as temporary:
        root = Path(temporary).resolve()
        name = source.stem.removesuffix(".tar")
        skipped = _unpack(source, root, progress)
        inside = list(root.iterdir())
        if len(inside) == 1 and inside[0].is_dir():
            root = inside[0]
            name = inside[0].name
        try:
            yield folder_tree(root)._replace(name=name, skipped=skipped)
        except TerrafoldError as error:
            error.args = (str(error).replace(str(root), str(source)),)
            raise
