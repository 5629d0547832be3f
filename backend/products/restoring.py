"""Gives a product back as a folder."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from ...definitions.errors import ArchiveError, OutputError
from ...definitions.options import DecompressOptions
from ..archive.container import RESTORE, Container
from ..archive.contents import Contents, is_safe_path
from ..archive.header import Header
from ..archive.reader import Archive
from ..archive.tiles import DamagedTile, list_damage
from ..output import check_room, writing
from ..parallel import Progress
from ..raster.block import Block, hole
from ..results import Damage
from ..summaries import listed
from .formats import member_writer


@contextmanager
def _staged_folder(target: Path, contents: Contents) -> Iterator[tuple[Path, Path]]:
    """Yields a folder to fill, and one for scratch. Its entries move to `target` at the end, and replace nothing."""
    if unsafe := [path for path in contents.paths() if not is_safe_path(path, os.name == "nt")]:
        raise OutputError(f"The product has a file that this system cannot name: {unsafe[0]!r}. Restore it on Linux.")
    if not target.parent.is_dir():
        raise OutputError(f"The folder {target.parent} does not exist. Create it, or choose another.")
    if target.exists() and not target.is_dir():
        raise OutputError(f"{target} is a file. Give the name of a folder.")

    def refuse_taken(names: set[str]) -> None:
        if taken := sorted(name for name in names if os.path.lexists(target / name)):
            raise OutputError(f"{target} already has {listed(taken)}, and nothing is replaced. Give a new folder.")

    refuse_taken({path.partition("/")[0] for path in contents.paths()})
    parent = target if target.exists() else target.parent
    with writing(target), tempfile.TemporaryDirectory(prefix=".terrafold-", dir=parent) as temporary:
        raw = [header.profile.raw_bytes for header in contents.rasters]
        check_room(parent, sum(file.size for file in contents.files) + max(raw, default=0))
        (root := Path(temporary, "product")).mkdir()
        yield root, Path(temporary)
        refuse_taken(set(names := os.listdir(root)))
        if parent != target:
            os.rename(root, target)
        for name in names if parent == target else ():
            os.rename(root / name, target / name)


def _place(root: Path, path: str) -> Path:
    (place := root / path).parent.mkdir(parents=True, exist_ok=True)
    if place.exists():
        raise OutputError(f"Two of the product's files are named {path} on this disk, which ignores case. Use another.")
    return place


def _restore_raster(archive: Archive, root: Path, scratch: Path, salvage: bool, progress: Progress) -> list[Damage]:
    header, profile, damaged, writers = archive.header, archive.profile, [], []
    with ExitStack() as files:
        for member, bands in zip(header.members, header.member_bands()):
            folder = Path(files.enter_context(tempfile.TemporaryDirectory(dir=scratch)))
            own = replace(profile, bands=profile.bands[bands])
            planes = slice(bands.start * profile.planes_a_band, bands.stop * profile.planes_a_band)
            writers.append((files.enter_context(member_writer(member, own, _place(root, member.path), folder)), planes))
        for done, (window, decoded) in enumerate(archive.pieces(profile.window, 0), 1):
            if isinstance(decoded, DamagedTile):
                if not salvage:
                    raise decoded
                damaged.append(decoded.damage)
            block = hole(profile, window) if isinstance(decoded, DamagedTile) else decoded.block
            for write, planes in writers:
                write(window, Block(block.planes[planes], block.masks))
            progress(0.7 * done / len(header.grid), "Decoding")
    return damaged


def _rewriting_note(contents: Contents, rasters: list[Header]) -> list[str]:
    if contents.product and contents.product.kind == "subdatasets":
        return [
            f"{contents.product.name} is not rebuilt. Each of its rasters is a GeoTIFF with its attributes as tags; "
            "its groups, its dimensions and any variables that are no rasters are not restored as such."
        ]
    pixels = "the same pixels" if all(header.quality.lossless for header in rasters) else "the archive's pixels"
    count = sum(len(header.members) for header in rasters)
    note = f"{count} rewritten raster(s) have {pixels} but other bytes, so a manifest's checksums will not match them."
    return [f"{note} The other {len(contents.files)} file(s) are identical."] if count else []


def restore(
    container: Container, target: Path, options: DecompressOptions, progress: Progress
) -> tuple[list[Damage], list[str]]:
    """The damaged tiles, and notes."""
    contents, damaged, notes = container.contents, [], []
    total, done = sum(header.profile.samples for header in contents.rasters), 0
    with _staged_folder(target, contents) as (root, scratch):
        for path in contents.product.folders if contents.product else ():
            (root / path).mkdir(parents=True, exist_ok=True)
        for number, entry in enumerate(contents.files):
            progress(0, "Restoring files")
            try:
                with open(place := _place(root, entry.name), "xb") as file:
                    file.writelines(container.file_chunks(number))
            except ArchiveError as error:
                if not options.salvage:
                    raise ArchiveError(f"{error} {RESTORE}, or decompress with the salvage option.") from None
                place.unlink()
                notes.append(f"{entry.name} is damaged, and was left out.")
        for header in contents.rasters:

            def report(share: float, stage: str, done: int = done, own: int = header.profile.samples) -> None:
                progress((done + share * own) / total, stage)

            with Archive(container.of_dataset(header.name), options) as archive:
                damaged += (own := _restore_raster(archive, root, scratch, options.salvage, report))
            if own:
                paths = listed([member.path for member in header.members])
                notes.append(f"{header.name} is damaged in {list_damage(own)}. That is nodata or 0 in {paths}.")
            done += header.profile.samples
    return damaged, [*_rewriting_note(contents, contents.rasters), *notes]
