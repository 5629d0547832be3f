"""Decode an archive only to check it."""

from __future__ import annotations

import os

from ...definitions.errors import ArchiveError
from ...definitions.options import Path, RunOptions
from ..archive.container import RESTORE, Container
from ..archive.reader import Archive, DamagedTile, list_damage
from ..parallel import Progress
from ..results import VerifyResult


def verify(source: Path, options: RunOptions, progress: Progress) -> VerifyResult:
    with Archive(source, options, salvage=True, checking=True) as archive:
        damaged, count, problem = [], len(archive.header.grid), ""
        for done, (_, decoded) in enumerate(archive.pieces(archive.profile.window, 0), 1):
            if isinstance(decoded, DamagedTile):
                damaged.append(decoded.damage)
            progress(done / count, "Verifying")
    try:
        Container(os.fspath(source)).close()  # the file's length
    except ArchiveError as error:
        problem = f"{error} Damaged: {list_damage(damaged) or 'no tile'}."
    if damaged and not problem:
        problem = f"{source} is damaged in {list_damage(damaged)}. {RESTORE}, or decompress with the salvage option."
    return VerifyResult(not problem, count, damaged, problem)
