"""Holds the archive of a product against every file of that product."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import ArchiveError
from ..archive.container import Container
from ..archive.contents import CHUNK
from ..archive.header import Header, Member
from ..archive.reader import Archive
from ..products.formats import driver_for, without_sidecars
from ..products.subdatasets import subdataset_names
from ..products.tree import open_tree
from ..raster.datasets import gdal_settings
from ..raster.side_files import side_files
from ..results import Verdict
from ..summaries import listed
from .holdings import missing_metadata
from .original import open_original, pages_of
from .verdict import ONLY_RASTERS, Tiles, check_values, has_variables, promise_of, shape_of

TilesOf = Callable[[Header], tuple[Archive, Tiles]]


class Originals(NamedTuple):
    """A product's files as they are now, by their paths in it."""

    files: dict[str, Path]
    subdatasets: dict[str, str]  # GDAL's names
    skipped: list[str]

    def name_of(self, member: Member) -> str | None:
        path = self.files.get(member.path)
        return str(path) if path and driver_for(path) else self.subdatasets.get(member.path)


@contextmanager
def originals(source: Path, container: Container) -> Iterator[Originals]:
    if container.contents.product and container.contents.product.kind == "subdatasets":
        with gdal_settings():
            names = subdataset_names(pages_of(str(source)))
        beside = {path.name: path for path in side_files(source)}
        yield Originals(beside, {f"{name}.tif": own for name, own in names.items()}, [])
        return
    with open_tree(source) as tree:
        yield Originals({path: tree.root / path for path in tree.files}, {}, tree.skipped)


def _is_identical(container: Container, number: int, path: Path) -> bool:
    with open(path, "rb") as file, suppress(ArchiveError):
        return all(file.read(len(chunk)) == chunk for chunk in container.file_chunks(number)) and not file.read(CHUNK)
    return False


def differing_files(container: Container, found: Originals) -> tuple[list[str], list[str], list[str]]:
    """The stored files that differ, the files that the archive lacks, and those that only it has."""
    contents, own = container.contents, {*found.files, *found.subdatasets}
    held = {*(file.name for file in contents.files), *(m.path for header in contents.rasters for m in header.members)}
    stored = [(number, file.name) for number, file in enumerate(contents.files) if file.name in found.files]
    changed = [name for number, name in stored if not _is_identical(container, number, found.files[name])]
    return changed, sorted([*(own - held), *found.skipped]), sorted(held - own)


def _judge_raster(header: Header, found: Originals, tiles_of: TilesOf) -> tuple[list[str], list[str], list[str]]:
    names = [name for member in header.members if (name := found.name_of(member))]
    if len(names) < len(header.members):
        return [f"its source lacks one of {listed([member.path for member in header.members])}"], [], []
    with ExitStack() as opened:
        datasets, not_held = [opened.enter_context(open_original(name)).dataset for name in names], []
        for member, dataset, name, bands in zip(header.members, datasets, names, header.member_bands()):
            if shape_of(dataset) != (header.profile.width, header.profile.height, bands.stop - bands.start):
                return [f"{member.path} has another size or other bands"], [], []
            if member.profile:  # its sidecars are stored files
                with without_sidecars(Path(name)) as bare:
                    missing = missing_metadata(bare, member.profile, ignored=("xml:gml.root-instance",))
            else:
                missing = [] if member.driver == "ENVI" else missing_metadata(dataset, header.profile, ("GEOLOCATION",))
            not_held += [f"{what} in {member.path}" for what in missing]
        archive, tiles = tiles_of(header)
        broken, notes = check_values(archive, names, datasets, tiles)[::2]
    return broken, not_held, notes


def judge_product(container: Container, source: Path, tiles_of: TilesOf) -> Verdict:
    contents = container.contents
    with originals(source, container) as found:
        changed, not_held, gone = differing_files(container, found)
        broken = [f"{len(changed)} stored file(s) differ: {listed(changed)}"] if changed else []
        not_held = [f"{len(not_held)} file(s): {listed(not_held)}"] if not_held else []
        notes = [f"The archive also holds what the source no longer has: {listed(gone)}."] if gone else []
        for header in contents.rasters:
            own_broken, own_not_held, own_notes = _judge_raster(header, found, tiles_of)
            broken += [f"in {header.name}, {fault}" for fault in own_broken]
            not_held += own_not_held
            notes += [f"{header.name}: {note}" for note in own_notes]
        only_rasters = any(has_variables(name) for name in found.subdatasets.values())
        notes += [ONLY_RASTERS] if only_rasters else []
        covered = [str(path) for path in found.files.values()] if source.is_dir() or found.subdatasets else []
    return Verdict(
        archive=container.path,
        source=str(source),
        ok=not broken and not not_held,
        promise=[f"{header.name}: {line}" for header in contents.rasters for line in promise_of(header)],
        lossless=all(header.quality.lossless for header in contents.rasters),
        max_error=max((header.quality.max_error for header in contents.rasters), default=0.0),
        broken=broken,
        not_held=not_held,
        files=[str(source), *covered],
        notes=notes,
        only_rasters=only_rasters,
    )
