"""Turns what a user points at into examples: from a raster's pixels, or from the catalog's own patches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.errors import CRSError

from ...definitions.errors import CatalogError, OptionError
from ...definitions.options import Path
from ..features.encoder import Encoder
from ..places.footprints import in_degrees
from ..places.longitudes import TURNS, period_of, shifted
from ..raster.block import Raster
from ..raster.grid import Window
from ..raster.source import GDAL_ERRORS, gdal_settings
from .catalog import Catalog
from .codes import CodeTable
from .patches import PatchEncoder, starts
from .ranking import Example, stored_examples

PATCHES_A_SIDE = 6  # a larger query is sampled
MOST_STORED = 256


class Place(NamedTuple):
    """The shapes that a user points at, and their CRS if they have one."""

    shapes: np.ndarray
    crs: CRS | None


def parse_crs(text: str) -> CRS:
    """From a code or WKT. Raises OptionError for anything else."""
    try:
        with gdal_settings():
            return CRS.from_user_input(text)
    except CRSError as error:
        raise OptionError(f"{text[:60]!r} is not a CRS. Give a code such as EPSG:32633, or WKT.") from error


def layer_place(path: Path, table_crs: CRS | None, notes: list[str]) -> Place:
    """`table_crs` is for a table that states no CRS, and is not in degrees."""
    from ..places.reading import read_places

    places = read_places(path, notes, with_fields=False)
    return Place(places.shapes, places.crs_beside(table_crs, notes))


def _on_earth(place: Place, name: str) -> np.ndarray:
    if place.crs is None:
        raise OptionError(f"{name} has no CRS, so it cannot be found in the catalog. Assign it its CRS.")
    try:
        return in_degrees(*place)
    except GDAL_ERRORS as error:
        raise OptionError(f"{name} has no longitude and latitude. Check its coordinates and its CRS.") from error


def _near(
    catalog: Catalog, table: CodeTable, shape: shapely.Geometry
) -> Iterator[tuple[shapely.Geometry, np.ndarray, np.ndarray]]:
    """The shape in each spelling of its longitudes, since footprints keep their raster's, with `Catalog.near` of it."""
    for turn in TURNS:
        copy = shifted(shape, 360 * turn)
        shapely.prepare(copy)
        numbers, centres = catalog.near(copy)
        own = table.holds(numbers)
        yield copy, numbers[own], centres[own]


def _centred_in(catalog: Catalog, table: CodeTable, shape: shapely.Geometry) -> np.ndarray:
    found = [numbers[shapely.contains_xy(copy, *centres.T)] for copy, numbers, centres in _near(catalog, table, shape)]
    return np.unique(np.concatenate(found))


def _nearest_touching(catalog: Catalog, table: CodeTable, shape: shapely.Geometry) -> list[int]:
    """One patch, or none."""
    candidates = [
        (distance, number, copy)
        for copy, numbers, centres in _near(catalog, table, shape)
        for distance, number in zip(shapely.distance(copy, shapely.points(centres)).tolist(), numbers.tolist())
    ]
    for _, number, copy in sorted(candidates, key=lambda candidate: candidate[0]):
        if (patch := catalog.patch(number)) and shapely.intersects(patch[2], copy):
            return [number]
    return []


def patches_within(catalog: Catalog, table: CodeTable, place: Place) -> np.ndarray:
    """The patches whose centres lie in the area."""
    area = shapely.union_all(shapely.make_valid(_on_earth(place, "The area to search in")))
    inside = _centred_in(catalog, table, area)
    if len(inside) == 0:
        raise CatalogError("No patch of the catalog lies in the area to search in. Widen it, or check its CRS.")
    return inside


def from_catalog(catalog: Catalog, table: CodeTable, place: Place) -> list[Example]:
    """For each shape that the catalog covers: the patches whose centres it holds, or else the nearest it touches."""
    examples = []
    for shape in _on_earth(place, "The query"):
        chosen = _centred_in(catalog, table, shape).tolist() or _nearest_touching(catalog, table, shape)
        if stored := stored_examples(catalog, chosen[:: len(chosen) // MOST_STORED + 1]):
            examples.append(Example.mean(stored))
    return examples


def sides_in_catalog(catalog: Catalog, place: Place) -> list[float]:
    """The root of each shape's area, in the pixels of a patch that lies there."""
    sides = []
    for shape in _on_earth(place, "The query")[:MOST_STORED]:
        inner = (shifted(shapely.point_on_surface(shape), 360 * turn) for turn in TURNS if shape.area)
        numbers = [number for point in inner for number in catalog.near(point)[0].tolist()]
        if numbers and (patch := catalog.patch(numbers[0])) and (area := shapely.area(patch[2])) > 0:
            _, _, width, height = patch[1]
            sides.append(math.sqrt(shape.area / area * width * height))
    return sides


class QueryRaster:
    """A raster to take examples from. Their codes are cut to the catalog's `bits`."""

    def __init__(self, raster: Raster, encoder: Encoder, bands: list[int], bits: int) -> None:
        self.profile = raster.profile
        self.name = raster.files[0]
        self._bits = bits
        self._patches_of = cache(partial(PatchEncoder, raster, encoder, bands))

    @staticmethod
    def _starts(offset: int, length: int, extent: int, patch: int, cell: int) -> list[int]:
        """A query keeps the scale of the patches: a small one grows to one, and a large one is cut into several."""
        if length < patch:
            offset = max(min(offset - (patch - length) // 2, extent - patch), 0)
            length = patch
        found = starts(offset // cell * cell, length, patch, cell)
        return found[:: math.ceil(len(found) / PATCHES_A_SIDE)]

    def example(self, window: Window, patch: int) -> Example | None:
        """None if the window holds no data."""
        patches = self._patches_of(patch)
        if min(window.shape) < patch and not patches.has_data(window):
            return None
        columns = self._starts(window.x, window.width, extent=self.profile.width, patch=patch, cell=patches.cell)
        rows = self._starts(window.y, window.height, extent=self.profile.height, patch=patch, cell=patches.cell)
        together = max(window.shape) <= PATCHES_A_SIDE * patch
        groups = [(columns, rows)] if together else [([x], [y]) for y in rows for x in columns]
        batches = filter(None, (patches.encode(*group, lone=True) for group in groups))
        found: list[Example] = []
        for batch in batches:
            signs = batch.codes[:, : self._bits] * 2.0 - 1
            found += map(Example, signs, batch.descriptors, batch.edges)
        return Example.mean(found) if found else None

    def windows(self, place: Place) -> list[Window]:
        """The boxes of the shapes that touch the raster."""
        from ..places.shapes import crs_of, in_pixels, map_transform

        shapes = in_pixels(*place, self.profile, "The query layer")
        shapes = shapely.intersection(shapes, shapely.box(0, 0, self.profile.width, self.profile.height))
        if period := period_of(crs_of(self.profile)):
            west, _, east, _ = shapely.bounds(shapes).T
            # A shape that the raster's two ends share would have the whole globe for its box.
            for index in np.flatnonzero((east - west) * abs(map_transform(self.profile).a) > 0.99 * period):
                shapes[index] = max(shapely.get_parts(shapes[index]), key=lambda part: (part.area, part.length))
        boxes = shapely.bounds(shapes[~shapely.is_empty(shapes)]).round().astype(int).tolist()
        return [Window(x, y, max(right - x, 1), max(bottom - y, 1)) for x, y, right, bottom in boxes]
