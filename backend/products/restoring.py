"""Gives a source back: a product as a folder, or any source in its own format."""

from __future__ import annotations

import filecmp
import os
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import ArchiveError, OptionError, OutputError
from ...definitions.location import Location
from ...definitions.options import DecompressOptions
from ..archive.container import RESTORE, Container
from ..archive.contents import IDENTICAL, KEEP, LOSSY, MAIN, PACKS, Contents, is_safe_path
from ..archive.damage import Damage
from ..archive.header import Header
from ..archive.reader import Archive
from ..archive.tiles import DamagedTile, list_damage
from ..originals.joining import Joinery
from ..output import check_room, writing
from ..parallel import Progress, thread_count
from ..raster.block import Block, hole
from ..raster.side_files import named_after
from ..wording import listed
from .formats import member_writer
from .rebuilding import Pieces, Rebuilder, new_place


class Restored(NamedTuple):
    """What was written. `files` are paths from `folder`, and `kind` is empty unless they are the source's own."""

    output: Path
    folder: Path
    files: list[str]
    kind: str
    damaged: list[Damage]
    notes: list[str]


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _check_names(names: list[str]) -> None:
    if unsafe := [name for name in names if not is_safe_path(name, os.name == "nt")]:
        raise OutputError(f"The source has a file that this system cannot name: {unsafe[0]!r}. Restore it on Linux.")


def _refuse_taken(folder: Path, names: set[str]) -> None:
    if taken := sorted(name for name in names if os.path.lexists(folder / name)):
        raise OutputError(f"{folder} already has {listed(taken)}, and nothing is replaced. Choose another place.")


@contextmanager
def _staging(target: Path, parent: Path, contents: Contents) -> Iterator[tuple[Path, Path]]:
    """Yields a folder to fill and one for scratch, both in `parent`."""
    if not parent.is_dir():
        raise OutputError(f"The folder {parent} does not exist. Create it, or choose another.")
    with writing(target), tempfile.TemporaryDirectory(prefix=".terrafold-", dir=parent) as temporary:
        raw = [header.profile.raw_bytes for header in contents.rasters if not header.stored_as]
        check_room(parent, sum(file.size for file in contents.files) + max(raw, default=0))
        root = Path(temporary, "restored")
        root.mkdir()
        yield root, Path(temporary)


class _Decoder:
    """Decodes one raster after the other, and keeps account of progress and damage."""

    def __init__(self, container: Container, options: DecompressOptions, progress: Progress) -> None:
        self._container = container
        self._options = options
        self._progress = progress
        self._total = sum(header.profile.samples for header in container.contents.rasters)
        self._done = 0.0
        self.damaged: list[Damage] = []
        self.notes: list[str] = []

    def report(self, share: float, stage: str) -> None:
        """For the work between two rasters."""
        self._progress(0.95 * self._done / max(self._total, 1), stage)

    def pieces(self, header: Header) -> Pieces:
        """All tiles of a raster."""
        damaged = []
        with Archive(self._container.of_dataset(header.name), self._options) as archive:
            for window, decoded in archive.pieces(header.profile.window, 0):
                if isinstance(decoded, DamagedTile):
                    damaged.append(decoded.damage)
                yield window, decoded
                self._done += header.profile.samples / len(header.grid)
                self.report(0, "Decoding")
        if damaged:
            paths = listed([member.path for member in header.members]) or "the file"
            self.notes.append(
                f"{header.name or 'The raster'} is damaged in {list_damage(damaged)}. That is nodata or 0 in {paths}."
            )
        self.damaged += damaged


def _write_by_gdal(header: Header, pieces: Pieces, root: Path, scratch: Path, salvage: bool) -> None:
    """The members of a product of version 2, or a subdataset as a GeoTIFF."""
    profile = header.profile
    writers = []
    with ExitStack() as files:
        for member, bands in zip(header.members, header.member_bands()):
            folder = Path(files.enter_context(tempfile.TemporaryDirectory(dir=scratch)))
            own = replace(profile, bands=profile.bands[bands])
            planes = slice(bands.start * profile.planes_a_band, bands.stop * profile.planes_a_band)
            writer = member_writer(member, own, new_place(root / member.path), folder)
            writers.append((files.enter_context(writer), planes))
        for window, decoded in pieces:
            if isinstance(decoded, DamagedTile) and not salvage:
                raise decoded
            block = hole(profile, window) if isinstance(decoded, DamagedTile) else decoded.block
            for write, planes in writers:
                write(window, Block(block.planes[planes], block.masks))


def _write_side_files(container: Container, target: Path, salvage: bool) -> list[str]:
    """Returns notes."""
    notes = []
    for file in container.files():
        place = named_after(target, file.entry.name)
        if (content := file.content()) is not None:
            new_place(place).write_bytes(content)
        elif salvage:
            notes.append(f"{place.name} is damaged, and was left out.")
        else:
            raise ArchiveError(
                f"{container.path} is damaged in its side file {place.name}. "
                f"{RESTORE}, or decompress with the salvage option."
            )
    return notes


def _kind_notes(contents: Contents) -> list[str]:
    """On what does not come back as it was."""
    if contents.source:
        lacks = f"The archive does not hold {'; '.join(contents.source.lacks)}."
        what = "the archive's values" if contents.source.kind == LOSSY else "the same values"
        anew = (
            f"Rasters that are encoded anew have {what} but other bytes, so their checksums differ from the source's."
        )
        return {IDENTICAL: [], KEEP: [lacks]}.get(contents.source.kind, [anew])
    pixels = "the same pixels" if all(own.quality.lossless for own in contents.rasters) else "the archive's pixels"
    count = sum(len(header.members) for header in contents.rasters)
    note = f"{count} rewritten raster(s) have {pixels} but other bytes, so a manifest's checksums will not match them."
    return [f"{note} The other {len(contents.files)} file(s) are identical."] if count else []


def _fill_folder(container: Container, root: Path, decoder: _Decoder, joinery: Joinery, salvage: bool) -> list[str]:
    """Returns notes."""
    contents = container.contents
    assert contents.product and joinery.folder  # nosec B101
    for path in contents.product.folders:
        (root / path).mkdir(parents=True, exist_ok=True)
    if contents.is_folder:
        rebuilder = Rebuilder(container, target=root, members=root, joinery=joinery, salvage=salvage)
        deque(rebuilder.rasters(decoder.pieces), 0)
        notes = rebuilder.notes
    else:
        notes = _write_side_files(container, root / (contents.source.name if contents.source else ""), salvage)
    if not (contents.source and contents.is_folder):
        for header in contents.rasters:
            _write_by_gdal(header, decoder.pieces(header), root, scratch=joinery.folder, salvage=salvage)
    if contents.product.kind == "folder":
        return [*_kind_notes(contents), *notes]
    remedy = "The original option gives the file itself back" if contents.source else "The file itself is not rebuilt"
    return [f"Each raster of {contents.product.name} is a GeoTIFF, with its attributes as tags. {remedy}.", *notes]


def restore_folder(container: Container, target: Path, options: DecompressOptions, progress: Progress) -> Restored:
    """A product's files, or a GeoTIFF for each subdataset. Nothing in `target` is replaced."""
    contents = container.contents
    decoder = _Decoder(container, options, progress)
    _check_names(contents.paths())
    if target.exists() and not target.is_dir():
        raise OutputError(f"{target} is a file. Give the name of a folder.")
    _refuse_taken(target, {path.partition("/")[0] for path in contents.paths()})
    with _staging(target, target if target.exists() else target.parent, contents) as (root, scratch):
        joinery = Joinery(scratch, thread_count(options.threads, 1), decoder.report)
        notes = _fill_folder(container, root, decoder, joinery, salvage=options.salvage)
        files = _files_in(root)
        names = os.listdir(root)
        _refuse_taken(target, set(names))
        if scratch.parent == target:  # the folder was there already
            for name in names:
                os.rename(root / name, target / name)
        else:
            os.rename(root, target)
    kind = contents.source.kind if contents.source and contents.is_folder and not decoder.damaged else ""
    notes = list(dict.fromkeys([*notes, *decoder.notes]))
    return Restored(target, folder=target, files=files, kind=kind, damaged=decoder.damaged, notes=notes)


def _check_original(container: Container) -> None:
    contents = container.contents
    path = container.path
    if not contents.source:
        cause = "was made from an array" if container.version > 2 else f"is of format version {container.version}"
        raise OptionError(f"{path} {cause}, and holds no original file. Leave original out to get a GeoTIFF.")
    if not any(file.name == PACKS[-1] or file.name.partition("/")[0] == MAIN for file in contents.files):
        raise OptionError(
            f"{path} does not hold {'; '.join(contents.source.lacks)}. Leave original out to get a GeoTIFF."
        )


def _move_beside(root: Path, target: Path) -> None:
    """All of `root` goes into the folder of `target`. A file that is there with the same bytes stays."""
    moves = [target.name] if (root / target.name).is_dir() else []
    for name in _files_in(root):
        place = target.parent / name
        is_there = name != target.name and place.is_file() and filecmp.cmp(root / name, place, shallow=False)
        if not is_there and name.partition("/")[0] not in moves:
            moves.append(name)
    _refuse_taken(target.parent, set(moves))
    for name in sorted(moves, key=lambda name: name == target.name):  # the source's own file comes last
        os.rename(root / name, new_place(target.parent / name))


def restore_original(container: Container, output: str, options: DecompressOptions, progress: Progress) -> Restored:
    """The source as `output`, or under its own name if that is a folder. Nothing is replaced."""
    contents = container.contents
    target = Path(os.path.abspath(output))
    is_into_folder = target.is_dir() or output.endswith(("/", os.sep))
    is_packed = any(file.name == PACKS[-1] for file in contents.files)
    if (
        contents.product
        and contents.product.kind == "folder"
        and not (is_packed and (is_into_folder or Location(output).pack))
    ):
        return restore_folder(container, target, options, progress)
    _check_original(container)
    assert contents.source  # nosec B101
    _check_names([file.name.lstrip("*/") or "x" for file in contents.files if file.name not in PACKS])
    if is_into_folder:
        _check_names([contents.source.name])
        with writing(target):
            target.mkdir(exist_ok=True)
        target /= contents.source.name
    _refuse_taken(target.parent, {target.name})
    decoder = _Decoder(container, options, progress)
    with _staging(target, target.parent, contents) as (root, scratch):
        joinery = Joinery(scratch, thread_count(options.threads, 1), decoder.report)
        rebuilder = Rebuilder(
            container, target=root / target.name, members=scratch / "members", joinery=joinery, salvage=options.salvage
        )
        deque(rebuilder.rasters(decoder.pieces), 0)
        rebuilder.pack(has_holes=bool(decoder.damaged))
        if not rebuilder.target.exists():
            raise ArchiveError(f"{container.path} is too damaged to give {target.name} back. Salvage it as a GeoTIFF.")
        files = _files_in(root)
        _move_beside(root, target)
    notes = [*_kind_notes(contents), *rebuilder.notes, *decoder.notes]
    if target.suffix.lower() != Path(contents.source.name).suffix.lower():
        notes.append(f"{target.name} has the format of {contents.source.name}, whatever its suffix says.")
    kind = "" if decoder.damaged else contents.source.kind
    notes = list(dict.fromkeys(notes))
    return Restored(target, folder=target.parent, files=files, kind=kind, damaged=decoder.damaged, notes=notes)
