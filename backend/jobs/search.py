"""Answer a query from a catalog."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from ...definitions.errors import OutputError, RasterError
from ...definitions.location import Location
from ...definitions.options import Path as PathLike
from ...definitions.options import SearchOptions
from ..archive.opening import open_raster
from ..output import checked_geopackage, checked_output, staged, styled, writing
from ..parallel import Progress
from ..places.footprints import WGS84
from ..raster.geotiff import geotiff_writer
from ..raster.grid import Window
from ..search.catalog import open_catalog
from ..search.hit import Hit
from ..search.query import ranking_for
from ..search.ranking import Ranking, best_hits
from ..search.style import HITS_STYLE
from .search_result import SearchResult


def _write_hits(target: Path, hits: list[Hit], inputs: list[str]) -> None:
    from ..places.shapes import write_layer

    fields: dict[str, np.ndarray] = {
        "rank": np.array([hit.rank for hit in hits], np.int32),
        "distance": np.array([hit.distance for hit in hits], np.float64),
        "source": np.array([hit.source for hit in hits], object),
        **dict(zip(Window._fields, np.array([hit.window for hit in hits], np.int32).reshape(-1, 4).T.copy())),
        "patch": np.array([hit.patch for hit in hits], np.int64),
    }
    shapes = shapely.from_wkt(np.array([hit.footprint for hit in hits], object))
    with styled(target, HITS_STYLE, inputs), staged(target, named=True) as path:
        write_layer(path, target, name="hits", shapes=shapes, fields=fields, crs=WGS84)


def _with_chip(hit: Hit, folder: Path, inputs: list[str], options: SearchOptions) -> Hit:
    window = Window(*hit.window)
    target = checked_output(folder / f"{hit.rank:03}_{Location(hit.source).stem}_{window.x}_{window.y}.tif", inputs)
    with open_raster(hit.source, replace(options, dataset=None)) as raster:
        if window.overlap(raster.profile.window) != window:
            raise RasterError(f"{hit.source} has changed since it was indexed. Index it again.")
        with geotiff_writer(target, raster.profile.cropped(window, 0)) as write:
            write(window._replace(x=0, y=0), raster.read_block(window))
    return replace(hit, chip=str(target))


def _map_targets(options: SearchOptions, inputs: list[str]) -> tuple[Path | None, Path | None]:
    """The map and the polygons. A threshold without a name for the polygons puts them beside the map."""
    polygons = options.polygons
    if options.map and Path(options.map).suffix.lower() not in (".gpkg", ".tif", ".tiff"):
        raise OutputError(f"{options.map} is to be a GeoPackage or a GeoTIFF. End its name in .gpkg or .tif.")
    if options.map and not polygons and options.threshold is not None:
        polygons = Path(options.map).with_name(f"{Path(options.map).stem}_areas.gpkg")
    names = [Path(os.path.realpath(path)).with_suffix("") for path in (options.output, options.map, polygons) if path]
    if len(set(names)) < len(names):
        raise OutputError("Two outputs would share one name or one .qml style. Give them different names.")
    return (
        checked_output(options.map, inputs) if options.map else None,
        checked_geopackage(polygons, inputs) if polygons else None,
    )


def _with_map(
    result: SearchResult, ranking: Ranking, options: SearchOptions, inputs: list[str], progress: Progress
) -> SearchResult:
    from ..search.map_files import MapWriter

    inputs = [*inputs, *(str(entry.location.file or entry.location) for entry in ranking.catalog.entries().values())]
    target, polygons = _map_targets(options, inputs)
    # The best hit is mostly the query itself.
    best = 1 - result.hits[min(1, len(result.hits) - 1)].distance if result.hits else 1.0
    writer = MapWriter(ranking, best, options.threshold, areas=polygons is not None, progress=progress)
    with ExitStack() as outputs:
        if target:
            writer.write_map(target, inputs, outputs)
        areas = writer.write_areas(polygons, inputs, outputs) if polygons else None
    notes = [*result.notes, *writer.notes]
    written = {"map": target and str(target), "polygons": polygons and str(polygons)}
    return replace(result, notes=notes, threshold=writer.threshold, areas=areas, **written)  # type: ignore[arg-type]


def search(catalog_path: PathLike, options: SearchOptions, progress: Progress) -> SearchResult:
    """Rank the catalog's patches, and write the map, the polygons, the chips and the hits that are asked for."""
    named = (catalog_path, options.query, options.features, options.within, *options.like, *options.unlike)
    inputs = [os.fspath(path) for path in named if isinstance(path, (str, os.PathLike))]
    target = checked_geopackage(options.output, inputs) if options.output else None
    wants_map = any(_map_targets(options, inputs))
    progress(0, "Searching")
    with open_catalog(Path(catalog_path).resolve()) as catalog:
        ranking, notes = ranking_for(catalog, options)
        hits = best_hits(ranking, options.k, options.codes_only)
        result = SearchResult(hits, os.fspath(options.output) if options.output else None, notes, ranking.table.size)
        if wants_map:
            result = _with_map(result, ranking, options, inputs=inputs, progress=progress)
    notes = list(dict.fromkeys(result.notes))
    moved = [source for source in dict.fromkeys(hit.source for hit in hits) if Location(source).is_gone]
    gone = "has been moved or deleted since it was indexed" + (", so it gives no chips" if options.chips else "")
    notes += [f"{source} {gone}. Put it back, or index its folder again." for source in moved]
    if options.chips:
        folder = Path(options.chips)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        inputs += [hit.source for hit in hits]
        for number, hit in enumerate(hits):
            progress(number / len(hits), "Decoding chips")
            hits[number] = hit if hit.source in moved else _with_chip(hit, folder, inputs, options)
    if target:
        _write_hits(target, hits, inputs)
    return replace(result, hits=hits, notes=notes)
