"""Which of a source's files an archive holds as they are now, and which it lacks."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..archive.container import Container
from ..archive.contents import MAIN, PACKS
from ..archive.packed_file import PackedFile
from ..originals.belongings import COPIES, belongings_of
from ..raster.side_files import is_ending, named_after
from .original import Original
from .restoration import is_same_file
from .statistics_files import has_gained_only_statistics

PARTLY_READ = re.compile(r"((?<!\.aux)\.xml|(?<!_rpc)\.txt|\.imd|\.dim|\.pvl)$", re.IGNORECASE)  # vendors' metadata
DERIVED_FILES = (".ovr", ".rrd", ".aux", ".stx", ".sta", ".enp", ".ovr.aux.xml")


class HeldFiles(NamedTuple):
    """A source's files against an archive.

    Attributes:
        has_source: The archive was made from these very bytes of the source's own file, and has its remainder.
        held: The paths whose content the archive has, or that are worked out from it.
        missing: The names of files that belong to the source, and that the archive lacks.
        namesakes: The names of files that need not belong to the source.
    """

    has_source: bool
    held: list[str]
    missing: list[str]
    namesakes: list[str]


def stored_beside(container: Container, source: Path) -> dict[Path, PackedFile]:
    """By where each would lie, for an archive that is no folder's. The members of a pack lie nowhere."""
    contents = container.contents
    files = {} if contents.is_folder or container.dataset else container.all_files()
    if PACKS[-1] in files:
        files = {
            MAIN if name == PACKS[-1] else name: file
            for name, file in files.items()
            if name[0] != "/" and name != PACKS[0]
        }
    return {named_after(source, name): file for name, file in files.items()}


def _sort_namesakes(source: Path, names: list[str], read: set[str], has_crs: bool, found: HeldFiles) -> None:
    """Of the files that are named like the source, and that the archive does not store."""
    known = {os.path.basename(path).lower() for path in (*found.held, *found.missing)}
    stem = source.stem.lower()
    for name in names:
        lower = name.lower()
        file = source.parent / name
        is_known = lower in known or f"{lower} as it is now" in known or name == source.name
        if not lower.startswith(f"{stem}.") or is_known or lower.endswith(".tfold") or not file.is_file():
            continue
        ending = lower[len(stem) :]
        follows_name = (
            source.suffix and lower.startswith(f"{source.name.lower()}.") and file.suffix.lower() not in COPIES
        )
        if lower in read or lower.endswith(DERIVED_FILES):
            found.held.append(str(file))
        elif ending in (".dbf", ".cpg", ".prj") and f"{source.stem}.shp" in names:
            found.namesakes.append(name)
        elif ending == ".prj" and has_crs:
            found.held.append(str(file))
        elif ending == ".prj" or is_ending(ending) or follows_name:
            found.missing.append(name)
        else:
            found.namesakes.append(name)


def held_files(
    container: Container, source: Path, original: Original | None, names_in: Callable[[Path], list[str]]
) -> HeldFiles:
    """`original` is the open source, if it is one raster. `names_in` lists a folder."""
    if not source.exists():
        return HeldFiles(False, [], [], [])
    stored = {path: file for path, file in stored_beside(container, source).items() if path.is_file()}
    same = [path for path, file in stored.items() if is_same_file(file, path)]
    inside = list(belongings_of(source).files.values()) if source.is_dir() else []
    has_source = source in same or (bool(inside) and {os.path.abspath(path) for path in same} >= set(map(str, inside)))
    band_names = {band.name for header in container.contents.rasters for band in header.profile.bands}
    for path in (*stored, Path(f"{source}.aux.xml")):
        if path not in same and path.name.lower().endswith(".aux.xml"):
            before = stored[path].content() if path in stored else b""
            if has_gained_only_statistics(path, before, band_names):
                same.append(path)
    changed = [f"{path.name} as it is now" for path in stored if path not in same and path != source]
    found = HeldFiles(has_source, [str(source), *map(str, same)], changed, [])
    read = [file for file in original.files if not PARTLY_READ.search(file)] if original else []
    if has_source:  # the archive has stored all that GDAL read then
        absolute = {os.path.abspath(path) for path in (*stored, *same)}
        news = (file for file in read if os.path.isfile(file) and os.path.abspath(file) not in absolute)
        found.missing.extend(os.path.basename(file) for file in news if not file.lower().endswith(DERIVED_FILES))
        read = []
    found.held.extend(read)
    if source.is_file():
        has_crs = not has_source and any(header.profile.crs for header in container.contents.rasters)
        read_names = {os.path.basename(name).lower() for name in read}
        _sort_namesakes(source, names_in(source.parent), read=read_names, has_crs=has_crs, found=found)
    return found
