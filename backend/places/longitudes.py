"""Longitudes that differ by 360 are the same place."""

from __future__ import annotations

import numpy as np
import shapely
from rasterio import warp
from rasterio.crs import CRS

from ..raster.source import GDAL_ERRORS, gdal_settings

TURNS = (0, -1, 1, -2, 2)  # round the globe, between two spellings of one longitude
LOCAL_SIZE = (20, 45)  # degrees; a shape that is no larger the short way round is not meant to circle the globe


def period_of(crs: CRS | None) -> float | None:
    """The step in x that leads once round the globe. Only geographic and cylindrical systems have one."""
    if not crs or not (crs.is_geographic or crs.is_projected):
        return None
    if crs.is_geographic:
        return round(2 * np.pi / crs.units_factor[1], 6)
    try:
        with gdal_settings():
            x, y = np.array(warp.transform("EPSG:4326", crs, [11, 12, 11, 12], [0, 0, 50, 50])).reshape(2, 2, 2)
    except GDAL_ERRORS:
        return None
    if not np.isfinite([x, y]).all() or not np.allclose([x[0], y[:, 0]], [x[1], y[:, 1]], rtol=0, atol=1e-3):
        return None
    return 360 * abs(float(x[0, 1] - x[0, 0]))


def shifted(shape: shapely.Geometry, offset: float) -> shapely.Geometry:
    """Moved by `offset` along x."""
    return shapely.transform(shape, lambda points: points + np.array([offset, 0]))


def wrapped(shapes: np.ndarray, left: float, right: float, period: float) -> np.ndarray:
    """Each shape moved by whole periods to lie between `left` and `right`; repeated, if it reaches both ends."""
    west, _, east, _ = shapely.bounds(shapes).T
    plausible = np.maximum(np.abs(west), np.abs(east)) <= 2 * period  # metres must not pass for degrees
    shapes = shapes.copy()
    needs_turn = (east - period > left) | (west + period < right) | (east < left) | (west > right)
    for index in np.flatnonzero(plausible & needs_turn):
        turns = [n for n in TURNS if east[index] + n * period > left and west[index] + n * period < right]
        nearest = round((left + right - west[index] - east[index]) / 2 / period)
        copies = [shifted(shapes[index], n * period) for n in turns or [nearest]]
        shapes[index] = shapely.union_all(copies) if len(copies) > 1 else copies[0]
    return shapes


def _unwrapped(shape: shapely.Geometry, period: float) -> shapely.Geometry:
    if shape.geom_type.startswith(("Multi", "Geometry")):
        return shapely.union_all(shapely.make_valid([_unwrapped(part, period) for part in shape.geoms]))
    is_polygon = shape.geom_type == "Polygon"
    lines = [shapely.get_coordinates(line) for line in (shapely.get_rings(shape) if is_polygon else [shape])]
    if shape.is_empty or len(lines[0]) < 2:
        return shape
    for points in lines:
        turns = np.cumsum(np.round(np.diff(points[:, 0]) / period))
        if is_polygon and turns[-1]:
            return shape  # it circles a pole
        points[1:, 0] -= period * turns
    for hole in lines[1:]:
        hole[:, 0] -= period * np.floor((hole[:, 0].mean() - lines[0][:, 0].min()) / period)
    return shapely.Polygon(lines[0], lines[1:]) if is_polygon else shapely.LineString(lines[0])


def unwrapped(shapes: np.ndarray, period: float) -> np.ndarray:
    """Mends shapes of short edges that a projection has torn at its seam. They then run on beyond it."""
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for index in np.flatnonzero(east - west > period / 2):
        shapes[index] = _unwrapped(shapes[index], period)
    return shapes


def _jumps(shape: shapely.Geometry) -> bool:
    """Whether an edge spans more than half the globe, and less than all of it."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    lines = [line for part in parts for line in (shapely.get_rings(part) if part.geom_type == "Polygon" else [part])]
    steps = np.abs(np.concatenate([np.diff(shapely.get_coordinates(line)[:, 0]) for line in lines]))
    return bool(((steps > 180) & (steps < 360)).any())


def as_meant(shapes: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """An edge from 179 to −179 may go either way round. It goes the short way if that makes its shape small."""
    west, south, east, north = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for index in np.flatnonzero(east - west > 180):
        if not _jumps(shapes[index]):
            continue
        points = shapely.get_coordinates(shapes[index])
        points[:, 0] -= 360 * np.round((points[:, 0] - points[0, 0]) / 360)
        is_local = np.ptp(points[:, 0]) <= LOCAL_SIZE[0] and north[index] - south[index] <= LOCAL_SIZE[1]
        if is_local:
            shapes[index] = shapely.set_coordinates(shapes[index], points)
        note = (
            f"{name} has an edge that spans more than 180° of longitude, and it was taken the "
            f"{'short' if is_local else 'long'} way round the globe. If that is wrong, add a vertex along it."
        )
        if note not in notes:
            notes.append(note)
    return shapes
