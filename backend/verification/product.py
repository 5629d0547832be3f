"""Holds the archive of a product against every file of that product."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..archive.container import Container
from ..archive.contents import EQUIVALENT, PACKS
from ..archive.header import Header, Member
from ..archive.reader import Archive
from ..originals.splitting import worst
from ..products.formats import driver_for, without_sidecars
from ..products.opening import find_product
from ..products.tree import open_tree
from ..raster.gdal_warnings import collecting_warnings, warning_notes
from ..raster.side_files import side_files
from ..wording import listed
from .extras import extras_of
from .files import held_files
from .holdings import missing_metadata
from .original import open_original
from .restoration import is_same_file
from .results import Verdict
from .verdict import Findings, Restore, Tiles, checking_values, coding_lines, shape_of

TilesOf = Callable[[Header], tuple[Archive, Tiles]]


class Originals(NamedTuple):
    """A product's files as they are now, by their paths in it."""

    files: dict[str, Path]
    subdatasets: dict[str, str]  # GDAL's names
    skipped: list[str]

    def name_of(self, member: Member) -> str | None:
        """GDAL's name for the source of `member`; None if that is gone, or is no longer a band file."""
        path = self.files.get(member.path)
        return str(path) if path and driver_for(path) else self.subdatasets.get(member.path)


@contextmanager
def originals(source: Path, container: Container) -> Iterator[Originals]:
    """The files or subdatasets of `source`. A zip or tar file stays unpacked until the block ends."""
    contents = container.contents
    if contents.product and contents.product.kind == "subdatasets":
        found = find_product(source) if contents.rasters else None
        beside = {path.name: path for path in side_files(source)} if contents.is_folder else {}
        yield Originals(beside, {f"{name}.tif": own for name, own in found.subdatasets.items()} if found else {}, [])
        return
    with open_tree(source) as tree:
        yield Originals({path: tree.root / path for path in tree.files}, {}, tree.skipped)


def differing_files(container: Container, found: Originals) -> tuple[list[str], list[str], list[str]]:
    """The stored files that differ, the files that the archive lacks, and those that only it has."""
    contents = container.contents
    own = {*found.files, *found.subdatasets}
    stored = {name: file for name, file in container.all_files().items() if contents.is_folder and name not in PACKS}
    held = {*stored, *(member.path for header in contents.rasters for member in header.members)}
    changed = [
        name for name, file in stored.items() if name in found.files and not is_same_file(file, found.files[name])
    ]
    return changed, sorted([*(own - held), *found.skipped]), sorted(held - own)


def _lacks_of_member(header: Header, member: Member, dataset: Any, name: str) -> list[str]:
    """In an archive of version 2, which has only GDAL's view of it."""
    if member.profile:  # its sidecars are stored files
        with without_sidecars(Path(name)) as alone:
            missing = missing_metadata(alone, member.profile, ignored=("xml:gml.root-instance",))
    else:
        missing = [] if member.driver == "ENVI" else missing_metadata(dataset, header.profile, ("GEOLOCATION",))
    is_file = bool(member.profile) or member.driver == "ENVI"
    return [f"{what} in {member.path}" for what in missing + (extras_of(Path(name), {"": name}) if is_file else [])]


def _checked_tiles(header: Header, sources: Originals, tiles_of: TilesOf, found: Findings) -> Tiles:
    """All tiles of a raster, which are held against its sources on the way, as far as those are there."""
    archive, tiles = tiles_of(header)
    names = [name for member in header.members if (name := sources.name_of(member))]
    with ExitStack() as opened:
        datasets = [opened.enter_context(open_original(name)).dataset for name in names]
        shapes = [(header.profile.width, header.profile.height, own.stop - own.start) for own in header.member_bands()]
        paths = listed([member.path for member in header.members])
        if len(names) < len(header.members):
            found.broken.append(f"in {header.name}, its source lacks one of {paths}")
        elif list(map(shape_of, datasets)) != shapes:
            found.broken.append(f"in {header.name}, one of {paths} has another size or other bands")
        else:
            tiles = checking_values(archive, names, datasets, tiles=tiles, found=found)
            if not archive.container.contents.source:
                for member, dataset, name in zip(header.members, datasets, names):
                    found.not_held.extend(_lacks_of_member(header, member, dataset, name))
        yield from tiles


def _judge_files(container: Container, source: Path, sources: Originals, found: Findings) -> list[str]:
    """Returns the paths that are held."""
    contents = container.contents
    pack = container.all_files().get(PACKS[-1])
    changed, not_held, gone = differing_files(container, sources)
    if pack and source.is_file() and is_same_file(pack, source):  # it has the links too
        not_held = [name for name in not_held if name not in sources.skipped]
    elif source.is_file() and not sources.subdatasets and contents.is_folder:
        found.notes.append(
            f"The verdict is on the files in {source.name}. The archive does not give that file itself back."
        )
    if changed:
        found.broken.append(f"{len(changed)} stored file(s) differ: {listed(changed)}")
    if not_held:
        found.not_held.append(f"{len(not_held)} file(s): {listed(not_held)}")
    if gone:
        found.notes.append(f"The archive also holds what the source no longer has: {listed(gone)}.")
    if not contents.is_folder:
        files = held_files(container, source, None, lambda folder: sorted(os.listdir(folder)))
        lacks = contents.source.lacks if contents.source else []
        unknown = [] if files.has_source or lacks else [f"{source.name} as it is now: it was made from other bytes"]
        found.not_held.extend([*lacks, *unknown, *files.missing])
        return files.held
    if sources.subdatasets:
        found.not_held.extend(
            extras_of(source, {path.removesuffix(".tif"): own for path, own in sources.subdatasets.items()})
        )
    return [str(source), *(map(str, sources.files.values()) if source.is_dir() or sources.subdatasets else ())]


def judge_product(container: Container, source: Path, tiles_of: TilesOf, restore: Restore) -> Verdict:
    """Compare the files and every sample with `source`. If nothing is amiss, restore the original as a test."""
    contents = container.contents
    found = Findings.none()
    warnings = list[str]()
    with collecting_warnings(warnings), originals(source, container) as sources:
        files = _judge_files(container, source, sources, found)
        checked = {header.name: _checked_tiles(header, sources, tiles_of, found) for header in contents.rasters}
        if contents.source and not found.broken and not found.not_held:
            found.broken.extend(restore(lambda header: checked[header.name]))
        for tiles in checked.values():
            deque(tiles, 0)
    found.notes.extend(warning_notes(warnings))
    coding = [f"{header.name}: {line}" for header in contents.rasters for line in coding_lines(header)]
    verdict = found.verdict(container, str(source), coding, files)
    pack = container.all_files().get(PACKS[-1])
    is_repacked = source.is_file() and contents.is_folder and not (pack and is_same_file(pack, source))
    return replace(verdict, kind=worst([verdict.kind, EQUIVALENT])) if is_repacked else verdict
