"""A raster that has no tiles, because the archive stores its file as it is. GDAL reads it from there."""

from __future__ import annotations

import contextvars
import io
import posixpath
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.abc import FileContainer

from ...definitions.errors import ArchiveError, TerrafoldError
from ..raster.block import Block
from ..raster.datasets import GDAL_ERRORS, gdal_settings, root_cause
from ..raster.grid import Window
from ..raster.profile import Profile
from .blob import Blob
from .blocks import MALFORMED
from .contents import MAIN
from .header import STORED_DRIVERS
from .packed_file import PackedFile

Result = TypeVar("Result")
STRIP_BYTES = 256 << 20  # of a row of tiles that is kept, if the file can only be read from its top
# Only these of a source's other files are shown to GDAL, each with the starts that it may have.
SIDECARS = {".hdr": (b"",), "*.hdr": (b"",), "*.msk": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")}
TEXT_DRIVERS = ("AAIGrid", "GRASSASCIIGrid")


class _Stream(io.RawIOBase):
    def __init__(self, blob: Blob, failures: list[Exception]) -> None:
        self._blob = blob
        self._failures = failures
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._blob.size - 1)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = min(self._position + 1, self._blob.size)
        try:
            data = self._blob.read(start, self._blob.size if size < 0 else min(start + size, self._blob.size))
        except (*MALFORMED, TerrafoldError) as error:  # it cannot pass through GDAL
            self._failures.append(error)
            return b""
        self._position += len(data)
        return data


class _Folder(FileContainer):
    def __init__(self, blobs: dict[str, Blob], failures: list[Exception]) -> None:
        self._blobs = blobs
        self._failures = failures

    def _blob(self, path: str) -> Blob:
        if not self.isfile(path):
            raise FileNotFoundError(path)
        return self._blobs[posixpath.basename(path)]

    def open(self, path: str, mode: str = "r", **keywords: Any) -> _Stream:
        if set(mode) & set("wa+"):
            raise PermissionError("An archive is read-only.")
        return _Stream(self._blob(path), self._failures)

    def isfile(self, path: str) -> bool:
        return posixpath.basename(path) in self._blobs

    def isdir(self, path: str) -> bool:
        return not path.strip("./")

    def ls(self, path: str) -> list[str]:
        return list(self._blobs)

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._blob(path).size - 1

    def rm(self, path: str) -> None:
        raise PermissionError("An archive is read-only.")


class StoredRaster:
    """Only the named driver sees the file, and no path in the file is followed. Safe across threads."""

    def __init__(self, files: Sequence[PackedFile], driver: str, profile: Profile) -> None:
        self._files = files
        self._driver = driver
        self._profile = profile
        self._lock = threading.Lock()
        self._context = contextvars.Context()  # rasterio finds our files only in the one that opened them
        self._failures: list[Exception] = []
        self._dataset: Any = None
        self._has_overviews = False
        self._closing: Callable[[], object] = lambda: None
        self._strips: dict[tuple[int, int], Block] = {}

    def _open(self) -> Any:
        name = f"raster{STORED_DRIVERS[self._driver]}"
        blobs = {}
        for file in self._files:
            ending = file.entry.name.lower()
            if ending == MAIN or ending in SIDECARS:
                blob = file.whole_blob()
                if blob.read(1, min(5, blob.size)).startswith(SIDECARS.get(ending, b"")):
                    blobs[name + ending[1:] if ending.startswith("*") else f"raster{ending}"] = blob
        options = {"DATATYPE": "Float64"} if self._driver in TEXT_DRIVERS else {}
        dataset = rasterio.open(name, driver=self._driver, opener=_Folder(blobs, self._failures), **options)
        # Left to the garbage collector, rasterio would remove our files before it closes the dataset, and crash.
        self._closing = weakref.finalize(self, self._context.run, dataset.close)
        profile = self._profile
        if (dataset.width, dataset.height, dataset.count) != (profile.width, profile.height, len(profile.bands)):
            raise ValueError("its stored file is another raster")
        self._has_overviews = len(blobs) == 1 and not dataset.tags(ns="OVERVIEWS") and bool(dataset.overviews(1))
        return dataset

    def _forget(self) -> None:
        self._closing()
        self._dataset = None
        self._strips.clear()

    def _with_gdal(self, action: Callable[[], Result]) -> Result:
        def run() -> Result:
            with gdal_settings(), rasterio.Env(GDAL_PAM_ENABLED=False):
                return action()

        with self._lock:
            self._failures.clear()
            try:
                result = self._context.run(run)
            except (*GDAL_ERRORS, *MALFORMED) as error:
                self._failures.append(error)
            if not self._failures:
                return result
            self._forget()  # GDAL may have cached what it made of the missing bytes
            failure = self._failures[0]
        raise failure if isinstance(failure, TerrafoldError) else ArchiveError(root_cause(failure))

    def _read(self, window: Window, shape: tuple[int, int]) -> Block:
        profile = self._profile
        area = rasterio.windows.Window(*window)
        kind = profile.type.replace("complex_int16", "complex64")
        planes = self._dataset.read(window=area, out_dtype=kind, out_shape=(len(profile.bands), *shape))
        if profile.planes_a_band == 2:
            planes = np.stack([planes.real, planes.imag], axis=1).reshape(-1, *shape)
        masks = np.empty((profile.mask_planes, *shape), bool)
        for band, mask in enumerate(masks, 1):
            mask[:] = self._dataset.read_masks(band, window=area, out_shape=shape) > 0
        return Block(planes, masks)

    def _read_level(self, window: Window, level: int) -> Block:
        self._dataset = self._dataset or self._open()
        profile = self._profile
        zoom = 1 << level
        strip = Window(0, window.y, profile.width, window.height)
        is_in_strips = self._dataset.block_shapes[0][1] == profile.width > window.width
        area = strip if is_in_strips and profile.raw_bytes * window.height <= STRIP_BYTES * profile.height else window
        if (block := self._strips.get((window.y, level))) is None:
            if level and self._has_overviews:
                block = self._read(area, (-(-area.height // zoom), -(-area.width // zoom)))
            else:
                block = self._read(area, area.shape).crop(slice(None, None, zoom), slice(None, None, zoom))
            if area is strip:
                self._strips = {**dict(list(self._strips.items())[-1:]), (window.y, level): block}
        left = (window.x - area.x) // zoom
        return Block(*map(np.ascontiguousarray, block.crop(slice(None), slice(left, left - (-window.width // zoom)))))

    def read(self, window: Window, level: int = 0) -> Block:
        """`window` is a tile's, at full resolution. Raises ArchiveError with the cause."""
        return self._with_gdal(lambda: self._read_level(window, level))

    def close(self) -> None:
        """It opens again if it is read again."""
        with self._lock:
            self._forget()
