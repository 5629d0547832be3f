"""A NumPy array or a DataArray as a raster. It is read window by window, so a lazy one is never loaded whole."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.errors import CRSError

from ...definitions.errors import OptionError, RasterError
from .block import Block
from .datasets import gdal_settings
from .grid import TileGrid, Window
from .labelled import described, in_raster_order
from .profile import TYPES, Band, Profile
from .source import read_grouped

NAME = "The array"
_SOURCES = "A source is a path, or an array of (bands, height, width) or (height, width)"
WIDENED = {"bool": "uint8", "float16": "float32"}


def is_labelled(values: Any) -> bool:
    """Whether it is a DataArray or a Dataset."""
    xarray = sys.modules.get("xarray")  # whoever has such an array has loaded it
    return xarray is not None and isinstance(values, (xarray.DataArray, xarray.Dataset))


def _wkt(crs: Any) -> str:
    try:
        with gdal_settings():
            return str(CRS.from_user_input(crs).to_wkt(version="WKT2_2019"))
    except CRSError as error:
        raise OptionError(f"{str(crs)[:60]!r} is not a CRS. Give a code such as EPSG:32633, or WKT.") from error


def _geotransform(transform: Any) -> tuple[float, float, float, float, float, float]:
    try:
        left, a, b, top, d, e = map(float, transform.to_gdal() if hasattr(transform, "to_gdal") else transform)
    except (TypeError, ValueError):
        raise OptionError("geotransform must be an Affine, or six numbers in GDAL's order.") from None
    if not np.isfinite([left, a, b, top, d, e]).all() or a * e == b * d:
        raise OptionError("geotransform gives pixels no area. GDAL's order is x, width, 0, y, 0, −height.")
    return left, a, b, top, d, e


def _raster_axes(shape: tuple[int, ...]) -> list[int]:
    """An array's axes in the order of bands, rows and columns. Up to four at the end of a picture are its bands."""
    is_picture = len(shape) == 3 and shape[2] <= 4 < min(shape[:2])
    return [2, 0, 1] if is_picture else list(range(len(shape)))


def _as_bands(values: Any, axes: list[int]) -> Any:
    values = values if axes == sorted(axes) else values.transpose(*axes)
    if values.ndim == 2:
        return values[None]
    return values if values.ndim == 3 else values.reshape(-1, *values.shape[-2:])


def _check_shape(values: Any, is_any_shape: bool) -> None:
    rank = getattr(values, "ndim", 0)
    if rank < 2 or (rank > 3 and not is_any_shape) or not values.size:
        shape = getattr(values, "shape", type(values).__name__)
        wanted = "An array needs two or more dimensions, and samples" if is_any_shape else _SOURCES
        raise RasterError(f"{wanted}, not {shape}.")


def _kind_of_mask(values: Any) -> str:
    if (hidden := np.ma.getmask(values)) is np.ma.nomask or not hidden.any():
        return ""
    return "dataset" if all(np.array_equal(band, hidden[0]) for band in hidden[1:]) else "band"


class ArrayRaster:
    """A raster in memory, or behind a lazy array.

    Attributes:
        axes: Those of a plain array, in the order in which they became bands, rows and columns.
    """

    def __init__(self, values: Any, crs: Any = None, transform: Any = None, is_any_shape: bool = False) -> None:
        """`crs` and `transform` go before a DataArray's own. With `is_any_shape`, all leading axes count the bands."""
        self.notes = list[str]()
        self.files = [NAME]
        self.axes: list[int] = []
        labelled = in_raster_order(values) if is_labelled(values) else None
        if labelled is None:
            _check_shape(values, is_any_shape)
            self.axes = _raster_axes(values.shape)
            if self.axes != sorted(self.axes):
                self.notes.append("The array's last axis was taken for its bands. They are read back as the first.")
        self._values = _as_bands(values, self.axes) if labelled is None else labelled
        count, height, width = self._values.shape
        kind = np.dtype(self._values.dtype).name
        if kind in WIDENED:
            self.notes.append(f"Samples of the type {kind} are stored as {WIDENED[kind]}.")
            kind = WIDENED[kind]
        if kind not in TYPES:
            raise RasterError(f"An archive cannot hold samples of the type {kind}. Convert them with astype.")
        profile = Profile(width, height, kind, bands=[Band()] * count, mask=_kind_of_mask(self._values))
        if labelled is not None:
            profile = described(labelled, profile, self.notes)
            self.files = [NAME if labelled.name is None else f"{NAME} {labelled.name}"]  # its name may tell of classes
        crs = profile.crs if crs is None else crs
        own = profile.transform if transform is None else _geotransform(transform)
        self.profile = replace(profile, crs=_wkt(crs) if crs else "", transform=own)
        if own and not crs:
            self.notes.append("The array has no CRS. Give one as crs, so that the archive can be placed on a map.")

    def read_block(self, window: Window) -> Block:
        """A copy of the window, in the profile's type."""
        part = self._values[(slice(None), *window.within(self.profile.window))]
        profile = self.profile
        planes = np.array(np.ma.getdata(part), profile.type, order="C")
        if profile.planes_a_band == 2:
            planes = np.stack([planes.real, planes.imag], axis=1).reshape(-1, *window.shape)
        hidden = np.ma.getmaskarray(part) if profile.mask else np.empty((0, *window.shape), bool)
        return Block(planes, ~hidden[: profile.mask_planes])

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        """Those that share a Dask chunk are computed together."""
        chunks = getattr(getattr(self._values, "variable", self._values), "chunks", None)  # Dask's
        shape = (int(np.max(chunks[1])), int(np.max(chunks[2]))) if chunks else (1, 1)
        return read_grouped(self, shape, grid, tiles)

    def close(self) -> None:
        """Nothing is held open."""
