"""Between vector layers and pixels: a region's features in, and its outline out."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio import features, warp
from rasterio.crs import CRS
from rasterio.transform import Affine

from ...definitions.errors import OptionError, OutputError
from ...definitions.options import RegionOptions
from ..sheets import clean
from .grid import Window
from .profile import Profile

VECTOR_SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gml"}
METRES_A_DEGREE = 111_195


def map_transform(profile: Profile) -> Affine:
    """Pixels to map coordinates. Without a geotransform, rows run down from y = 0, as QGIS shows them."""
    return Affine.from_gdal(*profile.transform) if profile.transform else Affine.scale(1, -1)


def moved(shapes: np.ndarray, transform: Affine) -> np.ndarray:
    return shapely.transform(shapes, lambda points: np.column_stack(transform * tuple(points.T)))


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except (DataSourceError, DataLayerError) as error:
        raise OptionError(f"Cannot read {path} as a vector layer or a raster: {str(error).split(';')[0]}") from error


def fields_of(path: str, layer: str | None) -> tuple[str | None, list[str]]:
    """The layer that is meant, and its fields."""
    with _reading(path):
        names = [name for name, geometry in pyogrio.list_layers(path) if geometry]
        if layer is None and len(names) > 1:
            raise OptionError(f"{path} has several layers: {', '.join(names)}. Name one of them.")
        layer = layer or (names[0] if names else None)
        return layer, list(pyogrio.read_info(path, layer=layer)["fields"])


def class_names(values: np.ndarray | None) -> list[str]:
    """A field's values as text; empty where there is none. A field of integers with gaps is read as floats."""
    plain = ("" if v is None or v != v else v for v in ([] if values is None else values.tolist()))
    return [clean(str(int(v) if isinstance(v, float) and v.is_integer() else v)) for v in plain]


def read_layer(path: str, layer: str | None, field: str | None) -> tuple[np.ndarray, np.ndarray | None, CRS | None]:
    """The repaired shapes of a layer, their values of `field`, and its CRS."""
    layer, known = fields_of(path, layer)
    if field is not None and field not in known:
        raise OptionError(f"{path} has no field {field!r}. Its fields are: {', '.join(known) or 'none'}.")
    with _reading(path):
        facts, _, blobs, columns = pyogrio.raw.read(path, layer=layer, columns=[field] if field else [], force_2d=True)
    shapes = shapely.from_wkb([] if blobs is None else blobs, on_invalid="ignore")
    kept = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not kept.any():
        raise OptionError(f"{path} is empty: it has no feature with a geometry.")
    undefined = not facts["crs"] or "undefined" in facts["crs"][:40].lower()  # as a GeoPackage spells "none"
    crs = None if undefined else CRS.from_user_input(facts["crs"])
    return shapely.make_valid(shapes[kept]), columns[0][kept] if field else None, crs


def write_layer(
    path: str, target: Path, name: str, shapes: np.ndarray, fields: dict[str, np.ndarray], crs: str
) -> None:
    """Polygons as a GeoPackage at `path`, which is to become `target`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a raster may well have no CRS
            pyogrio.raw.write(
                path,
                shapely.to_wkb(shapes),
                list(fields.values()),
                list(fields),
                layer=name,
                driver="GPKG",
                geometry_type="Polygon",
                crs=crs or None,
                dataset_options={"VERSION": "1.2"},  # older GDAL warns about newer versions
            )
    except (DataSourceError, DataLayerError) as error:
        raise OutputError(f"Cannot write {target}: {error}") from error


def _metres(crs: CRS | None, y: float) -> tuple[float, float]:
    """The length of one map unit along x and y, near `y`."""
    if crs is not None and crs.is_geographic:
        return METRES_A_DEGREE * max(math.cos(math.radians(y)), 1e-3), METRES_A_DEGREE
    unit = crs.linear_units_factor[1] if crs is not None and crs.is_projected else 1.0
    return unit, unit


def _reprojected(shapes: np.ndarray, source: CRS, target: CRS, bounds: np.ndarray) -> np.ndarray:
    """Only the parts near `bounds` (in `target`) are kept: far ones may have no place in that projection."""
    left, bottom, right, top = warp.transform_bounds(target, source, *bounds, densify_pts=50)
    if not np.isfinite([left, bottom, right, top]).all():
        left, bottom, right, top = shapely.total_bounds(shapes)
    spans = [(left, right)] if left <= right else [(left, 180), (-180, right)]  # across the antimeridian
    margin = 0.05 * (top - bottom) + 1e-9
    near = shapely.union_all([shapely.box(a - margin, bottom - margin, b + margin, top + margin) for a, b in spans])
    shapes = shapely.segmentize(shapely.intersection(shapes, near), margin / 10)
    shapes = shapely.transform(shapes, lambda p: np.column_stack(warp.transform(source, target, *p.T)) if len(p) else p)
    return shapely.make_valid(shapes)


def in_pixels(shapes: np.ndarray, crs: CRS | None, profile: Profile, name: str, buffer: float = 0) -> np.ndarray:
    """Shapes in `crs`, grown by `buffer` metres, in the raster's columns and rows. Those far from it are empty."""
    if profile.transform is None and (profile.gcps or "RPC" in profile.tags):
        raise OptionError("The raster is placed only by control points or RPCs. Warp it first, or give a mask raster.")
    target, transform = CRS.from_wkt(profile.crs) if profile.crs else None, map_transform(profile)
    if target and not crs:
        raise OptionError(f"{name} has no CRS, but the raster has one. Assign the layer its CRS.")
    bounds = shapely.bounds(moved(shapely.box(0, 0, profile.width, profile.height), transform))
    if target and crs != target:
        reach = buffer / min(_metres(target, np.abs(bounds[1::2]).max()))
        shapes = _reprojected(shapes, crs, target, bounds + reach * np.array([-1, -1, 1, 1]))
    if buffer:
        shapes = shapes.copy()
        for index in np.flatnonzero(~shapely.is_empty(shapes)):
            metric = Affine.scale(*_metres(target, shapes[index].centroid.y))
            shapes[index] = moved(shapely.buffer(moved(shapes[index], metric), buffer, quad_segs=16), ~metric)
    if profile.transform is None and shapely.total_bounds(shapes)[1] >= 0:
        return shapes  # rows counted upwards, as GDAL does
    return moved(shapes, ~transform)


def vector_weights(options: RegionOptions, profile: Profile) -> Callable[[Window], np.ndarray]:
    """For a window: the highest weight among the features that touch each pixel."""
    if options.roi_extent is not None:
        crs = CRS.from_wkt(profile.crs) if profile.crs else None
        name, shapes, values = "The extent", np.array([shapely.box(*options.roi_extent)]), None
    else:
        name = os.fspath(options.roi or "")
        shapes, values, crs = read_layer(name, options.roi_layer, options.roi_field)
    weights = np.ones(len(shapes))
    if values is not None:
        if values.dtype.kind not in "biuf":
            raise OptionError(f"The field {options.roi_field!r} is not numeric. Choose a field of numbers.")
        weights = values.astype(np.float64)
        if not (weights > 0).any():
            raise OptionError(f"The region is empty: no feature has {options.roi_field!r} above zero.")
        weights[np.isnan(weights)] = weights[weights > 0].min()  # a feature without a priority still counts
    shapes = in_pixels(shapes, crs, profile, name, options.roi_buffer or 0)
    # Edges that lie on pixel borders but for rounding must not take in a further row of pixels.
    shapes = shapely.transform(shapes, lambda points: np.round(points, 7))
    for _ in range(2):  # collections, which repairs make, are burnt part by part
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        weights = weights[owners]
    tree = shapely.STRtree(shapes)

    def burn(window: Window) -> np.ndarray:
        found = tree.query(shapely.box(window.x, window.y, window.x + window.width, window.y + window.height))
        pairs = [(shapes[index], weights[index]) for index in found[np.argsort(weights[found])] if weights[index] > 0]
        if not pairs:
            return np.zeros(window.shape)
        origin = Affine.translation(window.x, window.y)
        return features.rasterize(pairs, window.shape, transform=origin, all_touched=True, dtype="float64")

    return burn


class Outline:
    """Collects a region tile by tile, and writes it as polygons with a priority."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._pieces: dict[int, list[shapely.Geometry]] = {}

    def add(self, window: Window, priorities: np.ndarray) -> None:
        if priorities.any():
            origin, pixels = Affine.translation(window.x, window.y), np.ascontiguousarray(priorities)
            for shape, priority in features.shapes(pixels, pixels > 0, transform=origin):
                self._pieces.setdefault(int(priority), []).append(shapely.geometry.shape(shape))

    def write(self, path: str, target: Path) -> None:
        merged = np.array([shapely.union_all(pieces) for pieces in self._pieces.values()], object)
        shapes, owners = shapely.get_parts(merged, return_index=True)
        fields = {"priority": np.array(list(self._pieces), np.int32)[owners]}
        write_layer(path, target, "region", moved(shapes, map_transform(self._profile)), fields, self._profile.crs)
