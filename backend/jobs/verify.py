"""Decode an archive only to check it: by its checksums, and against its source if that is given."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...definitions.errors import ArchiveError, Cancelled, OptionError, TerrafoldError
from ...definitions.location import Location
from ...definitions.options import Path as PathLike
from ...definitions.options import VerifyOptions
from ..archive.container import RESTORE, Container, is_archive
from ..archive.contents import KEEP, MAIN
from ..archive.damage import Damage
from ..archive.header import Header
from ..archive.reader import Archive
from ..archive.tiles import DamagedTile, list_damage
from ..batching.failure import Failure
from ..codec.tile import TileData
from ..parallel import Progress, SteadyProgress, thread_count
from ..raster.grid import Window
from ..raster.remote_rasters import fetched, is_in_bucket
from ..remote.folders import remote_state
from ..remote.transfer import renamed
from ..verification.results import verdict_line
from .verify_result import VerifyResult

ListFolder = Callable[[Path], list[str]]
Tiles = Iterator[tuple[Window, TileData]]


def _damage(container: Container, damaged: list[Damage], overviews: list[str]) -> str:
    try:
        Container(container.path).close()  # the file's length, and its first header
    except ArchiveError as error:
        return f"{error} Damaged: {list_damage(damaged) or 'no tile'}."
    places = [list_damage(damaged), *overviews] if damaged else [*overviews]
    contents = container.contents
    for name, file in container.all_files().items():
        if not file.is_sound():
            kind = "side file" if file.entry in contents.side_files and not contents.product else "file"
            places.append(f"its {kind} {name.replace(MAIN, contents.source.name) if contents.source else name}")
    if not container.has_whole_spare():
        places.append("the spare copy of its header")
    remedy = f"{RESTORE}, or decompress with the salvage option."
    return f"{container.path} is damaged in {' and '.join(places)}. {remedy}" if places else ""


class _Decoding:
    """Decodes each raster once, whether or not a verdict asks for its tiles."""

    def __init__(self, container: Container, headers: list[Header], options: VerifyOptions, progress: Progress) -> None:
        self._container = container
        self._options = options
        self._progress = progress
        self.count = sum(len(header.grid) for header in headers)
        self._done = 0
        self.damaged: list[Damage] = []
        self.damaged_overviews: list[str] = []
        self._headers = headers
        self._started = dict[str, tuple[Archive, Tiles]]()

    def _whole_tiles(self, archive: Archive) -> Iterator[tuple[Window, TileData]]:
        for window, decoded in archive.pieces(archive.profile.window, 0):
            if isinstance(decoded, DamagedTile):
                self.damaged.append(decoded.damage)
            else:
                yield window, decoded
            self._done += 1
            self._progress(self._done / self.count, "Verifying")

    def tiles_of(self, header: Header) -> tuple[Archive, Tiles]:
        """The raster that was asked for before is finished first."""
        if header.name not in self._started:
            self._finish_last()
            archive = Archive(self._container.of_dataset(header.name), self._options, checking=True)
            self._started[header.name] = archive, self._whole_tiles(archive)
        return self._started[header.name]

    def _finish_last(self) -> None:
        for archive, tiles in list(self._started.values())[-1:]:
            with archive:
                deque(tiles, 0)
                self._check_overviews(archive)

    def _check_overviews(self, archive: Archive) -> None:
        for level, overview in archive.overviews.items():
            if any(isinstance(decoded, DamagedTile) for _, decoded in overview.pieces(overview.profile.window, 0)):
                of = f" of {archive.header.name}" if archive.header.name else ""
                self.damaged_overviews.append(f"the overview 1:{1 << level}{of}, which is only for drawing")

    def finish(self) -> None:
        for header in self._headers:
            self.tiles_of(header)
        self._finish_last()

    def close(self) -> None:
        for archive, _ in self._started.values():
            archive.close()


def _verify_one(
    path: PathLike, source: str | None, options: VerifyOptions, progress: Progress, names_in: ListFolder
) -> VerifyResult:
    if source is not None and is_in_bucket(Location(source)):
        with fetched(Location(source).url) as copy:
            result = _verify_one(path, str(copy.path), options, progress=progress, names_in=names_in)
            return renamed(result, copy.folder, copy.parent)
    with Container(os.fspath(path), True, options.dataset) as container:
        is_whole_product = container.contents.product and not container.dataset
        headers = container.contents.rasters if is_whole_product else [container.header]
        verdicts = []
        steady = SteadyProgress(progress)
        with closing(_Decoding(container, headers, options, steady)) as decoding:
            if source is not None:
                from ..verification.product import judge_product
                from ..verification.restoration import restoration_faults
                from ..verification.verdict import judge

                threads = thread_count(options.threads, 1)
                restore = partial(restoration_faults, container, threads=threads, progress=steady.aside)
                if is_whole_product:
                    verdicts.append(judge_product(container, Path(source), decoding.tiles_of, restore))
                else:
                    archive, tiles = decoding.tiles_of(container.header)
                    verdicts.append(judge(archive, source, tiles, names_in=names_in, restore=restore))
            decoding.finish()
        problem = _damage(container, decoding.damaged, decoding.damaged_overviews)
    if problem:
        verdicts = [replace(verdict, ok=False, kind=KEEP, broken=["the archive is damaged"]) for verdict in verdicts]
    elif verdicts and not verdicts[0].ok:
        problem = verdict_line(verdicts[0])
    notes = [note for verdict in verdicts for note in verdict.notes]
    return VerifyResult(
        ok=not problem, tiles=decoding.count, damaged=decoding.damaged, problem=problem, verdicts=verdicts, notes=notes
    )


def _verify_folder(
    folder: str,
    sources: str | None,
    options: VerifyOptions,
    progress: Progress,
    names_in: ListFolder,
) -> VerifyResult:
    from ..verification.folders import Pairing, RemotePairing

    results = []
    failed = []
    notes = []
    if any(Location(name).url for name in (folder, sources) if name):
        pairing: Any = RemotePairing(folder, sources)
    else:
        pairing = Pairing(Path(folder), Path(sources) if sources else None)
    if not pairing.archives:
        raise OptionError(f"{folder} holds no archive. Give the folder that batch wrote, or one .tfold file.")
    for done, archive in enumerate(pairing.archives):

        def report(share: float, stage: str, done: int = done) -> None:
            progress((done + share) / len(pairing.archives), stage)

        source = pairing.source_of(archive)
        if sources and source is None:
            notes.append(f"{archive} has no source in {sources}, so only its checksums were tested.")
        try:
            result = _verify_one(archive, str(source) if source else None, options, progress=report, names_in=names_in)
        except Cancelled:
            raise
        except TerrafoldError as error:
            failed.append(Failure(str(archive), str(error)))
            continue
        results.append(result)
        if not result.ok:
            failed.append(Failure(str(archive), result.problem))
        notes += [f"{archive}: {note}" for note in result.notes]
    verdicts = [verdict for result in results for verdict in result.verdicts]
    left_out = pairing.left_out(verdicts)
    problems = []
    if failed:
        problems.append(f"{len(failed)} of {len(pairing.archives)} archive(s) fail.")
    if left_out:
        problems.append(f"{len(left_out)} file(s) of {sources} are in no archive.")
    problem = " ".join([*problems, "Keep their originals."]) if problems else ""
    return VerifyResult(
        ok=not problem,
        tiles=sum(result.tiles for result in results),
        damaged=[damage for result in results for damage in result.damaged],
        problem=problem,
        verdicts=verdicts,
        failed=failed,
        left_out=left_out,
        notes=notes,
    )


def _is_folder(path: str) -> bool:
    location = Location(path)
    if is_in_bucket(location):
        return not is_archive(location) and not remote_state(location.url)
    return location.is_folder


def verify(source: PathLike, options: VerifyOptions, progress: Progress) -> VerifyResult:
    """Check one archive, or each of a folder. `options.against` is then a source, or a folder of sources."""
    against = options.against and os.fspath(options.against)
    names_in = cache(lambda folder: sorted(os.listdir(folder)))
    if _is_folder(os.fspath(source)):
        if against and not _is_folder(against):
            raise OptionError(f"{source} is a folder, and {against} is none. Give two folders, or two files.")
        return _verify_folder(os.fspath(source), against or None, options, progress=progress, names_in=names_in)
    if against and is_archive(against):
        raise OptionError(f"{against} is an archive. Give the original raster, or use compare for two archives.")
    return _verify_one(source, against or None, options, progress=progress, names_in=names_in)
