"""Where patches lie on Earth."""

from __future__ import annotations

import numpy as np
import shapely
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.transform import Affine, from_gcps

from ..raster.profile import Profile
from ..raster.source import GDAL_ERRORS, gdal_settings
from .longitudes import unwrapped

WGS84 = "EPSG:4326"


def _placement(profile: Profile) -> tuple[Affine, CRS] | None:
    if profile.transform and profile.crs:
        return Affine.from_gdal(*profile.transform), CRS.from_wkt(profile.crs)
    if len(profile.gcps) >= 3 and profile.gcp_crs:
        points = [GroundControlPoint(row, column, x, y) for column, row, x, y, *_ in profile.gcps]
        return from_gcps(points), CRS.from_wkt(profile.gcp_crs)
    return None


def _degrees(crs: CRS, corners: np.ndarray) -> np.ndarray:
    """(2, n, 4) from `crs`; NaN for patches that have no longitude and latitude."""
    try:
        return np.array(warp.transform(crs, WGS84, *corners.reshape(2, -1))).reshape(corners.shape)
    except GDAL_ERRORS:
        if corners.shape[1] == 1:
            return np.full(corners.shape, np.nan)
        return np.concatenate([_degrees(crs, half) for half in np.array_split(corners, 2, axis=1)], axis=1)


def footprints(profile: Profile, windows: np.ndarray) -> np.ndarray:
    """Polygons in longitude and latitude for windows (n, 4); None for those that cannot be placed."""
    shapes = np.full(len(windows), None, object)
    with gdal_settings():
        if (placement := _placement(profile)) is None:
            return shapes
        x, y, width, height = windows.T[:, :, None]
        on_map = placement[0] * (x + width * np.array([0, 0, 1, 1]), y + height * np.array([0, 1, 1, 0]))
        corners = _degrees(placement[1], np.array(on_map))
    placed = np.isfinite(corners).all((0, 2))
    longitudes, latitudes = corners[:, placed]
    longitudes -= 360 * np.round((longitudes - longitudes[:, :1]) / 360)  # whole across the antimeridian
    shapes[placed] = shapely.polygons(np.stack([longitudes, latitudes], axis=2))
    return shapes


def in_degrees(shapes: np.ndarray, crs: CRS) -> np.ndarray:
    """Shapes from `crs`. Raises one of GDAL_ERRORS if they have no longitude and latitude."""
    left, bottom, right, top = shapely.total_bounds(shapes)
    shapes = shapely.segmentize(shapes, max(right - left, top - bottom, 1e-9) / 32)
    with gdal_settings():
        shapes = shapely.transform(shapes, lambda points: np.column_stack(warp.transform(crs, WGS84, *points.T)))
    return unwrapped(shapes, 360)
