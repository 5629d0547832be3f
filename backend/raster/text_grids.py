"""Finds the type in which a text grid has to be read. GDAL takes Int32 or Float32, whatever its numbers are."""

from __future__ import annotations

import os
from functools import lru_cache

import numpy as np
import rasterio
from rasterio.windows import Window

DRIVERS = ("AAIGrid", "GRASSASCIIGrid")  # those with the open option DATATYPE
STRIP = 1 << 18  # samples that are read at once
SLACK = 1e-15  # relative, for the arithmetic of the test itself
WHOLE_BELOW = 1e16  # up to here, the zeros at the end of a whole number count as digits


def survives_float32(numbers: np.ndarray) -> np.ndarray:
    """Whether each decimal number comes back when its Float32 is rounded to as many digits as the number has."""
    with np.errstate(all="ignore"):
        errors = np.abs(numbers.astype(np.float32) - numbers)
        survives = ~(errors > SLACK * np.abs(numbers))
        places = np.flatnonzero(~survives)
        sizes = np.abs(numbers[places])
        scales = 10 ** (5 - np.floor(np.log10(sizes)))  # six digits always survive
        for _ in range(10):
            own = np.where(sizes < WHOLE_BELOW, np.maximum(scales, 1), scales)
            scaled = sizes * own
            is_short = np.abs(scaled - np.rint(scaled)) <= SLACK * scaled
            survives[places] = is_short & (errors[places] * own <= 0.5 + SLACK * scaled)
            places = places[~is_short]
            sizes = sizes[~is_short]
            scales = 10 * scales[~is_short]
    return survives


@lru_cache(64)
def _fitting_type(name: str, usual: str, state: object) -> str:
    """`state` tells the cache when the file has changed."""
    fits_integers = usual == "int32"
    fits_floats = True
    with rasterio.open(name, DATATYPE="Float64") as wide:
        rows = max(STRIP // wide.width, 1)
        for top in range(0, wide.height, rows):
            numbers = wide.read(1, window=Window(0, top, wide.width, min(rows, wide.height - top))).ravel()
            numbers = numbers[numbers != -np.finfo(np.float64).max]  # the word "null"
            fits_integers = fits_integers and bool(((numbers >= -(2**31)) & (numbers < 2**31)).all())
            fits_floats = fits_floats and bool(survives_float32(numbers).all())
            if not fits_integers and not fits_floats:
                return "float64"
    return "int32" if fits_integers else "float32"


def wider_type(dataset: rasterio.DatasetReader) -> str | None:
    """A value for DATATYPE, if the dataset's own type changes a number. It may read the whole file."""
    if dataset.driver not in DRIVERS or dataset.dtypes[0] == "float64":
        return None
    state = object()
    if os.path.isfile(dataset.name):
        status = os.stat(dataset.name)
        state = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    fitting = _fitting_type(dataset.name, dataset.dtypes[0], state)
    return None if fitting == dataset.dtypes[0] else fitting.capitalize()
