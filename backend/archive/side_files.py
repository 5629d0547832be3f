"""Takes a raster's side files into an archive, and puts them back beside its decompressed copy."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

from ...definitions.errors import ArchiveError, RasterError
from ..output import staged
from ..raster.block import Raster
from ..raster.side_files import ending_of, named_after, side_files
from .container import RESTORE
from .contents import FILE_BYTES_LIMIT, PackedFile
from .reader import Archive


def take_side_files(raster: Raster) -> list[PackedFile]:
    """Says in the raster's notes which are stored, and which are not."""
    if isinstance(raster, Archive):
        return raster.container.files()
    source, packed, names, room = Path(raster.files[0]), [], [], FILE_BYTES_LIMIT
    for path in side_files(source) if source.is_file() else ():
        try:
            if path.stat().st_size > room:
                raster.notes.append(f"{path.name} is too large for a side file, and is not in the archive. Keep it.")
                continue
            packed.append(PackedFile.of(ending_of(source, path), path.read_bytes()))
        except OSError as error:
            raise RasterError(f"Cannot read {path}, which belongs to the raster: {error.strerror}.") from error
        room -= packed[-1].entry.size
        names.append(path.name)
    if names:
        raster.notes.append(f"The archive also holds {', '.join(names)}, which decompress gives back.")
    return packed


def restore_side_files(archive: Archive, target: Path, outputs: ExitStack, salvage: bool) -> list[str]:
    """They appear when `outputs` closes without error. No file is replaced. Returns notes."""
    notes, names = [], []
    for file in archive.container.files():
        content, place = file.content(), named_after(target, file.entry.name)
        if content is None and not salvage:
            raise ArchiveError(
                f"{archive.container.path} is damaged in its side file {place.name}. "
                f"{RESTORE}, or decompress with the salvage option."
            )
        if content is None:
            notes.append(f"The side file {place.name} is damaged, and was left out.")
        elif place.name in names or place == target:
            continue
        elif not place.exists():
            Path(outputs.enter_context(staged(place))).write_bytes(content)
            names.append(place.name)
        elif not place.is_file() or place.stat().st_size != len(content) or place.read_bytes() != content:
            notes.append(f"{place.name} exists, so the archive's side file of that name was not written.")
    return [f"Also wrote {', '.join(names)}.", *notes] if names else notes
