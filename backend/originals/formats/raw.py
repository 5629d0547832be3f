"""Any uncompressed format: ENVI, HGT, NITF, ISIS and others. Its samples are searched for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset
from ..file_map import Array
from ..planes import BandRange, Planes, View
from ..source_file import Found, SourceFile
from .format import Format
from .overviews import overviews_of
from .raw_search import Arrangement, Search, Target
from .strided import landmarks, numbered, packed_options, slab_runs, slab_shape

MISS_LIMIT = 3  # bands in a row that are not found, in a file that has room for several
VIEW_LIMIT = 64  # rasters that one file is searched for
SMALLEST_SHARE = 1 / 256  # of a file of several rasters, for one to be searched for
BGR_DRIVERS = ("BMP", "RST", "TGA")
DTED_FRAME = 12  # bytes of a column's record that are no elevations


class Storage(NamedTuple):
    """What GDAL tells of how a raster is stored.

    Attributes:
        types: Of each band, in rasterio's words.
    """

    driver: str
    block: tuple[int, int]
    types: Sequence[str]
    has_overviews: bool = False
    is_compressed: bool = False


def _storage_of(dataset: Any) -> Storage:
    is_compressed = dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION", "NONE") != "NONE"
    block = (1, dataset.width) if dataset.driver == "VRT" else dataset.block_shapes[0]
    return Storage(dataset.driver, block, dataset.dtypes, bool(dataset.overviews(1)), is_compressed)


def _storage(file: SourceFile, view: View) -> Storage:
    """It is asked for once for all files of a source."""
    key = (__name__, view.name)
    if key not in file.cache:
        file.cache[key] = Storage("", (1, view.profile.width), [view.profile.type] * len(view.profile.bands))
        with suppress(*GDAL_ERRORS), gdal_settings(), open_dataset(view.name) as dataset:
            if dataset.count == len(view.profile.bands):
                file.cache[key] = _storage_of(dataset)
    storage: Storage = file.cache[key]
    return storage


def _part_type(name: str) -> np.dtype:
    """Of a sample, or of each half of a complex one."""
    return np.dtype({"complex_int16": "int16", "complex64": "float32", "complex128": "float64"}.get(name, name))


def _band_bytes(planes: Planes, name: str) -> int:
    return math.prod(planes.shape[1:]) * _part_type(name).itemsize * (2 if planes.dtype.kind == "c" else 1)


def _is_by_column(storage: Storage) -> bool:
    return storage.block[1] == 1 < storage.block[0]


def _orders(storage: Storage, bands: int, width: int) -> Iterator[tuple[str, tuple[int, ...], bool]]:
    """The axes, the unit and whether it is a block, for each arrangement that is worth a search."""
    rows, columns = storage.block
    if _is_by_column(storage):
        yield from ((axes, (1, 1, 0), False) for axes in ("bxY", "bxy"))
    elif rows > 1:
        yield "byx", (1, rows, columns), True
        if bands > 1:
            yield "byx", (0, rows, columns), True
            yield "yxb", (rows, columns, 0), True
            yield "ybx", (rows, 0, columns), True
    if rows > 1 and columns < width:
        return
    if bands == 3 and storage.driver in BGR_DRIVERS:
        yield from ((axes, unit, False) for unit in ((1, 0, 0), (1, 1, 0)) for axes in ("YxB", "yxB"))
    for down, across in ("yx", "Yx", "YX"):
        yield f"b{down}{across}", (1, 1, 0), False
        if bands > 1:
            yield f"{down}{across}b", (1, 0, 0), False
            yield f"{down}b{across}", (1, 1, 0), False
            yield f"{down}b{across}", (1, 0, 0), False


def _arrangements(storage: Storage, planes: Planes, kind: str) -> list[Arrangement]:
    types = dict.fromkeys(_part_type(kind).newbyteorder(order).str for order in ("<", ">"))
    orders = _orders(storage, planes.shape[0], planes.shape[2])
    return [Arrangement(axes, unit, own, is_blocked) for axes, unit, is_blocked in orders for own in types]


class _Finder:
    """Finds some planes in a file, together or else band by band."""

    def __init__(self, search: Search, storage: Storage, nodata: Sequence[float | None]) -> None:
        self._search = search
        self._storage = storage
        self._nodata = nodata
        self._last: Arrangement | None = None

    def _bands(self, planes: Planes, bands: slice) -> Found | None:
        kind = self._storage.types[bands.start]
        planes = BandRange(planes, bands)
        if planes.shape[0] * _band_bytes(planes, kind) > self._search.free:
            return None
        marks = landmarks(planes, "xyb" if _is_by_column(self._storage) else "yxb")
        self._search.spend(0 if marks else _band_bytes(planes, kind))
        target = Target(planes, marks, self._nodata[bands.start])
        for arrangement in sorted(_arrangements(self._storage, planes, kind), key=lambda own: own != self._last):
            if found := self._search.find(target, arrangement):
                self._last = arrangement
                return found._replace(array=replace(found.array, band=bands.start))
        return None

    def find(self, planes: Planes, elsewhere: set[int]) -> Iterator[Found]:
        """`elsewhere` has the bands that other files were found to hold, and gets those of this one."""
        count, height, width = planes.shape
        if count > 1 and len(set(self._storage.types)) == 1 and (found := self._bands(planes, slice(0, count))):
            yield found
            return
        misses = 0
        for band in sorted(range(count), key=lambda own: own in elsewhere):
            if found := self._bands(planes, slice(band, band + 1)):
                shape = [{"b": 1, "y": height, "x": width}[axis] for axis in found.array.axes.lower()]
                yield found._replace(array=replace(found.array, shape=shape if count > 1 else []))
                elsewhere.add(band)
                misses = 0
            elif self._search.free >= 2 * _band_bytes(planes, self._storage.types[band]):
                misses += 1
            if misses == MISS_LIMIT:
                return


def _overviews(file: SourceFile, raster: str, search: Search) -> Iterator[Found]:
    """Those that lie in this file, each as a layer."""
    from ..layers import add_layer

    for planes in overviews_of(file, file.views[raster]):
        finder = _Finder(search, _storage_of(planes.dataset), [None] * planes.shape[0])
        if arrays := list(finder.find(planes, set())):
            layer = add_layer(file, raster, planes)
            yield from (own._replace(array=replace(own.array, layer=layer)) for own in arrays)


def _dted(file: SourceFile, planes: Planes) -> Found:
    """Its columns have checksums, and negative numbers of their own kind, so that no search would do."""
    _, height, width = planes.shape
    header = file.read(0, 1024).index(b"UHL") + 3428
    shape = slab_shape([width, height], 2, [1, height])
    starts, counts = (own // height * (2 * height + DTED_FRAME) for own in slab_runs([width, height], shape))
    return Found(Array("xY", shape, packed_options(">i2", [["dted", height]])), numbered(header + starts, counts))


def _searched_views(file: SourceFile) -> list[str]:
    least = SMALLEST_SHARE * file.size if len(file.views) > 1 else 0
    return [name for name, view in file.views.items() if view.profile.raw_bytes >= least][:VIEW_LIMIT]


class Raw(Format):
    """See `Format`. An array is proposed only after all of its samples were compared."""

    def recognises(self, file: SourceFile) -> bool:
        """Any file that has room for a band, or for an overview of half its side."""
        profiles = (file.views[name].profile for name in _searched_views(file))
        return any(4 * file.size >= profile.width * profile.height for profile in profiles)

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        search = Search(file)
        for raster in _searched_views(file):
            for found in self._find_raster(file, raster, search):
                yield found._replace(array=replace(found.array, raster=raster))

    def _find_raster(self, file: SourceFile, raster: str, search: Search) -> Iterator[Found]:
        view = file.views[raster]
        storage = _storage(file, view)
        if storage.driver == "DTED":
            yield _dted(file, view.samples)
        elif not storage.is_compressed:
            nodata = [band.nodata_value for band in view.profile.bands]
            elsewhere = file.cache.setdefault((__name__, view.name, "bands"), set())
            yield from _Finder(search, storage, nodata).find(view.samples, elsewhere)
            if storage.has_overviews and storage.driver != "VRT":
                yield from _overviews(file, raster, search)


FORMAT = Raw()
