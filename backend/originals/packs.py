"""A zip, tar or gzip file, whose members are stored apart. Each member is to its pack what a raster is to its file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..raster.profile import Band, Profile
from .file_map import Array
from .planes import View
from .source_file import Found

INNER = "."  # the member of a gzip file that is a tar file
_BYTES = Profile(1, 1, "uint8", [Band()])


class FilePlanes:
    """A file as one band that is one column of bytes."""

    dtype = np.dtype(np.uint8)

    def __init__(self, path: Path) -> None:
        self._path = path
        self.shape = (1, path.stat().st_size, 1)

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        return np.fromfile(self._path, np.uint8, rows.stop - rows.start, offset=rows.start).reshape(1, -1, 1)


def member_view(path: Path, is_identical: bool = True) -> View:
    """Of an unpacked member."""
    planes = FilePlanes(path)
    return View(_BYTES, planes, planes, is_identical)


def is_of_members(views: Mapping[str, View]) -> bool:
    """Whether the views are those of a pack."""
    return any(view.profile is _BYTES for view in views.values())


def member(views: Mapping[str, View], name: str, offset: int, length: int, filters: list[list[str]]) -> Iterator[Found]:
    """The array of the member `name`, if it is among the views, which may lack the folder that holds them all."""
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
    for own in (name, "/".join(parts[1:]), "/".join(parts)):
        if own in views:
            options = {"type": "u1", "filters": filters} if filters else {"type": "u1"}
            yield Found(Array("yx", [0, 0], options, raster=own), np.array([[0, offset, length]]))
            return
