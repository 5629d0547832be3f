"""What a batch has written into a folder, so that it skips only the archives that it would write again."""

from __future__ import annotations

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ..output import writing
from ..raster.finding import everything_in
from ..records import from_json

NAME = ".terrafold-batch.jsonl"


def state_of(path: Path) -> list[int]:
    """Its size and time; empty if it is missing. For a folder, the sums of its files', and their number."""
    with suppress(OSError):
        if path.is_dir():
            states = [state_of(file) for file in everything_in(path) if file.is_file()]
            return [*map(sum, zip(*states)), len(states)]
        stat = path.stat()
        return [stat.st_size, stat.st_mtime_ns]
    return []


@dataclass(frozen=True)
class JournalEntry:
    """Written before the work starts. Archives appear whole, so one that is no longer `replaces` is finished."""

    source: str  # this and `output` are relative to their folders
    output: str
    source_state: list[int]
    settings: str  # a digest of the options that shape the archive
    replaces: list[int]  # the state of what was at `output` before
    # Added once the archive is written: the state of each file that it holds in full, relative to the source's folder.
    holds: dict[str, list[int]] | None = field(default=None, compare=False)


def as_line(entry: JournalEntry) -> str:
    """Its JSON. The line break comes first, so that a line cut short by a crash cannot spoil the next."""
    return f"\n{json.dumps(asdict(entry))}"


def parse_entries(lines: bytes) -> dict[str, JournalEntry]:
    """The latest for each source."""
    entries = {}
    for line in lines.splitlines():
        with suppress(ValueError):  # a line that a crash cut short
            entry = from_json(JournalEntry, json.loads(line))
            entries[entry.source] = entry
    return entries


class Journal:
    """The file NAME in a batch's output folder. `entries` has the latest for each source, as of its opening."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self.entries = dict[str, JournalEntry]()
        with writing(self._path), suppress(FileNotFoundError):
            self.entries = parse_entries(self._path.read_bytes())

    def add(self, entry: JournalEntry) -> None:
        """Append it, and wait until it is on the disk. `entries` does not change."""
        with writing(self._path), self._path.open("a", encoding="ascii") as file:
            file.write(as_line(entry))
            file.flush()
            os.fsync(file.fileno())
