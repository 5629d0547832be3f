"""A source as it is stored: every band in its own type, with nothing masked or converted on the way."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import rasterio

from ...definitions.errors import RasterError
from ..raster.grid import Window
from ..raster.source import GDAL_ERRORS, gdal_settings, root_cause

READ_SAMPLES = 1 << 25


@contextmanager
def open_original(name: str) -> Iterator[Any]:
    """GDAL's errors, also those of reading, become RasterError."""
    try:
        with gdal_settings(), ExitStack() as opened:
            dataset = opened.enter_context(rasterio.open(name))
            if dataset.driver == "netCDF":
                dataset = opened.enter_context(rasterio.open(name, HONOUR_VALID_RANGE="NO"))
            yield dataset
    except GDAL_ERRORS as error:
        cause = root_cause(error) if os.path.exists(name) or ":" in name or "/vsi" in name else "it does not exist"
        raise RasterError(f"Cannot read the source {name}: {cause}. Check the path.") from error


class StoredValues:
    """Reads ahead along a row of windows, so that a file in strips is decoded once."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self._span = dataset, Window(0, 0, 0, 0)
        self._bands: list[np.ndarray] = []
        self._has_mask = [
            not {flag.name for flag in flags} & {"all_valid", "nodata", "alpha"} for flags in dataset.mask_flag_enums
        ]

    def _area(self, window: Window) -> Any:
        return rasterio.windows.Window(*window)

    def bands(self, window: Window) -> list[np.ndarray]:
        dataset = self._dataset
        if window.overlap(self._span) != window:
            width = max(READ_SAMPLES // (dataset.count * window.height * window.width), 1) * window.width
            self._span = window._replace(width=min(width, dataset.width - window.x))
            area = self._area(self._span)
            if len(set(dataset.dtypes)) == 1:  # rasterio would read CInt32 as CFloat32, and round it
                wider = "complex128" if dataset.dtypes[0].startswith("complex") else None
                self._bands = list(dataset.read(window=area, out_dtype=wider))
            else:
                self._bands = [dataset.read(band, window=area) for band in dataset.indexes]
        return [band[window.within(self._span)] for band in self._bands]

    def shown(self, window: Window, band: int) -> np.ndarray | None:
        """By the band's mask, if it has one that is more than its nodata or the alpha band."""
        return self._dataset.read_masks(band + 1, window=self._area(window)) > 0 if self._has_mask[band] else None
