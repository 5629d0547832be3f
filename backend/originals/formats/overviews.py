"""The overviews that GDAL lists for a raster, as planes."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset
from ..planes import View
from ..source_file import SourceFile

OVERVIEW_LIMIT = 32


class Overview:
    """See `Planes`."""

    def __init__(self, dataset: Any, dtype: np.dtype) -> None:
        self.dataset = dataset
        self.shape = (dataset.count, dataset.height, dataset.width)
        self.dtype = dtype
        self._lock = threading.Lock()

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        window = ((rows.start, rows.stop), (columns.start, columns.stop))
        try:
            with self._lock, gdal_settings():
                return self.dataset.read([band + 1 for band in bands], window=window, out_dtype=self.dtype)
        except GDAL_ERRORS as error:
            raise ValueError("an overview cannot be read") from error


def overviews_of(file: SourceFile, view: View) -> Iterator[Overview]:
    """They stay open as long as `file`, though they may lie in another."""
    for level in range(OVERVIEW_LIMIT):
        try:
            with gdal_settings():
                dataset = open_dataset(view.name, overview_level=level)
        except GDAL_ERRORS:
            return
        file.resources.callback(dataset.close)
        yield Overview(dataset, view.samples.dtype)
