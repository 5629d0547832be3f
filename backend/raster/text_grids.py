"""Finds the type in which a text grid has to be read. GDAL takes Int32 or Float32, whatever its numbers are."""

from __future__ import annotations

import os
import re
from functools import lru_cache

import numpy as np
import rasterio
from rasterio.windows import Window

DRIVERS = ("AAIGrid", "GRASSASCIIGrid")  # those with the open option DATATYPE
STRIP = 1 << 18  # samples that are read at once
SLACK = 1e-15  # relative, for the arithmetic of the test itself
WHOLE_BELOW = 1e16  # up to here, the zeros at the end of a whole number count as digits
SAFE_DIGITS = {"int32": 9, "float32": 6}  # that each type holds of any number
_HEADER = re.compile(rb"(?:[A-Za-z_]{2,}[ \t:]+[^\sA-Za-z]\S*[ \t]*[\r\n]+){0,8}")
# Turns every digit into "0", every separator or sign into " ", and anything else into "?".
_KNOWN_CLASSES = {**dict.fromkeys(b"0123456789", "0"), **dict.fromkeys(b" \t\r\n+-", " ")}
_CLASSES = bytes(ord(_KNOWN_CLASSES.get(byte, "?")) for byte in range(256))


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


def _has_short_numbers(path: str, digits: int) -> bool:
    """Whether the file has only plain numbers of at most so many digits. That is far quicker to see than to parse."""
    with open(path, "rb") as file:
        piece = file.read(STRIP)
        header = _HEADER.match(piece)
        if not header or not header[0] or re.search(rb"(?im)^(nan|inf|null\s)", header[0]):
            return False
        classes = piece[header.end() :].translate(_CLASSES, b".,")
        while b"?" not in classes and b"0" * (digits + 1) not in classes:
            if not (piece := file.read(STRIP)):
                return True
            classes = classes[-digits:] + piece.translate(_CLASSES, b".,")
    return False


@lru_cache(64)
def _fitting_type(name: str, usual: str, state: object) -> str:
    """`state` tells the cache when the file has changed."""
    if os.path.isfile(name) and _has_short_numbers(name, SAFE_DIGITS.get(usual, 0)):
        return usual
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
