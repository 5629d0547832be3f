"""Samples that can be read by band and window: from a source, from memory, or from a temporary file."""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from ..raster.grid import Window
from ..raster.profile import Profile
from ..raster.source import Source

IN_MEMORY = 32 << 20  # bytes of scratch planes
SHOWN = 255  # in a mask


class Planes(Protocol):
    """Safe across threads. A complex band is one plane here."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, height and width."""

    @property
    def dtype(self) -> np.dtype:
        """In the machine's byte order."""

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """(bands, rows, columns), which the caller must not change. The slices lie within the planes."""


@dataclass(frozen=True)
class View:
    """A raster of the archive, as far as one file holds it.

    Attributes:
        is_exact: The archive has its samples without loss.
        name: What GDAL opens it by, while the source is there.
    """

    profile: Profile
    samples: Planes
    masks: Planes
    is_exact: bool
    name: str = ""


def band_type(profile: Profile) -> np.dtype:
    """The type in which a raster's bands are read."""
    return np.dtype(profile.type.replace("complex_int16", "complex64"))


class SourcePlanes:
    """The samples or the masks of a source, just as the codec gets them."""

    def __init__(self, source: Source, masks: bool = False) -> None:
        profile = source.profile
        self._read = source.read_mask_bands if masks else source.read_bands
        self._lock = source.lock
        self.shape = (profile.mask_planes if masks else len(profile.bands), profile.height, profile.width)
        self.dtype = np.dtype(np.uint8) if masks else band_type(profile)

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        window = Window(columns.start, rows.start, columns.stop - columns.start, rows.stop - rows.start)
        with self._lock:
            values = self._read(bands, window)
        return values * np.uint8(SHOWN) if values.dtype == bool else values


def view_of(source: Source, is_exact: bool) -> View:
    """Of an open source."""
    return View(source.profile, SourcePlanes(source), SourcePlanes(source, masks=True), is_exact, source.files[0])


class BandRange:
    """Some consecutive bands of other planes."""

    def __init__(self, planes: Planes, bands: slice) -> None:
        self._planes = planes
        self._first = bands.start
        self.shape = (bands.stop - bands.start, planes.shape[1], planes.shape[2])
        self.dtype = planes.dtype

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        return self._planes.read([self._first + band for band in bands], rows, columns)


class ShownPlanes:
    """A mask that was read as samples, with SHOWN wherever they are not 0."""

    def __init__(self, planes: Planes) -> None:
        self._planes = planes
        self.shape = planes.shape
        self.dtype = np.dtype(np.uint8)

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        return (self._planes.read(bands, rows, columns) != 0) * np.uint8(SHOWN)


class HeldWindow:
    """A part of other planes that is read once, for the many small chunks within it."""

    def __init__(self, planes: Planes, bands: Sequence[int], rows: slice, columns: slice) -> None:
        self._load = lambda: planes.read(bands, rows, columns)
        self._values: np.ndarray | None = None
        self._places = {band: place for place, band in enumerate(bands)}
        self._top = rows.start
        self._left = columns.start
        self.shape = planes.shape
        self.dtype = planes.dtype

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        if self._values is None:  # not before, since some coders explain a chunk without its samples
            self._values = self._load()
        rows = slice(rows.start - self._top, rows.stop - self._top)
        columns = slice(columns.start - self._left, columns.stop - self._left)
        return self._values[[self._places[band] for band in bands], rows, columns]


class ScratchPlanes:
    """Planes that are written window by window, and then read in any order. Large ones lie in a file in `folder`."""

    def __init__(self, shape: tuple[int, int, int], dtype: np.dtype, folder: Path | None) -> None:
        self.shape = shape
        self.dtype = dtype
        self._lock = threading.Lock()
        is_small = shape[0] * shape[1] * shape[2] * dtype.itemsize <= IN_MEMORY
        self._values = np.zeros(shape if is_small else 0, dtype)
        self._file = None if is_small else tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def _lines(self, band: int, top: int, left: int, plane: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The offsets in the file of the contiguous parts of a window, with those parts as bytes."""
        _, height, width = self.shape
        lines = plane.reshape(1, -1) if plane.shape[1] == width else plane
        offsets = (((band * height + top + row) * width + left) * self.dtype.itemsize for row in range(len(lines)))
        return list(zip(offsets, lines.view(np.uint8)))

    def write(self, top: int, left: int, values: np.ndarray) -> None:
        """`values` has all bands."""
        if self._file is None:
            self._values[:, top : top + values.shape[1], left : left + values.shape[2]] = values
            return
        for band, plane in enumerate(np.ascontiguousarray(values, self.dtype)):
            for offset, line in self._lines(band, top, left, plane):
                self._file.seek(offset)
                while line.size:
                    line = line[self._file.write(line.data) :]

    def read(self, bands: Sequence[int], rows: slice, columns: slice) -> np.ndarray:
        """See `Planes`."""
        if self._file is None:
            return self._values[list(bands), rows, columns]
        values = np.zeros((len(bands), rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        with self._lock:
            for band, plane in zip(bands, values):
                for offset, line in self._lines(band, rows.start, columns.start, plane):
                    self._file.seek(offset)
                    self._file.readinto(line.data)
        return values

    def close(self) -> None:
        """Frees the file."""
        if self._file:
            self._file.close()
