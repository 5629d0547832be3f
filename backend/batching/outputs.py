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
    """A folder on disk, made if it is missing. `entries` are those of its journal, by their sources' names."""

    def __init__(self, place: str) -> None:
        self._folder = Path(place)
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        self._journal = Journal(self._folder)
        self.entries = self._journal.entries

    def path(self, name: str) -> str:
        """Of the output that has this name in the folder."""
        return str(self._folder / name)

    def state(self, name: str) -> list[int]:
        """The output's `state_of`, as it is now."""
        return state_of(self._folder / name)

    def is_whole(self, name: str) -> bool:
        """Whether the output opens as an archive. Its tiles are not checked."""
        try:
            Container(self.path(name)).close()
        except ArchiveError:
            return False
        return True

    def begin(self, entry: JournalEntry) -> None:
        """Records what is about to be written, so that no crash leaves an archive of unknown origin."""
        self._journal.add(entry)

    def finish(self, entry: JournalEntry) -> None:
        """Records the entry again, now with the files that its archive holds."""
        self._journal.add(entry)

    def close(self) -> None:
        """Nothing is left to do: each entry was written as it came."""


def _listed(url: str) -> RemoteFolder:
    check_writable(url)
    if (folder := remote_folder(url)) is None:
        raise OutputError(f"{url} is a file. Give the name of a folder.")
    return folder


def _receipts(folder: RemoteFolder) -> list[str]:
    return [folder.url_of(name) for name in folder.files if name.startswith(RECEIPTS)]


def recorded_entries(folder: RemoteFolder) -> dict[str, JournalEntry]:
    """Those of a bucket's journal and then of its receipts, by their sources' names."""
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
        """The URL of the output that has this name in the folder."""
        return self._folder.url_of(name)

    def state(self, name: str) -> list[int]:
        """The output's `remote_state` when the folder was listed. Empty if it was missing."""
        return self._folder.files.get(name, [])

    def is_whole(self, name: str) -> bool:
        """Always: an object appears whole or not at all."""
        return True

    def begin(self, entry: JournalEntry) -> None:
        """Nothing is recorded here, since the worker writes the receipt."""

    def finish(self, entry: JournalEntry) -> None:
        """Notes that the archive was uploaded in this run."""
        self._finished.add(entry.source)

    def close(self) -> None:
        """Joins the receipts into the journal, and removes them."""
        self._folder = _listed(self._folder.url)
        if not (receipts := _receipts(self._folder)):
            return
        entries = []
        for entry in recorded_entries(self._folder).values():
            # An object that was written again with the same bytes keeps its version.
            kept_version = entry.source in self._finished and entry.replaces == self.state(entry.output)
            entries.append(replace(entry, replaces=[]) if kept_version else entry)
        write_bytes(self.path(NAME), "".join(map(as_line, entries)).encode())
        remove_all(receipts)


Outputs = DiskOutputs | BucketOutputs


def open_outputs(place: str) -> Outputs:
    """For the path or the URL of a folder."""
    return BucketOutputs(place) if Location(place).url else DiskOutputs(place)
