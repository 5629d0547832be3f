"""The folder that a batch reads. Its sources are named by their paths in it, and "." is the folder itself."""

from __future__ import annotations

import os
import posixpath
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import OptionError
from ...definitions.location import Location
from ...definitions.options import Path as PathLike
from ..archive.journal import JournalEntry, state_of
from ..products.coverage import file_states, held_files
from ..products.finding import products_among, sources_in
from ..products.opening import find_product
from ..raster.finding import everything_in, rasters_in
from ..raster.remote_rasters import Listing
from ..remote.folders import RemoteFolder, remote_folder

SINGLE_SUFFIXES = (".tif", ".tiff", ".jp2", ".jpg", ".png", ".tfold")  # not worth opening again for a hint
States = dict[str, list[int]]


class Download(NamedTuple):
    """What a worker fetches before it can compress a source."""

    parent: str  # the URL of the folder that the source lies in
    files: States
    is_doubtful: bool  # only opening it will tell whether it is a raster


class DiskSources:
    """A folder on disk. `names` are of what is to be compressed, and `links` lead to folders that were not read."""

    def __init__(self, folder: Path, outputs: str, products: bool) -> None:
        self._folder = folder
        self._products = products
        self.place = str(folder)
        self.name = folder.name
        self.links: list[Path] = []
        own = None if Location(outputs).url else Path(outputs)
        found = sources_in(folder, own, self.links) if products else rasters_in(folder, self.links)
        self.names = [path.relative_to(folder).as_posix() for path in found if products or path != folder]

    def path(self, name: str) -> str:
        """Of the source that has this name in the folder."""
        return str(self._folder / name)

    def state(self, name: str) -> list[int]:
        """The source's `state_of`, as it is now."""
        return state_of(self._folder / name)

    def download(self, name: str) -> Download | None:
        """None, since workers read it where it is."""
        return None

    def everything(self) -> list[str]:
        """The names of all that the folder holds, hidden or not, and not only of its sources."""
        return [path.relative_to(self._folder).as_posix() for path in everything_in(self._folder)]

    def holds_unrecorded(self, name: str, archive: str) -> States:
        """If the run was stopped before it could record them."""
        source = self._folder / name
        written = os.stat(archive).st_mtime_ns
        return file_states(source, [f for f in held_files(source, archive) if f.stat().st_mtime_ns <= written])

    def products(self) -> list[str]:
        """The paths of the products in the folder, for a hint to compress them whole."""
        found = sources_in(self._folder)
        return [str(path) for path in found if path.suffix.lower() not in SINGLE_SUFFIXES and find_product(path)]


class BucketSources:
    """A folder in object storage, as it was listed. `names` are of what is to be compressed, or tried."""

    def __init__(self, folder: RemoteFolder, outputs: str, products: bool) -> None:
        self._folder = folder
        self._listing = Listing(folder)
        self.place = folder.url
        self.name = posixpath.basename(folder.url)
        self.links = list[Path]()
        holds_outputs = [name for name in self._folders() if f"{outputs}/".startswith(f"{folder.url_of(name)}/")]
        self._products = products_among(list(folder.files), self._listing.rasters, holds_outputs)
        whole = self._products if products else []
        inside = {own for name in whole for own in folder.under(name)}
        self.names = sorted({*whole, *self._listing.rasters, *self._listing.doubtful} - inside)
        self._doubtful = set(self._listing.doubtful)

    def _folders(self) -> set[str]:
        return {posixpath.dirname(name) or "." for name in self._folder.files}

    def path(self, name: str) -> str:
        """The URL of the source that has this name in the folder."""
        return self._folder.url_of(name)

    def state(self, name: str) -> list[int]:
        """The source's `RemoteFolder.state`."""
        return self._folder.state(name)

    def download(self, name: str) -> Download | None:
        """A file with its sidecars, or all that a product's folder holds."""
        parent = posixpath.dirname(self.path(name))
        files = self._listing.with_sidecars(name) if name in self._folder.files else self._folder.under(name)
        own = {self.path(file)[len(parent) + 1 :]: state for file, state in files.items()}
        return Download(parent, own, name in self._doubtful)

    def everything(self) -> list[str]:
        """The names of all that the folder holds, and not only of its sources."""
        return list(self._folder.files)

    def holds_unrecorded(self, name: str, archive: str) -> States:
        """Nothing that is known."""
        return {}

    def products(self) -> list[str]:
        """The URLs of the products in the folder, to judge by names."""
        return [self.path(name) for name in self._products]


Sources = DiskSources | BucketSources


def open_sources(path: PathLike, outputs: str, products: bool) -> Sources:
    """With `products`, each product is one source. Raises OptionError if `path` is no folder."""
    url = Location(path).url
    if url and (folder := remote_folder(url)):
        return BucketSources(folder, outputs, products)
    if url or not os.path.isdir(path):
        remedy = "Give a folder of rasters, on disk or in a bucket, or use compress for one file"
        raise OptionError(f"{path} is not a folder. {remedy}.")
    return DiskSources(Path(path).resolve(), outputs, products)


def left_out(sources: Sources, archived: list[JournalEntry], own: set[str]) -> tuple[list[str], int]:
    """The names of all that no archive holds in full as it is now, but for the paths of the batch's `own` outputs.

    With that come the bytes of the files that are held.
    """
    held: States = {}
    for entry in archived:
        parent = ".." if entry.source == "." else posixpath.dirname(entry.source)
        for file, state in (entry.holds or {}).items():
            name = posixpath.normpath(posixpath.join(parent, file)).removeprefix(f"../{sources.name}/")
            if state == sources.state(name):
                held[name] = state
    names = [name for name in sources.everything() if name not in held and sources.path(name) not in own]
    size = sum(state[0] for state in held.values() if len(state) == 2)  # a folder's has three numbers
    return names, size


def left_out_note(sources: Sources, names: list[str], archived: list[JournalEntry]) -> str:
    """Tells the user to keep the files of `left_out`."""
    in_part = {entry.source for entry in archived}

    def label(name: str) -> str:
        path = sources.path(name)
        if os.path.isdir(path):
            return f"{name} ({'a link to a folder, not followed' if os.path.islink(path) else 'an unreadable folder'})"
        return f"{name} (archived only in part)" if name in in_part else name

    return (
        f"{len(names)} file(s) are in no archive, so keep them: {', '.join(map(label, names))}. "
        "For a raster among them, compress says why it was not taken."
    )
