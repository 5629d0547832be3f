"""Lets rasterio read the view of an archive within this process."""

from __future__ import annotations

import io
import logging
import posixpath
from contextlib import closing
from typing import Any

import rasterio
from rasterio.abc import FileContainer

from ...definitions.errors import TerrafoldError
from ...definitions.options import RunOptions
from ..archive.reader import Archive
from .bigtiff import VirtualFile
from .files import view_files
from .levels import Decoders


class _Stream(io.RawIOBase):
    def __init__(self, file: VirtualFile) -> None:
        self._file = file
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        try:
            data = b"".join(self._file.read(self._position, self._file.size if size < 0 else self._position + size))
        except TerrafoldError as error:  # it cannot pass through GDAL, which fails on the missing bytes instead
            logging.getLogger("terrafold").error("%s", error)
            return b""
        self._position += len(data)
        return data


class _Folder(FileContainer):
    def __init__(self, files: dict[str, VirtualFile]) -> None:
        self._files = files

    def _file(self, path: str) -> VirtualFile:
        if not self.isfile(path):
            raise FileNotFoundError(path)
        return self._files[posixpath.basename(path)]

    def open(self, path: str, mode: str = "r", **keywords: Any) -> _Stream:
        if set(mode) & set("wa+"):
            raise PermissionError("The view of an archive is read-only.")
        return _Stream(self._file(path))

    def isfile(self, path: str) -> bool:
        return posixpath.basename(path) in self._files

    def isdir(self, path: str) -> bool:
        return not path.strip("./")

    def ls(self, path: str) -> list[str]:
        return list(self._files)

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._file(path).size

    def rm(self, path: str) -> None:
        raise PermissionError("The view of an archive is read-only.")


def open_view(source: str, options: RunOptions, **open_options: Any) -> rasterio.DatasetReader:
    """A read-only dataset that decodes tiles as they are read. `open_options` go to `rasterio.open`."""
    decoders = Decoders(options.threads)
    with closing(Archive(source, options, cache=decoders.cache)) as archive:
        files = view_files(archive, decoders)
    dataset = rasterio.open(next(iter(files)), driver="GTiff", opener=_Folder(files), **open_options)
    # GDAL opens sidecars when it first needs them, and rasterio finds our files only in this thread.
    _ = dataset.tags(), dataset.mask_flag_enums
    return dataset
