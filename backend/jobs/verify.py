"""Decode an archive only to check it: by its checksums, and against its source if that is given."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from ...definitions.errors import ArchiveError, Cancelled, OptionError, TerrafoldError
from ...definitions.options import Path as PathLike
from ...definitions.options import VerifyOptions
from ..archive.container import RESTORE, Container, is_archive
from ..archive.reader import Archive, DamagedTile, list_damage
from ..codec.tile import TileData
from ..parallel import Progress
from ..raster.grid import Window
from ..results import Damage, Failure, VerifyResult
from ..summaries import verdict_line


def _damage(archive: Archive, damaged: list[Damage]) -> str:
    path = archive.container.path
    try:
        Container(path).close()  # the file's length
    except ArchiveError as error:
        return f"{error} Damaged: {list_damage(damaged) or 'no tile'}."
    places = [list_damage(damaged)] if damaged else []
    places += [f"its side file {f.entry.name}" for f in archive.container.files() if f.content() is None]
    remedy = f"{RESTORE}, or decompress with the salvage option."
    return f"{path} is damaged in {' and '.join(places)}. {remedy}" if places else ""


def _verify_one(
    path: PathLike,
    source: str | None,
    options: VerifyOptions,
    progress: Progress,
    names_in: Callable[[Path], list[str]],
) -> VerifyResult:
    with Archive(path, options, salvage=True, checking=True) as archive:
        damaged, count, verdicts = [], len(archive.header.grid), []

        def whole_tiles() -> Iterator[tuple[Window, TileData]]:
            for done, (window, decoded) in enumerate(archive.pieces(archive.profile.window, 0), 1):
                if isinstance(decoded, DamagedTile):
                    damaged.append(decoded.damage)
                else:
                    yield window, decoded
                progress(done / count, "Verifying")

        tiles = whole_tiles()
        if source is not None:
            from ..verification.verdict import judge

            verdicts.append(judge(archive, source, tiles, names_in))
        for _ in tiles:  # those that the verdict had no need of
            pass
        problem = _damage(archive, damaged)
    if problem:
        verdicts = [replace(verdict, ok=False, broken=["the archive is damaged"]) for verdict in verdicts]
    elif verdicts and not verdicts[0].ok:
        problem = verdict_line(verdicts[0])
    notes = [note for verdict in verdicts for note in verdict.notes]
    return VerifyResult(not problem, count, damaged, problem, verdicts, notes=notes)


def _verify_folder(
    folder: Path,
    sources: Path | None,
    options: VerifyOptions,
    progress: Progress,
    names_in: Callable[[Path], list[str]],
) -> VerifyResult:
    from ..verification.folders import Pairing

    pairing, results, failed, notes = Pairing(folder, sources), [], [], []
    if not pairing.archives:
        raise OptionError(f"{folder} holds no archive. Give the folder that batch wrote, or one .tfold file.")
    for done, archive in enumerate(pairing.archives):

        def report(share: float, stage: str, done: int = done) -> None:
            progress((done + share) / len(pairing.archives), stage)

        source = pairing.source_of(archive)
        if sources and source is None:
            notes.append(f"{archive} has no source in {sources}, so only its checksums were tested.")
        try:
            results.append(result := _verify_one(archive, str(source) if source else None, options, report, names_in))
        except Cancelled:
            raise
        except TerrafoldError as error:
            failed.append(Failure(str(archive), str(error)))
            continue
        failed += [] if result.ok else [Failure(str(archive), result.problem)]
        notes += [f"{archive}: {note}" for note in result.notes]
    verdicts = [verdict for result in results for verdict in result.verdicts]
    left_out, problems = pairing.left_out(verdicts), []
    if failed:
        problems.append(f"{len(failed)} of {len(pairing.archives)} archive(s) fail.")
    if left_out:
        problems.append(f"{len(left_out)} file(s) of {sources} are in no archive.")
    problem = " ".join([*problems, "Keep their originals."]) if problems else ""
    tiles, damaged = sum(result.tiles for result in results), [d for result in results for d in result.damaged]
    return VerifyResult(not problem, tiles, damaged, problem, verdicts, failed, left_out, notes)


def verify(source: PathLike, options: VerifyOptions, progress: Progress) -> VerifyResult:
    against, names_in = options.against and os.fspath(options.against), cache(lambda folder: sorted(os.listdir(folder)))
    if os.path.isdir(source):
        if against and not os.path.isdir(against):
            raise OptionError(f"{source} is a folder, and {against} is none. Give two folders, or two files.")
        return _verify_folder(Path(source), Path(against) if against else None, options, progress, names_in)
    if against and is_archive(against):
        raise OptionError(f"{against} is an archive. Give the original raster, or use compare for two archives.")
    return _verify_one(source, against or None, options, progress, names_in)
