"""Any raster that GDAL reads, by window."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from ...definitions.errors import FormatError, RasterError
from .block import Block
from .describe import describe
from .grid import TileGrid, Window

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
READ_BYTES = 256 << 20  # the most that is read at once

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


def gdal_settings() -> rasterio.Env:
    """A small block cache, since every block is needed once; and damaged JPEG data is an error, not grey pixels."""
    return rasterio.Env(GDAL_CACHEMAX=64 << 20, GDAL_TIFF_INTERNAL_MASK=True, GDAL_ERROR_ON_LIBJPEG_WARNING=True)


def root_cause(error: BaseException) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).rstrip(". ")


def _open(path: str) -> rasterio.DatasetReader:
    try:
        return rasterio.open(path)
    except GDAL_ERRORS as error:
        is_missing = "No such file" in str(error) and not os.path.exists(path)
        prefix = re.match(r"([A-Z][A-Z0-9_]+):", path)  # of a subdataset; a drive has one letter
        if is_missing and not prefix:
            raise FormatError(f"{path} does not exist. Check the path.") from error
        cause = f"its file is missing, or no driver knows {prefix[1]}" if is_missing and prefix else root_cause(error)
        raise FormatError(
            f"Cannot read {path}: {cause}. Check that it is a whole raster. For a format that the backend's GDAL "
            "lacks, such as HDF4, ECW or MrSID, run the job on its layer in QGIS."
        ) from error


class Source:
    def __init__(self, path: str) -> None:
        self._path = path
        with self._reading():
            self._dataset = _open(path)
            try:
                if self._dataset.count == 0:
                    raise RasterError(self._no_bands())
                self.profile, self.notes = describe(self._dataset)
            except BaseException:
                self.close()
                raise
            self.files: list[str] = [path, *self._dataset.files]

    def _no_bands(self) -> str:
        listed = [name for key, name in self._dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
        if not listed:
            return f"{self._path} has no raster bands."
        return f"{self._path} holds {len(listed)} subdatasets. Give one of them as the input: {'  '.join(listed)}"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with gdal_settings():
                yield
        except (*GDAL_ERRORS, UnicodeError) as error:
            raise RasterError(
                f"Cannot read {self._path}: {root_cause(error)}. Check that it is a whole raster that GDAL opens."
            ) from error

    def read_block(self, window: Window) -> Block:
        profile, dataset, area = self.profile, self._dataset, rasterio.windows.Window(*window)
        kind = profile.type.replace("complex_int16", "complex64")
        with self._reading():
            if len(set(dataset.dtypes)) == 1:
                planes = dataset.read(window=area, out_dtype=kind)
            else:
                planes = np.stack([dataset.read(band, window=area, out_dtype=kind) for band in dataset.indexes])
            masks = np.empty((profile.mask_planes, *window.shape), bool)
            for index in range(len(masks)):
                masks[index] = dataset.read_masks(index + 1, window=area) > 0
        if profile.planes_a_band == 2:
            planes = np.stack([planes.real, planes.imag], axis=1).reshape(-1, *window.shape)
        return Block(planes, masks)

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        """Tiles that share the source's blocks or strips are read together, so that those are decoded once."""
        down, across = (-(-side // grid.side) for side in self._dataset.block_shapes[0])
        if self._dataset.driver == "VRT":  # its blocks say nothing about the files behind it
            across = grid.columns
        room = max(READ_BYTES * self.profile.width * self.profile.height // (self.profile.raw_bytes * grid.side**2), 1)
        across = min(across, room)
        down = min(down, room // across)
        groups: dict[tuple[int, int], list[int]] = {}
        for tile in sorted(tiles):
            groups.setdefault((tile // grid.columns // down, tile % grid.columns // across), []).append(tile)
        for group in groups.values():
            windows = [grid.window(tile) for tile in group]
            x, y = min(w.x for w in windows), windows[0].y
            span = Window(x, y, max(w.x + w.width for w in windows) - x, windows[-1].y + windows[-1].height - y)
            block = self.read_block(span)
            for tile, window in zip(group, windows):
                yield tile, Block(*(np.ascontiguousarray(array) for array in block.crop(*window.within(span))))

    def close(self) -> None:
        self._dataset.close()
