"""Which files an archive holds in full."""

from __future__ import annotations

import os
from contextlib import closing
from pathlib import Path

from ..archive.container import Container, is_archive
from ..archive.contents import PACKS
from ..archive.journal import state_of
from ..originals.belongings import belongings_of
from ..raster.side_files import named_after
from ..raster.source import Source
from .opening import find_product
from .tree import folder_tree


def file_states(source: Path, files: list[Path]) -> dict[str, list[int]]:
    """The size and time of each file, by its path from the folder that `source` is in."""
    return {Path(os.path.relpath(file, source.parent)).as_posix(): state_of(file) for file in files}


def source_files(source: Path, is_whole: bool) -> list[Path]:
    """The files that an archive of `source` may hold."""
    if is_archive(str(source)):
        return []
    if is_whole and (found := find_product(source)):
        if source.is_dir() and not found.subdatasets:
            return [source / path for path in folder_tree(source).files]
        return list(belongings_of(source).files.values())
    with closing(Source(str(source))) as raster:
        return list(belongings_of(source, raster.needed, raster.files).files.values())


def held_files(source: Path, archive: str) -> list[Path]:
    """Those that an archive on disk holds, by its header."""
    with Container(archive) as container:
        contents = container.contents
    names = [file.name for file in contents.files] if contents.source else []
    if PACKS[-1] in names:
        return [source]
    return [source / name if contents.is_folder else named_after(source, name) for name in names]
