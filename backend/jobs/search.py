"""Answer a query from a catalog."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from ...definitions.errors import CatalogError, OptionError, RasterError
from ...definitions.options import Path as PathLike
from ...definitions.options import SearchOptions
from ..archive.opening import open_raster
from ..nn.device import torch_threads
from ..output import checked_geopackage, checked_output, staged, styled, writing
from ..parallel import Progress
from ..raster.bands import choose_bands
from ..raster.footprints import WGS84
from ..raster.geotiff import geotiff_writer
from ..raster.grid import Window
from ..raster.names import file_behind, is_gdal_name
from ..raster.places import is_places
from ..raster.shapes import write_layer
from ..results import Hit, SearchResult
from ..search import queries
from ..search.catalog import Catalog, open_catalog
from ..search.ranking import Example, best_hits, stored_examples
from ..search.settings import encoder_of
from ..search.style import HITS_STYLE

REMOTE_PREFIXES = ("/vsis3", "/vsigs", "/vsiaz", "/vsiadls", "/vsioss", "/vsiswift", "/vsicurl")


class _Query:
    def __init__(self, catalog: Catalog, options: SearchOptions, files: ExitStack) -> None:
        self._catalog, self._options, self._files = catalog, options, files
        self._encoder = encoder_of(catalog, options)
        self.notes: list[str] = []
        self._raster = self._open(options.query) if options.query else None
        crs = options.crs or (self._raster.profile.crs if self._raster else WGS84)
        self._crs = queries.parse_crs(crs) if crs else None

    def _open(self, path: PathLike) -> queries.QueryRaster:
        raster, config = self._files.enter_context(open_raster(path, self._options)), self._encoder.config
        named = self._options.bands or self._catalog.bands_of(
            Path(path) if is_gdal_name(path) else Path(path).resolve()
        )
        bands, note = choose_bands(raster.profile, config.bands, config.rgb, named, os.fspath(path))
        if note and note not in self.notes:
            self.notes.append(note)
        return queries.QueryRaster(
            raster, self._encoder, bands, self._catalog.settings.patch, self._catalog.settings.bits
        )

    @staticmethod
    def _in_raster(raster: queries.QueryRaster, windows: list[Window]) -> list[Example]:
        if not windows:
            raise OptionError(f"The query lies outside {raster.name}. Check its position and its CRS.")
        if examples := [example for example in map(raster.example, windows) if example]:
            return examples
        raise OptionError(f"The query lies on nodata in {raster.name}. Choose a place that has imagery.")

    def _in_catalog(self, place: queries.Place) -> list[Example]:
        if examples := queries.from_catalog(self._catalog, place):
            return examples
        raise OptionError("The catalog has no patch at the query: it lies on nodata or outside the indexed rasters.")

    def main(self) -> list[Example]:
        options, raster, place = self._options, self._raster, None
        if options.features:
            place = queries.layer_place(options.features, self._crs, self.notes)
        elif options.point is not None or options.extent is not None:
            shape = shapely.Point(options.point) if options.extent is None else shapely.box(*options.extent)
            place = np.array([shape]), self._crs
        if raster is None:
            return self._in_catalog(place) if place else []
        if place:
            return self._in_raster(raster, raster.windows(place))
        window = raster.profile.window.overlap(
            raster.profile.window if options.window is None else Window(*options.window)
        )
        return self._in_raster(raster, [window] if min(window.shape) else [])

    def further(self, example: PathLike | int) -> list[Example]:
        if isinstance(example, (int, np.integer)):
            if stored := stored_examples(self._catalog, [int(example)]):
                return stored
            raise CatalogError(f"The catalog has no patch {example}. Search again, and take a number from the hits.")
        if not is_places(example):
            raster = self._open(example)
            return self._in_raster(raster, [raster.profile.window])
        place = queries.layer_place(example, self._crs, self.notes)
        if self._raster and len(windows := self._raster.windows(place)) == len(place[0]):
            return self._in_raster(self._raster, windows)
        return self._in_catalog(place)

    def allowed(self) -> np.ndarray | None:
        if self._options.within:
            return queries.patches_within(
                self._catalog, queries.layer_place(self._options.within, self._crs, self.notes)
            )
        if (extent := self._options.within_extent) is not None:
            return queries.patches_within(self._catalog, (np.array([shapely.box(*extent)]), self._crs))
        return None


def _write_hits(target: Path, hits: list[Hit], inputs: list[str]) -> None:
    fields: dict[str, np.ndarray] = {
        "rank": np.array([hit.rank for hit in hits], np.int32),
        "distance": np.array([hit.distance for hit in hits], np.float64),
        "source": np.array([hit.source for hit in hits], object),
        **dict(zip(Window._fields, np.array([hit.window for hit in hits], np.int32).reshape(-1, 4).T.copy())),
        "patch": np.array([hit.patch for hit in hits], np.int64),
    }
    shapes = shapely.from_wkt(np.array([hit.footprint for hit in hits], object))
    with styled(target, HITS_STYLE, inputs), staged(target, named=True) as path:
        write_layer(path, target, "hits", shapes, fields, WGS84)


def _with_chip(hit: Hit, folder: Path, inputs: list[str], options: SearchOptions) -> Hit:
    window = Window(*hit.window)
    target = checked_output(folder / f"{hit.rank:03}_{Path(hit.source).stem}_{window.x}_{window.y}.tif", inputs)
    with open_raster(hit.source, replace(options, dataset=None)) as raster:
        if window.overlap(raster.profile.window) != window:
            raise RasterError(f"{hit.source} has changed since it was indexed. Index it again.")
        with geotiff_writer(target, raster.profile.cropped(window, 0)) as write:
            write(window._replace(x=0, y=0), raster.read_block(window))
    return replace(hit, chip=str(target))


def _is_gone(source: str) -> bool:
    """Of a remote source, that is not known."""
    return file_behind(source) is None and "://" not in source and not source.startswith(REMOTE_PREFIXES)


def search(catalog_path: PathLike, options: SearchOptions, progress: Progress) -> SearchResult:
    named = (catalog_path, options.query, options.features, options.within, *options.like, *options.unlike)
    inputs = [os.fspath(path) for path in named if isinstance(path, (str, os.PathLike))]
    target = checked_geopackage(options.output, inputs) if options.output else None
    progress(0, "Searching")
    with open_catalog(Path(catalog_path).resolve()) as catalog, ExitStack() as files, torch_threads(1):
        query = _Query(catalog, options, files)
        like = query.main() + [example for item in options.like for example in query.further(item)]
        unlike = [example for item in options.unlike for example in query.further(item)]
        hits, notes = best_hits(catalog, like, unlike, query.allowed(), options.k, options.codes_only), query.notes
    notes = list(dict.fromkeys(notes))
    moved = [source for source in dict.fromkeys(hit.source for hit in hits) if _is_gone(source)]
    gone = "has been moved or deleted since it was indexed" + (", so it gives no chips" if options.chips else "")
    notes += [f"{source} {gone}. Put it back, or index its folder again." for source in moved]
    if options.chips:
        with writing(folder := Path(options.chips)):
            folder.mkdir(parents=True, exist_ok=True)
        inputs += [hit.source for hit in hits]
        for number, hit in enumerate(hits):
            progress(number / len(hits), "Decoding chips")
            hits[number] = hit if hit.source in moved else _with_chip(hit, folder, inputs, options)
    if target:
        _write_hits(target, hits, inputs)
    return SearchResult(hits, os.fspath(options.output) if options.output else None, notes)
