"""Which files an archive holds in full."""

from __future__ import annotations

import os
from contextlib import closing
from pathlib import Path

from ..archive.container import is_archive
from ..archive.journal import state_of
from ..raster.source import Source
from .opening import find_product
from .tree import folder_tree


def file_states(source: Path, files: list[Path]) -> dict[str, list[int]]:
    return {Path(os.path.relpath(file, source.parent)).as_posix(): state_of(file) for file in files}


def held_files(source: Path, is_whole: bool) -> list[Path]:
    """The files whose whole content goes into the archive of `source`, but for its side files."""
    if is_whole and (found := find_product(source)):
        return [source / path for path in folder_tree(source).files] if found.path.is_dir() else [source]
    if is_archive(str(source)):
        return []
    with closing(Source(str(source))) as raster:
        return [Path(name) for name in raster.held if os.path.exists(name)]
