"""Which files of a batch's folder its archives hold, and which are left out."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path

from ...definitions.errors import TerrafoldError
from ..archive.container import is_archive
from ..archive.journal import JournalEntry, state_of
from ..raster.finding import everything_in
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


def files_left_out(
    folder: Path, target: Path, archived: dict[Path, JournalEntry], own: set[Path], is_whole: bool
) -> tuple[list[Path], int]:
    """Everything in `folder` that no archive holds in full as it is now, but for the batch's `own` outputs.

    With that come the bytes of the files that are held.
    """
    covered = set()
    for source, entry in archived.items():
        holds = entry.holds
        if holds is None:  # the run was stopped, or was a release's that stored no side files
            holds, written = {}, (target / entry.output).stat().st_mtime_ns
            with suppress(TerrafoldError):
                holds = file_states(
                    source, [file for file in held_files(source, is_whole) if file.stat().st_mtime_ns <= written]
                )
        files = {Path(os.path.normpath(source.parent / name)): state for name, state in holds.items()}
        covered |= {file for file, state in files.items() if state == state_of(file)}
    left_out = [file for file in everything_in(folder) if file not in covered and file not in own]
    return left_out, sum(state_of(file)[0] for file in covered if file.is_file())


def left_out_note(folder: Path, left_out: list[Path], archived: Collection[Path]) -> str:
    def label(file: Path) -> str:
        name = file.relative_to(folder).as_posix()
        if file.is_dir():
            return f"{name} ({'a link to a folder, not followed' if file.is_symlink() else 'an unreadable folder'})"
        return f"{name} (archived only in part)" if file in archived else name

    return (
        f"{len(left_out)} file(s) are in no archive, so keep them: {', '.join(map(label, left_out))}. "
        "For a raster among them, compress says why it was not taken."
    )
