"""A source as it is stored: every band in its own type, with nothing masked or converted on the way."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import rasterio

from ...definitions.errors import FormatError, RasterError
from ...definitions.location import Location
from ..raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset, root_cause, subdatasets
from ..raster.grid import Window
from ..raster.installed_gdal import installed_copy
from ..raster.omissions import other_content
from ..raster.packs import PACK_ERRORS
from ..raster.recognition import rasters_in_pack
from ..raster.vrt import VrtSources
from ..wording import listed


class Original(NamedTuple):
    """An open source: its rasterio dataset, its files, and what it holds besides that one raster."""

    dataset: Any  # None if the file has only subdatasets
    files: list[str]  # that it is read from, and that hold nothing else
    rest: list[str]  # what else the file holds, in words


def _is_same(dataset: Any, name: str) -> bool:
    """Many drivers list the raster that they open among the subdatasets."""
    with suppress(*GDAL_ERRORS), open_dataset(name) as other:
        if (other.shape, other.dtypes) == (dataset.shape, dataset.dtypes):
            corner = rasterio.windows.Window(0, 0, min(dataset.width, 256), min(dataset.height, 256))
            return bool(other.read(1, window=corner).tobytes() == dataset.read(1, window=corner).tobytes())
    return False


def _pages(names: list[str]) -> list[str]:
    return [f"{len(names)} more page(s) or subdataset(s): {listed(names)}"] if names else []


def _from_pack(name: str, opened: ExitStack) -> Original:
    rasters, members = rasters_in_pack(name)
    if len(rasters) != 1:
        return Original(None, [], _pages(rasters))
    dataset, files, rest = _opened(rasters[0], opened)
    others = [member for member in members if member not in (*files, rasters[0])]
    return Original(dataset, [name], [*rest, f"the other files in it: {listed(others)}"] if others else rest)


def _opened(name: str, opened: ExitStack) -> Original:
    if Location(name).pack and os.path.isfile(name):
        return _from_pack(name, opened)
    try:
        dataset = opened.enter_context(open_dataset(name))
    except GDAL_ERRORS as error:
        if not Location(name).file:
            raise RasterError(f"The source {name} does not exist. Check the path.") from error
        try:
            copy = opened.enter_context(installed_copy(name))
        except FormatError:
            raise error from None
        dataset = opened.enter_context(open_dataset(copy.path)) if copy.path else None
        return Original(dataset, copy.files, _pages(copy.subdatasets))
    pages = subdatasets(dataset.tags(ns="SUBDATASETS"))
    own = next((page for page in pages if dataset.count and _is_same(dataset, page)), None)
    rest = _pages([page for page in pages if page != own])
    rest += [f"all of the file ({note.rstrip('.')})" for note in other_content(dataset.driver, name)]
    files = [name] if dataset.driver == "VRT" else dataset.files  # a VRT may use only a part of its files
    if dataset.driver == "netCDF" and dataset.count:
        dataset = opened.enter_context(open_dataset(name, HONOUR_VALID_RANGE="NO"))
    elif dataset.driver == "VRT" and (document := VrtSources(dataset, name).document):
        dataset = opened.enter_context(open_dataset(document))
    return Original(dataset if dataset.count else None, files, rest)


@contextmanager
def open_original(name: str) -> Iterator[Original]:
    """GDAL's errors, also those of reading, become RasterError."""
    try:
        with gdal_settings(), ExitStack() as opened:
            yield _opened(Location(name).for_gdal, opened)
    except (*GDAL_ERRORS, *PACK_ERRORS) as error:
        raise RasterError(f"Cannot read the source {name}: {root_cause(error)}. Check that it is whole.") from error


class StoredValues:
    """Reads ahead along a row of windows, so that a file in strips is decoded once."""

    def __init__(self, dataset: Any, room: int) -> None:
        """`room` is in samples."""
        self._dataset = dataset
        self._room = room
        self._span = Window(0, 0, 0, 0)
        self._bands: list[np.ndarray] = []
        self._has_mask = [
            not {flag.name for flag in flags} & {"all_valid", "nodata", "alpha"} for flags in dataset.mask_flag_enums
        ]

    def _area(self, window: Window) -> Any:
        return rasterio.windows.Window(*window)

    def bands(self, window: Window) -> list[np.ndarray]:
        """A (height, width) array for each band, in its own type. Complex samples are widened to complex128."""
        dataset = self._dataset
        if window.overlap(self._span) != window:
            width = max(self._room // (dataset.count * window.height * window.width), 1) * window.width
            self._span = window._replace(width=min(width, dataset.width - window.x))
            area = self._area(self._span)
            if len(set(dataset.dtypes)) == 1:  # rasterio would read CInt32 as CFloat32, and round it
                wider = "complex128" if dataset.dtypes[0].startswith("complex") else None
                self._bands = list(dataset.read(window=area, out_dtype=wider))
            else:
                self._bands = [dataset.read(band, window=area) for band in dataset.indexes]
        return [band[window.within(self._span)] for band in self._bands]

    def shown(self, window: Window) -> list[np.ndarray | None]:
        """For each band: by its mask, if it has one that is more than its nodata or the alpha band."""
        area = self._area(window)
        return [
            self._dataset.read_masks(n, window=area) > 0 if has else None for n, has in enumerate(self._has_mask, 1)
        ]
