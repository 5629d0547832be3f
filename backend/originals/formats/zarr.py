"""Zarr stores of versions 2 and 3. Each file of a store is one chunk, or all remainder."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from ....definitions.location import Location
from ...archive.blocks import MALFORMED
from ...archive.contents import RASTER_LIMIT
from ...archive.header import require
from ..file_map import Array
from ..source_file import Found, SourceFile
from .format import Format
from .stand_ins import store_behind, zarr_stand_in
from .strided import packed_options
from .variables import by_short_names, can_hold, is_readable, possible_axes
from .zarr_metadata import ZarrArray, arrays_of, is_node, read_array


@dataclass
class _Raster:
    """An array that the codec holds. `axes` are the ways in which GDAL may have read it, as far as is known yet."""

    name: str
    array: ZarrArray
    axes: list[str]


def _gdal_name(store: Path, path: str) -> str:
    return f'ZARR:"{store}"' + ("" if path == "." else f":/{path}")


def _folder_of(name: str) -> Path:
    """Of the array that GDAL opens by this name."""
    store, path = Location(name).split_at_quotes()
    return store_behind(Path(os.path.abspath(store))) / path.lstrip(":/")


def _rasters(file: SourceFile) -> dict[Path, _Raster]:
    """By their folders."""
    key = (__name__, *file.views)
    if key not in file.cache:
        file.cache[key] = {}
        for name, view in file.views.items():
            with suppress(OSError, *MALFORMED):
                if array := read_array(folder := _folder_of(view.name)):
                    file.cache[key][folder] = _Raster(name, array, list(possible_axes(array.shape, view.samples)))
    rasters: dict[Path, _Raster] = file.cache[key]
    return rasters


def _owner(file: SourceFile) -> tuple[_Raster, str] | None:
    """The raster in whose folder a file lies, and the file's key there."""
    rasters = _rasters(file)
    path = Path(os.path.abspath(file.path))
    return next(((rasters[own], path.relative_to(own).as_posix()) for own in path.parents if own in rasters), None)


def _stored_order(array: ZarrArray, axes: str) -> list[int]:
    """Bands have to be counted in C order. An axis on which a chunk has one sample may go wherever that needs."""
    loose = [axis for axis in range(len(axes)) if axes[axis] == "b" and array.chunk[axis] == 1]
    order = [axis for axis in array.order if axis not in loose]
    for axis in loose[::-1]:
        earlier = [place for place, own in enumerate(order, 1) if axes[own] == "b" and own < axis]
        order.insert(max(earlier, default=0), axis)
    bands = [axis for axis in order if axes[axis] == "b"]
    require(bands == sorted(bands), "its bands are in another order")
    return order


def _chunk(file: SourceFile, raster: _Raster, key: str, axes: str) -> Found:
    array = raster.array
    order = _stored_order(array, axes)
    shape, chunk, place = ([sides[axis] for axis in order] for sides in (array.shape, array.chunk, array.place_of(key)))
    number = np.ravel_multi_index(place, [-(-side // own) for side, own in zip(shape, chunk)])
    padded = [axis for axis, side in enumerate(shape) if (place[axis] + 1) * chunk[axis] > side]
    options = packed_options(array.type, array.filters(), padded)
    found = Array("".join(axes[axis] for axis in order), chunk, options, shape=shape, raster=raster.name)
    return Found(found, np.array([[number, 0, file.size]], np.int64))


class Zarr(Format):
    """See `Format`."""

    def recognises(self, file: SourceFile) -> bool:
        """Any file in the folder of an array that is a raster."""
        return _owner(file) is not None

    def datasets(self, source: Path) -> dict[str, str]:
        """The arrays of two or more dimensions that GDAL reads, even if there is only one."""
        if not is_node(source):
            return {}
        arrays = dict(arrays_of(source))
        # Every GDAL gets the stand-in, so that a raster and its tags do not depend on which one made the archive.
        is_version_3 = (source / "zarr.json").is_file()
        stores = [zarr_stand_in(source, arrays), source] if is_version_3 else [source]
        names = {}
        for path in islice((path for path, array in arrays.items() if len(array.shape) >= 2), RASTER_LIMIT):
            with suppress(LookupError, StopIteration):
                arrays[path].filters()
                names[path] = next(filter(is_readable, (_gdal_name(store, path) for store in stores)))
        return by_short_names(names)

    def find(self, file: SourceFile) -> Iterator[Found]:
        """See `Format`."""
        if (owner := _owner(file)) is None:
            return
        raster, key = owner
        if not can_hold(raster.array.type, file.views[raster.name]):
            return
        candidates = {axes: _chunk(file, raster, key, axes) for axes in raster.axes}
        if len(candidates) > 1:  # sides are equal, and GDAL goes by the names of the dimensions
            raster.axes = [axes for axes, found in candidates.items() if file.best([found])] or raster.axes
            candidates = {axes: candidates[axes] for axes in raster.axes}
        if best := file.best(candidates.values()) if len(candidates) > 1 else next(iter(candidates.values()), None):
            yield best


FORMAT = Zarr()
