"""Puts a raster's side files back beside its decompressed copy."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

from ...definitions.errors import ArchiveError
from ..output import staged
from ..raster.side_files import named_after
from .container import RESTORE
from .reader import Archive


def restore_side_files(archive: Archive, target: Path, outputs: ExitStack, salvage: bool) -> list[str]:
    """They appear when `outputs` closes without error. No file is replaced. Returns notes."""
    notes = []
    names = []
    for file in [] if archive.container.contents.product else archive.container.files():
        content = file.content()
        place = named_after(target, file.entry.name)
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
