"""An archive as a lazy Dataset, laid out as rioxarray lays out a GeoTIFF."""

from __future__ import annotations

import warnings
from contextlib import closing
from functools import lru_cache
from typing import Any

import numpy as np
from xarray import Dataset, Variable
from xarray.backends import BackendArray
from xarray.core import indexing

from ...definitions.options import DecompressOptions
from ..archive.reader import Archive
from ..archive.tile_cache import TileCache
from ..raster.block import as_bands, hidden_samples
from ..raster.grid import Window
from ..raster.profile import Profile
from ..remote.filesystems import changed

VARIABLE = "band_data"
GRID_MAPPING = "spatial_ref"
_CACHE = TileCache(128 << 20)  # so that neighbouring chunks, and the bands of one, share their tiles


@lru_cache(16)
def _archive(source: str, options: DecompressOptions, identity: tuple[int, str, int]) -> Archive:
    """Once in each process. It holds no file open."""
    with closing(Archive(source, options, cache=_CACHE)) as archive:
        if (archive.container.size, archive.container.header_crc) != (identity[0], identity[2]):
            raise changed(archive.container.path)
        return archive


def _is_decoded(profile: Profile) -> bool:
    """Whether masking and scaling would change anything."""
    return bool(profile.mask) or any((b.nodata, b.scale, b.offset) != (None, 1, 0) for b in profile.bands)


class _Samples(BackendArray):
    """It holds only names and numbers, so that Dask can send it to another machine."""

    def __init__(self, archive: Archive, profile: Profile, options: DecompressOptions, decodes: bool) -> None:
        container = archive.container
        self._options = options
        self._decodes = decodes
        place = container.location.absolute().with_credentials()
        self._source = place.with_dataset(archive.header.name).text
        self._identity = container.size, container.source.version, container.header_crc
        self.shape = (len(profile.bands), profile.height, profile.width)
        own = profile.type.replace("_int16", "64")
        self.dtype = np.result_type(own, np.float32) if decodes else np.dtype(own)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _window(self, window: Window, bands: list[int]) -> np.ndarray:
        archive = _archive(self._source, self._options, self._identity)
        profile = archive.profile
        block = archive.read_block(window, self._options.level)
        stored = as_bands(profile, block.planes)[bands]
        if not self._decodes:
            return stored
        values = stored.astype(self.dtype)
        hidden = hidden_samples(profile, block)[:: profile.planes_a_band]
        for own, raw, number in zip(values, stored, bands):
            band = profile.bands[number]
            if (band.scale, band.offset) != (1, 0):
                own[:] = own * np.float64(band.scale) + band.offset
            with np.errstate(over="ignore"):  # a nodata value beyond the type
                own[hidden[number] | (raw == band.nodata_value)] = np.nan
        return values

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        bands, rows, columns = (np.atleast_1d(np.arange(size)[own]) for size, own in zip(self.shape, key))
        values = np.empty((len(bands), len(rows), len(columns)), self.dtype)
        strips = rows // 2048  # so that every n-th pixel of a large raster does not take the memory of all
        for strip in np.unique(strips) if values.size else ():
            own = rows[strips == strip]
            left = columns.min()
            window = Window(*map(int, (left, own.min(), np.ptp(columns) + 1, np.ptp(own) + 1)))
            part = self._window(window, bands.tolist())
            is_whole = part.shape[1:] == (len(own), len(columns))
            values[:, strips == strip] = part if is_whole else part[:, own - own.min()][:, :, columns - left]
        return values[tuple(slice(None) if isinstance(own, slice) else 0 for own in key)]


def _coordinates(profile: Profile) -> dict[str, Any]:
    coordinates: dict[str, Any] = {"band": np.arange(1, len(profile.bands) + 1)}
    left, a, b, top, d, e = transform = profile.transform or (0.0, 1.0, 0.0, 0.0, 0.0, 1.0)
    if b == d == 0:  # the rows and columns of a rotated raster have no one coordinate
        coordinates["y"] = top + e * (np.arange(profile.height) + 0.5)
        coordinates["x"] = left + a * (np.arange(profile.width) + 0.5)
    placement = {"crs_wkt": profile.crs, "spatial_ref": profile.crs} if profile.crs else {}
    coordinates[GRID_MAPPING] = Variable((), 0, {**placement, "GeoTransform": " ".join(map(repr, transform))})
    if any(band.name for band in profile.bands):
        coordinates["band_name"] = "band", [band.name for band in profile.bands]
    return coordinates


def _packing(profile: Profile, stored: np.dtype) -> dict[str, Any] | None:
    """CF's attributes for nodata and scaling. None if the bands differ in them."""
    if len({(band.nodata, band.scale, band.offset) for band in profile.bands}) > 1:
        return None
    band = profile.bands[0]
    packing = dict[str, Any]()
    if (nodata := band.nodata_value) is not None:
        limits = np.iinfo(stored) if stored.kind in "iu" else None
        if limits is None or (limits.min <= nodata <= limits.max and nodata == int(nodata)):
            with np.errstate(over="ignore"):
                packing["_FillValue"] = stored.type(nodata)
    if (band.scale, band.offset) != (1, 0):
        packing |= {"scale_factor": band.scale, "add_offset": band.offset}
    return packing


def open_dataset(source: str, options: DecompressOptions, mask_and_scale: bool) -> Dataset:
    """One variable, "band_data", of (band, y, x). With `mask_and_scale`, it is in physical units, nodata as NaN."""
    with closing(Archive(source, options)) as archive:
        archive.check_picture()
    for note in archive.notes:
        warnings.warn(note, stacklevel=2)
    profile = archive.profile.cropped(archive.profile.window.at_level(options.level), options.level)
    decodes = mask_and_scale and _is_decoded(profile)
    stored = np.dtype(profile.type.replace("_int16", "64"))
    attributes: dict[str, Any] = dict(profile.tags.get("", {}))
    for key in ("_FillValue", "missing_value", "scale_factor", "add_offset", "grid_mapping", "coordinates"):
        attributes.pop(key, None)  # as text, they would be taken for CF's own
    names = [band.name for band in profile.bands]
    units = {band.unit for band in profile.bands}
    if any(names):
        attributes["long_name"] = names[0] if len(names) == 1 else tuple(names)
    if len(units) == 1 and all(units):
        attributes["units"] = units.pop()
    chunks = {"band": len(names), "y": archive.header.tile, "x": archive.header.tile}
    encoding: dict[str, Any] = {"grid_mapping": GRID_MAPPING, "preferred_chunks": chunks}
    packing = _packing(profile, stored) or {}
    if not decodes:
        attributes |= packing
    elif "_FillValue" in packing:  # without one, NaN could not be written in the stored type
        encoding |= {**packing, "dtype": stored}
    samples = indexing.LazilyIndexedArray(_Samples(archive, profile, options, decodes))
    dataset = Dataset({VARIABLE: Variable(("band", "y", "x"), samples, attributes, encoding)}, _coordinates(profile))
    dataset.encoding["source"] = archive.container.name
    return dataset
