"""Writes a similarity map as a GeoPackage or a GeoTIFF, and its matching areas as polygons."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio import features
from rasterio.enums import Resampling
from rasterio.transform import Affine

from ...definitions.errors import CatalogError, OutputError
from ..output import staged, styled
from ..parallel import Progress
from ..places.shapes import write_layer
from ..raster.datasets import GDAL_ERRORS, gdal_settings
from .areas import Areas, areas_above
from .cells import SimilarityGrid, SimilarityMap
from .ranking import Ranking
from .style import AREAS_STYLE, raster_style, vector_style

MOST_CELLS = 500_000  # in a GeoPackage; QGIS draws more too slowly
MOST_PIXELS = 1 << 26
PIXELS_A_CELL = 8  # a side. Cells lie askew in longitude and latitude, and this keeps their edges.
SAMPLE = 1000


def _best_cells(sources: Iterable[SimilarityGrid]) -> tuple[list[SimilarityGrid], float | None]:
    """At most MOST_CELLS; and if there were more, the similarity below which they are left out."""
    kept: list[SimilarityGrid] = []
    count = 0
    least = None

    def thinned() -> tuple[list[SimilarityGrid], float]:
        floor = float(np.partition(np.concatenate([cells.values for cells in kept]), -MOST_CELLS)[-MOST_CELLS])
        return [cells.only(cells.values >= floor) for cells in kept], floor

    for cells in sources:
        kept.append(cells if least is None else cells.only(cells.values >= least))
        count += len(kept[-1].values)
        if count > 2 * MOST_CELLS:
            kept, least = thinned()
            count = MOST_CELLS
    return thinned() if count > MOST_CELLS else (kept, least)


def _grid(sources: Iterable[SimilarityGrid]) -> tuple[Affine, tuple[int, int], float]:
    """One that holds all cells, its shape, and how many of its pixels the finest source's cells have a side."""
    low = np.full(2, np.inf)
    high = np.full(2, -np.inf)
    finest = np.full(2, np.inf)
    for cells in sources:
        low, high = np.minimum(low, cells.corners.min((0, 1))), np.maximum(high, cells.corners.max((0, 1)))
        finest = np.minimum(finest, np.percentile(np.ptp(cells.corners, axis=1), 75, axis=0))
    pixels = PIXELS_A_CELL / max(math.sqrt(((high - low) / finest * PIXELS_A_CELL).prod() / MOST_PIXELS), 1)
    width, height = np.ceil((high - low) / finest * pixels - 1e-6).astype(int).clip(1).tolist()
    step = (high - low) / (width, height)
    return Affine(step[0], 0, low[0], 0, -step[1], high[1]), (height, width), pixels


def _burn(image: np.ndarray, grid: Affine, cells: SimilarityGrid) -> None:
    """Where sources overlap, the most similar counts. So does the best of the cells in one pixel."""
    cells = cells.only(np.argsort(cells.values))
    corners = np.stack(~grid * tuple(cells.corners.transpose(2, 0, 1)), 2)
    last = np.array(image.shape[::-1]) - 1
    small = np.ptp(corners, axis=1).min(1) < 2
    x, y = corners[small].mean(1).astype(int).clip(0, last).T
    np.fmax.at(image, (y, x), cells.values[small])
    if not small.all():
        first = np.floor(corners.min((0, 1))).astype(int).clip(0, last)
        end = np.floor(corners.max((0, 1))).astype(int).clip(0, last) + 1
        rings = (corners[:, [0, 1, 2, 3, 0]] - first).tolist()
        shapes = (({"type": "Polygon", "coordinates": [ring]}, value) for ring, value in zip(rings, cells.values))
        part = image[first[1] : end[1], first[0] : end[0]]
        np.fmax(part, features.rasterize(shapes, part.shape, fill=np.nan, dtype="float32"), out=part)


def _write_geotiff(path: str, target: Path, image: np.ndarray, grid: Affine, crs: str) -> None:
    options = {"tiled": True, "compress": "deflate", "nodata": np.nan, "transform": grid, "crs": crs or None}
    try:
        with (
            gdal_settings(),
            rasterio.open(path, "w", "GTiff", *image.shape[::-1], 1, dtype="float32", **options) as out,
        ):
            out.write(image, 1)
            out.set_band_description(1, "similarity")
            if factors := [2**level for level in range(1, (max(image.shape) // 1024).bit_length())]:
                out.build_overviews(factors, Resampling.average)
    except GDAL_ERRORS as error:
        raise OutputError(f"Cannot write {target}: {error}. Free some space or choose another disk.") from error


class MapWriter:
    """Colours run from the similarity of an ordinary patch to that of the best."""

    def __init__(self, ranking: Ranking, best: float, threshold: float | None, areas: bool, progress: Progress) -> None:
        """If `areas` will be asked for, they are collected while the map is made."""
        self._wants_areas = areas
        self._ranking = ranking
        self._map = SimilarityMap(ranking)
        self._progress = progress
        sample = ranking.sample(SAMPLE)
        self._low = float(np.median(ranking.similarity(sample)).clip(0, 0.98)) if len(sample) else 0.0
        self._high = min(max(best, self._low + 0.02), 1.0)
        share = 1 / 3 if ranking.has_marks else 1 / 2  # a classifier scores its own examples far above their like
        self.threshold = round(self._low + share * (self._high - self._low), 2) if threshold is None else threshold
        self._areas: list[Areas] | None = None
        self.notes: list[str] = []

    def _cells(self, start: float = 0, end: float = 1) -> Iterable[SimilarityGrid]:
        areas = []
        is_empty = True
        for cells in self._map.cells(lambda done: self._progress(start + (end - start) * done, "Mapping")):
            if self._wants_areas and self._areas is None:
                areas.append(areas_above(cells, self.threshold))
            is_empty = False
            yield cells
        if is_empty:
            raise CatalogError("No patch of the catalog has a place on Earth, so there is no map. Use the hits.")
        if self._areas is None:
            self._areas = areas
            if count := len(self._map.unplaced):
                self.notes.append(f"{count:,} file(s) have no georeferencing, and are not on the map.")

    def _names(self, sources: np.ndarray) -> np.ndarray:
        entries = self._ranking.catalog.entries(np.unique(sources).tolist())
        names = {number: entry.location.text for number, entry in entries.items()}
        return np.array([names[source] for source in sources.tolist()], object)

    def _as_layer(self, path: str, target: Path) -> None:
        kept, least = _best_cells(self._cells())
        if least is not None:
            self.notes.append(f"The map has only its best {MOST_CELLS:,} cells, from {least:.2f} up. A .tif has all.")
        values = np.concatenate([cells.values for cells in kept])
        order = np.argsort(values, kind="stable")  # the most similar is drawn last
        sources = np.concatenate([np.full(len(cells.values), cells.source) for cells in kept])[order]
        shapes = shapely.polygons(np.concatenate([cells.corners for cells in kept])[order])
        fields = {"similarity": values[order].astype(np.float64), "source": self._names(sources)}
        write_layer(path, target, name="similarity", shapes=shapes, fields=fields, crs=self._map.crs)

    def _as_raster(self, path: str, target: Path) -> None:
        grid, shape, pixels = _grid(self._cells(0, 0.4))
        if pixels < 1:
            self.notes.append(
                f"The catalog spans so much that a pixel of the map is {1 / pixels:.1f} cells wide. "
                "For every cell, write a .gpkg or give an area to search in."
            )
        image = np.full(shape, np.nan, np.float32)
        for cells in self._cells(0.4, 1):
            _burn(image, grid, cells)
        _write_geotiff(path, target, image=image, grid=grid, crs=self._map.crs)

    def write_map(self, target: Path, inputs: list[str], outputs: ExitStack) -> None:
        """The file appears when `outputs` closes."""
        is_layer = target.suffix.lower() == ".gpkg"
        style = (vector_style if is_layer else raster_style)(self._low, self._high)
        write: Callable[[str, Path], None] = self._as_layer if is_layer else self._as_raster
        outputs.enter_context(styled(target, style, inputs))
        write(outputs.enter_context(staged(target, named=True)), target)

    def write_areas(self, target: Path, inputs: list[str], outputs: ExitStack) -> int:
        """The best first. Returns their number."""
        if self._areas is None:
            for _ in self._cells():
                pass
        shapes, sources, best, mean = map(np.concatenate, zip(*self._areas or ()))
        order = np.argsort(-best, kind="stable")
        fields = {"similarity": best[order], "mean": mean[order], "source": self._names(sources[order])}
        outputs.enter_context(styled(target, AREAS_STYLE, inputs))
        path = outputs.enter_context(staged(target, named=True))
        write_layer(path, target, name="areas", shapes=shapes[order], fields=fields, crs=self._map.crs)
        return len(shapes)
