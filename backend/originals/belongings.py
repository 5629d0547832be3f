"""Which files make up a source: its own, those that GDAL reads with it, and those that are named after it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..archive.contents import FILE_BYTES_LIMIT, MAIN, is_source_name
from ..output import OTHER_FORMATS
from ..raster.finding import everything_in
from ..raster.side_files import ending_of, is_ending, side_files

# What GDAL and other programs write after a raster's stem, besides `side_files.ENDINGS`.
SIDECARS = (".prj", ".wld", ".tab", ".rpb", "_rpc.txt", ".aux", ".rrd", ".stx", ".sta", ".enp")
COPIES = {*OTHER_FORMATS, ".tfold", ".bak", ".orig", ".old", ".tmp", ".part"}  # scene.tif.zip is a thing of its own


class Belongings(NamedTuple):
    """A source's files, by their names in an archive.

    Attributes:
        data: Those that may hold samples.
        others: Those that are stored as they are.
        lacks: In words, what belongs to the source and cannot be stored.
        pack: The zip, tar or gzip file that `data` were unpacked from, and that `others` lie beside.
    """

    source: Path
    data: dict[str, Path]
    others: dict[str, Path]
    lacks: list[str]
    pack: Path | None = None

    @property
    def files(self) -> dict[str, Path]:
        """All of them."""
        return {**self.data, **self.others}

    @property
    def size(self) -> int:
        """Their bytes."""
        return sum(path.stat().st_size for path in self.files.values())

    def on_disk(self) -> Belongings:
        """With a pack in place of its members."""
        return Belongings(self.pack, {MAIN: self.pack}, self.others, self.lacks) if self.pack else self


def _in_folder(source: Path) -> Belongings:
    found = Belongings(source, {}, {}, [])
    for path in everything_in(source):
        if path.is_file():
            found.data[f"*/{path.relative_to(source).as_posix()}"] = path
        else:
            found.lacks.append(f"{path.name}, which is no file that can be read")
    return found


def _named_alike(source: Path) -> Iterable[Path]:
    """Whatever follows the whole name, the known endings after the stem, and world files."""
    suffix = source.suffix.lower()
    endings = {*SIDECARS, f"{suffix}w", f"{suffix[:2]}{suffix[-1:]}w"}
    if source.with_suffix(".shp").exists():
        endings.remove(".prj")
    stem = source.stem.lower()
    name = source.name.lower()
    try:
        with os.scandir(source.parent) as entries:
            names = sorted(entry.name for entry in entries if entry.name.lower().startswith(stem) and entry.is_file())
    except OSError:  # a folder may be closed to listing
        names = []
    for own in names:
        follows_name = own.lower().startswith(f"{name}.") and bool(suffix) and Path(own).suffix.lower() not in COPIES
        if own.startswith(source.stem) and (follows_name or own.lower()[len(stem) :] in endings):
            yield source.with_name(own)


def _name_of(source: Path, path: Path) -> str:
    """Empty for a file outside the source's folder."""
    if path.parent == source.parent and path.name.lower().startswith(
        (f"{source.stem}.".lower(), f"{source.stem}_rpc.".lower())
    ):
        name = ending_of(source, path)
    else:
        name = f"/{path.relative_to(source.parent).as_posix()}" if source.parent in path.parents else ""
    return name if is_source_name(name) else ""


def belongings_of(source: Path, needed: Iterable[str] = (), read: Iterable[str] = ()) -> Belongings:
    """`needed` are the files that the raster's samples and description come from, and `read` all that GDAL lists."""
    source = Path(os.path.abspath(source))
    if source.is_dir():
        return _in_folder(source)
    found = Belongings(source, {MAIN: source}, {}, [])
    essential = {Path(os.path.abspath(name)) for name in needed}
    listed = [Path(os.path.abspath(name)) for name in read if os.path.isfile(name)]
    room = FILE_BYTES_LIMIT
    seen = {os.path.normcase(source)}
    for path in (*sorted(essential), *listed, *side_files(source), *_named_alike(source)):
        name = _name_of(source, path)
        is_foreign = (not name or name.startswith("/")) and path not in essential  # such as the metadata of all bands
        if os.path.normcase(path) in seen or is_foreign or any(_is_same(path, own) for own in found.files.values()):
            continue
        seen.add(os.path.normcase(path))
        if not name or not path.is_file():
            found.lacks.append(f"{path}, which it is read from")
        elif not is_ending(name):
            found.data[name] = path
        elif (size := path.stat().st_size) > room:
            found.lacks.append(f"{path.name}, which is too large for a side file")
        else:
            found.others[name] = path
            room -= size
    return found


def _is_same(path: Path, other: Path) -> bool:
    """Where case is ignored, one file answers to several names."""
    return path.name.lower() == other.name.lower() and path.exists() and path.samefile(other)
