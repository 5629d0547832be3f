"""Between vector layers and pixels: a region's features in, and its outline out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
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
from ..raster.grid import Window
from ..raster.profile import Profile
from ..raster.source import GDAL_ERRORS
from .longitudes import period_of, unwrapped, wrapped
from .reading import read_places

METRES_A_DEGREE = 111_195


def crs_of(profile: Profile) -> CRS | None:
    """None if the raster has none, or only one for control points."""
    return CRS.from_wkt(profile.crs) if profile.crs else None


def map_transform(profile: Profile) -> Affine:
    """Pixels to map coordinates. Without a geotransform, rows run down from y = 0, as QGIS shows them."""
    return Affine.from_gdal(*profile.transform) if profile.transform else Affine.scale(1, -1)


def moved(shapes: np.ndarray, transform: Affine) -> np.ndarray:
    """The shapes with `transform` applied to every vertex."""
    return shapely.transform(shapes, lambda points: np.column_stack(transform * tuple(points.T)))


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


def _bounds_in(source: CRS, target: CRS, bounds: np.ndarray) -> tuple[float, float, float, float]:
    """`bounds` from `target` into `source`. Across its seam, the right edge runs on beyond it."""
    left, bottom, right, top = warp.transform_bounds(target, source, *bounds, densify_pts=50)
    if not (period := period_of(source)):
        return left, bottom, right, top
    if bounds[2] - bounds[0] >= (period_of(target) or np.inf) / 2:
        return -period / 2, bottom, period / 2, top
    if source.is_projected and right - left > period / 2:
        with suppress(*GDAL_ERRORS):
            outline = shapely.segmentize(shapely.box(*bounds), (bounds[2] - bounds[0]) / 50)
            x = np.unwrap(warp.transform(target, source, *shapely.get_coordinates(outline).T)[0], period=period)
            left, right = x.min(), x.max()
    return left, bottom, right if left <= right else right + period, top


def _reprojected(shapes: np.ndarray, source: CRS, target: CRS, bounds: np.ndarray) -> np.ndarray:
    """Only the parts near `bounds` (in `target`) are kept: far ones may have no place in that projection."""
    left, bottom, right, top = _bounds_in(source, target, bounds)
    if not np.isfinite([left, bottom, right, top]).all():
        left, bottom, right, top = shapely.total_bounds(shapes)
    margin = 0.05 * (top - bottom) + 1e-9
    if period := period_of(source):
        shapes = wrapped(shapes, left - margin, right + margin, period)
    near = shapely.box(left - margin, bottom - margin, right + margin, top + margin)
    shapes = shapely.segmentize(shapely.intersection(shapes, near), margin / 10)
    shapes = shapely.transform(shapes, lambda p: np.column_stack(warp.transform(source, target, *p.T)) if len(p) else p)
    if period := period_of(target):
        shapes = unwrapped(shapes, period)
    return shapely.make_valid(shapes)


def in_pixels(shapes: np.ndarray, crs: CRS | None, profile: Profile, name: str, buffer: float = 0) -> np.ndarray:
    """Shapes in `crs`, grown by `buffer` metres, in the raster's columns and rows. Those far from it are empty."""
    if profile.transform is None and (profile.gcps or "RPC" in profile.tags):
        raise OptionError("The raster is placed only by control points or RPCs. Warp it first, or give a mask raster.")
    target = crs_of(profile)
    transform = map_transform(profile)
    if target and not crs:
        raise OptionError(f"{name} has no CRS, but the raster has one. Assign the layer its CRS.")
    bounds = shapely.bounds(moved(shapely.box(0, 0, profile.width, profile.height), transform))
    bounds += buffer / min(_metres(target, np.abs(bounds[1::2]).max())) * np.array([-1, -1, 1, 1])
    if target and crs != target:
        shapes = _reprojected(shapes, crs, target, bounds)
    if period := period_of(target):
        shapes = wrapped(shapes, bounds[0], bounds[2], period)
    if buffer:
        shapes = shapes.copy()
        for index in np.flatnonzero(~shapely.is_empty(shapes)):
            metric = Affine.scale(*_metres(target, shapes[index].centroid.y))
            shapes[index] = moved(shapely.buffer(moved(shapes[index], metric), buffer, quad_segs=16), ~metric)
    if profile.transform is None and shapely.total_bounds(shapes)[1] >= 0:
        return shapes  # rows counted upwards, as GDAL does
    return moved(shapes, ~transform)


def vector_weights(options: RegionOptions, profile: Profile, notes: list[str]) -> Callable[[Window], np.ndarray]:
    """For a window: the highest weight among the features that touch each pixel."""
    if options.roi_extent is not None:
        name = "The extent"
        shapes = np.array([shapely.box(*options.roi_extent)])
        crs = crs_of(profile)
    else:
        places = read_places(options.roi or "", notes, options.roi_layer, with_fields=bool(options.roi_field))
        name = places.name
        shapes = places.shapes
        crs = places.crs_beside(crs_of(profile), notes)
    weights = np.ones(len(shapes))
    if options.roi_field and options.roi_extent is None:
        weights = places.numbers(options.roi_field)
        if not (weights > 0).any():
            raise OptionError(f"The region is empty: no feature has {options.roi_field!r} above zero.")
        weights[np.isnan(weights)] = weights[weights > 0].min()  # a feature without a priority still counts
    shapes = in_pixels(shapes, crs, profile, name, buffer=options.roi_buffer or 0)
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
        """Takes the priorities (height, width) of one window."""
        if priorities.any():
            origin = Affine.translation(window.x, window.y)
            pixels = np.ascontiguousarray(priorities)
            for shape, priority in features.shapes(pixels, pixels > 0, transform=origin):
                self._pieces.setdefault(int(priority), []).append(shapely.geometry.shape(shape))

    def write(self, path: str, target: Path) -> None:
        """As the layer "region" of a GeoPackage at `path`, which is to become `target`."""
        merged = np.array([shapely.union_all(pieces) for pieces in self._pieces.values()], object)
        shapes, owners = shapely.get_parts(merged, return_index=True)
        fields = {"priority": np.array(list(self._pieces), np.int32)[owners]}
        shapes = moved(shapes, map_transform(self._profile))
        write_layer(path, target, name="region", shapes=shapes, fields=fields, crs=self._profile.crs)
