"""The folder that a batch writes, with its journal."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path

from ...definitions.errors import ArchiveError, OutputError
from ...definitions.location import Location
from ..archive.container import Container
from ..archive.journal import NAME, Journal, JournalEntry, as_line, parse_entries, state_of
from ..output import writing
from ..remote.folders import RemoteFolder, remote_folder
from ..remote.transfer import check_writable, read_all, remove_all, write_bytes

RECEIPTS = ".terrafold-batch/"


class DiskOutputs:
    def __init__(self, place: str) -> None:
        self._folder = Path(place)
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        self._journal = Journal(self._folder)
        self.entries = self._journal.entries

    def path(self, name: str) -> str:
        return str(self._folder / name)

    def state(self, name: str) -> list[int]:
        return state_of(self._folder / name)

    def is_whole(self, name: str) -> bool:
        try:
            Container(self.path(name)).close()
        except ArchiveError:
            return False
        return True

    def begin(self, entry: JournalEntry) -> None:
        self._journal.add(entry)

    def finish(self, entry: JournalEntry) -> None:
        self._journal.add(entry)

    def close(self) -> None:
        pass


def _listed(url: str) -> RemoteFolder:
    check_writable(url)
    if (folder := remote_folder(url)) is None:
        raise OutputError(f"{url} is a file. Give the name of a folder.")
    return folder


def _receipts(folder: RemoteFolder) -> list[str]:
    return [folder.url_of(name) for name in folder.files if name.startswith(RECEIPTS)]


def recorded_entries(folder: RemoteFolder) -> dict[str, JournalEntry]:
    journal = [folder.url_of(NAME)] if NAME in folder.files else []
    return parse_entries(b"\n".join(read_all([*journal, *_receipts(folder)])))


def write_receipt(folder_url: str, entry: JournalEntry) -> None:
    """A worker does this just before it uploads an archive, so no crash leaves one of unknown origin."""
    name = hashlib.sha256(entry.source.encode(errors="replace")).hexdigest()[:32]
    write_bytes(f"{folder_url}/{RECEIPTS}{name}.json", as_line(entry).encode())


class BucketOutputs:
    """An object cannot be appended to. So each entry is first a receipt of its own, and they are joined at the end."""

    def __init__(self, url: str) -> None:
        self._folder = _listed(url)
        self._finished = set[str]()
        self.entries = recorded_entries(self._folder)
        if NAME not in self._folder.files:  # before any work, this shows whether the bucket can be written
            write_bytes(self.path(NAME), b"")

    def path(self, name: str) -> str:
        return self._folder.url_of(name)

    def state(self, name: str) -> list[int]:
        return self._folder.files.get(name, [])

    def is_whole(self, name: str) -> bool:
        return True

    def begin(self, entry: JournalEntry) -> None:
        pass

    def finish(self, entry: JournalEntry) -> None:
        self._finished.add(entry.source)

    def close(self) -> None:
        self._folder = _listed(self._folder.url)
        if not (receipts := _receipts(self._folder)):
            return
        entries = [
            # An object that was written again with the same bytes keeps its version.
            replace(entry, replaces=[])
            if entry.source in self._finished and entry.replaces == self.state(entry.output)
            else entry
            for entry in recorded_entries(self._folder).values()
        ]
        write_bytes(self.path(NAME), "".join(map(as_line, entries)).encode())
        remove_all(receipts)


Outputs = DiskOutputs | BucketOutputs


def open_outputs(place: str) -> Outputs:
    return BucketOutputs(place) if Location(place).url else DiskOutputs(place)
