"""Rasters in object storage: told by their names, and fetched whole, with their sidecars."""

from __future__ import annotations

import importlib.util
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import RasterError
from ...definitions.location import Location
from ..remote.filesystems import PACKAGES
from ..remote.folders import RemoteFolder, remote_folder, remote_state
from ..remote.transfer import download_all, renamed, scratch_folder
from .recognition import sorted_by_name
from .side_files import ENDINGS
from .source import Source

_SIDECARS = (*ENDINGS, "w", ".hdr", ".tab")  # world files end in w


def is_in_bucket(location: Location) -> bool:
    """Whether fsspec is to fetch it. GDAL reads from web servers, and from buckets if their package is missing."""
    if not location.is_bucket_key:
        return False
    package = PACKAGES.get(location.scheme)
    return package is None or importlib.util.find_spec(package) is not None


class Listing:
    """Which files of a remote folder are rasters, and which go with each."""

    def __init__(self, folder: RemoteFolder) -> None:
        self.folder = folder
        visible = [name for name in folder.files if not any(part.startswith(".") for part in name.split("/"))]
        self.rasters, unknown = sorted_by_name(visible)
        self.doubtful = [name for name in unknown if not name.lower().endswith(_SIDECARS)]  # until they are opened
        self._alone = {*self.rasters, *self.doubtful}

    def with_sidecars(self, name: str) -> dict[str, list[int]]:
        """The states of a file and of those that are named after it, by their paths in the folder."""
        stem = posixpath.splitext(name)[0]
        found = self.folder.under(name)
        for other in self.folder.starting_with(stem):
            ending = other[len(stem) :].lower()
            if (ending.startswith(".") or ending == "_rpc.txt") and "/" not in ending and other not in self._alone:
                found[other] = self.folder.files[other]
        return found


class Copy(NamedTuple):
    """A remote file or folder on disk, at `path`. `parent` is the URL of the folder that it came from."""

    path: Path
    folder: Path  # that stands in for `parent`
    parent: str


@contextmanager
def fetched(url: str) -> Iterator[Copy]:
    """A file with its sidecars, or a whole folder, for as long as the block lasts."""
    parent, _, name = url.rstrip("/").rpartition("/")
    if remote_state(url) and (beside := remote_folder(parent, posixpath.splitext(name)[0])):
        files = Listing(beside).with_sidecars(name)
    else:
        within = remote_folder(url)
        files = {f"{name}/{own}": state for own, state in within.files.items()} if within else {}
    if not files:
        raise RasterError(f"{url} does not exist. Check the address.")
    with scratch_folder(parent) as folder:
        download_all(parent, files, folder)
        yield Copy(folder / name, folder, parent)


class FetchedSource(Source):
    """A raster in a bucket, read from a temporary copy. Its files and notes name the URL."""

    def __init__(self, url: str) -> None:
        with ExitStack() as stack:
            copy = stack.enter_context(fetched(url))
            super().__init__(str(copy.path))
            self._copy = stack.pop_all()
        self._path = url
        self.files, self.notes, self.left_out = renamed(
            (self.files, self.notes, self.left_out), copy.folder, copy.parent
        )

    def close(self) -> None:
        """Also deletes the copy."""
        super().close()
        if hasattr(self, "_copy"):  # not if it failed to open
            self._copy.close()
