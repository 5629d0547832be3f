"""Stores all files of a source, and says how it will come back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..archive.contents import IDENTICAL, KEEP, MAIN, Origin
from ..archive.packed_file import PackedFile
from .belongings import Belongings
from .file_map import Fidelity
from .planes import View
from .source_file import SourceFile
from .splitting import SplitFile, Workshop, reading, split_file, store_file, worst

HINT_SHARE = 0.05  # of the tiles' bytes: what a source's own bytes may cost beyond its values
HINT_BYTES = 64  # or this
SMALL_FILE = 1 << 16  # bytes; pyramids up to this are stored under any target
PYRAMIDS = (".ovr", ".rrd", ".aux")
UNREAD_LIMIT = 1 << 20  # bytes of a file that a raster is read from, and in which no samples are found


class Held(NamedTuple):
    """Stored files, by name.

    Attributes:
        lacks: In words, what the source has besides.
    """

    files: dict[str, SplitFile]
    lacks: list[str]
    notes: list[str]

    @property
    def packed(self) -> list[PackedFile]:
        """For the archive."""
        return [file.packed for file in self.files.values()]

    @property
    def size(self) -> int:
        """Their bytes in the archive."""
        return sum(file.packed.entry.stored for file in self.files.values())

    @property
    def kind(self) -> str:
        """How the source comes back."""
        return KEEP if self.lacks else worst(file.kind for file in self.files.values())

    def origin(self, name: str, size: int) -> Origin:
        """For the header of an archive of a source of `size` bytes."""
        return Origin(name, self.kind, self.lacks, size if self.lacks else 0)


def split_samples(
    files: Mapping[str, Path], source: Path, views: Mapping[str, View], fidelity: Fidelity, workshop: Workshop
) -> dict[str, SplitFile]:
    """Stores those of `files` in which samples of `views` are found."""
    cache: dict[Any, Any] = {}
    found = {}
    for name, path in files.items():
        with reading(path), SourceFile(path, source, views, cache) as file:
            if split := split_file(file, name, fidelity, workshop, samples_only=True):
                found[name] = split
    return found


def hold_as_is(belongings: Belongings, workshop: Workshop) -> Held:
    """Stores every file as it is, but for its JPEG."""
    files = {name: store_file(path, name, workshop) for name, path in belongings.files.items()}
    return Held(files, belongings.lacks, [])


def hold(belongings: Belongings, views: Mapping[str, View], fidelity: Fidelity, workshop: Workshop) -> Held:
    """Without the samples of `views`. If those are found nowhere, only the side files are stored."""
    files = split_samples(belongings.data, belongings.source, views, fidelity, workshop)
    held = Held(files, list(belongings.lacks), [])
    is_exact = all(view.is_exact for view in views.values())
    if not files:
        held.lacks.append(
            f"what {belongings.source.name} has besides its raster, since no samples were found in its bytes"
        )
    for name, path in {name: path for name, path in belongings.data.items() if files and name not in files}.items():
        with reading(path):
            size = path.stat().st_size
        if name.lower().endswith(PYRAMIDS) and name != MAIN and size > SMALL_FILE and not (is_exact or belongings.pack):
            held.notes.append(f"The pyramids in {path.name} are left out. They can be made again.")
        elif name.startswith("/") and not belongings.pack and size > UNREAD_LIMIT:
            held.lacks.append(f"what {path.name} has besides the part that the raster is read from")
        else:
            files[name] = store_file(path, name, workshop)
    files.update({name: store_file(path, name, workshop) for name, path in belongings.others.items()})
    return held


def affordable(identical: Held, hold_at: Callable[[Fidelity], Held], tile_bytes: int, room: float = math.inf) -> Held:
    """`identical`, or else what `hold_at` gives without hints, if those cost too much or do not fit into `room`."""
    allowance = max(HINT_SHARE * tile_bytes, HINT_BYTES) if identical.kind == IDENTICAL else 0
    saving = min(sum(file.record_bytes for file in identical.files.values()), identical.size)  # at most
    if saving <= allowance and not identical.size - saving <= room < identical.size:
        return identical
    plain = hold_at(Fidelity.EQUIVALENT)
    is_better = identical.size - plain.size > allowance or plain.size <= room < identical.size
    return plain if is_better else identical
