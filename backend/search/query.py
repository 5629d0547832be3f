"""Reads a search's options: its examples, its counter-examples, its patch size and its area."""

from __future__ import annotations

import math
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from ...definitions.errors import CatalogError, OptionError
from ...definitions.location import Location
from ...definitions.options import Path as PathLike
from ...definitions.options import SearchOptions
from ..archive.opening import open_raster
from ..features.encoder import Encoder
from ..features.loading import encoder_for
from ..places.footprints import WGS84
from ..raster.grid import Window
from . import queries
from .catalog import Catalog
from .codes import CodeTable, code_table
from .ranking import Example, Ranking, stored_examples
from .scales import size_for
from .settings import model_of


class InRaster(NamedTuple):
    """Parts of a raster that are examples."""

    raster: queries.QueryRaster
    windows: list[Window]


Source = InRaster | queries.Place | int  # of examples: parts of a raster, places in the catalog, or a patch of it


class _Question:
    def __init__(self, catalog: Catalog, options: SearchOptions, files: ExitStack) -> None:
        self._catalog = catalog
        self._options = options
        self._files = files
        if options.model:  # a wrong one is reported even if the query needs none
            model_of(catalog, options)
        self.notes: list[str] = []
        self._raster = self._open(options.query) if options.query else None
        crs = options.crs or (self._raster.profile.crs if self._raster else WGS84)
        self._crs = queries.parse_crs(crs) if crs else None

    @cached_property
    def _encoder(self) -> Encoder:
        """Places that are looked up in the catalog need none."""
        encoder = encoder_for(model_of(self._catalog, self._options), self._options.device, few_patches=True)
        self._files.enter_context(encoder.for_query(self._options.threads))
        return encoder

    def _open(self, path: PathLike) -> queries.QueryRaster:
        location = Location(path)
        raster = self._files.enter_context(open_raster(location, self._options))
        named = self._options.bands or self._catalog.bands_of(location.resolved())
        bands, note = self._encoder.bands_of(raster.profile, named, location.text)
        if note:
            self.notes.append(note)
        return queries.QueryRaster(raster, self._encoder, bands, self._catalog.settings.bits)

    def main(self) -> Source | None:
        options = self._options
        raster = self._raster
        place = None
        if options.features:
            place = queries.layer_place(options.features, self._crs, self.notes)
        elif options.point is not None or options.extent is not None:
            shape = shapely.Point(options.point) if options.extent is None else shapely.box(*options.extent)
            place = queries.Place(np.array([shape]), self._crs)
        if raster is None:
            return place
        if place:
            return InRaster(raster, raster.windows(place))
        whole = raster.profile.window
        window = whole.overlap(whole if options.window is None else Window(*options.window))
        return InRaster(raster, [window] if min(window.shape) else [])

    def further(self, example: PathLike | int) -> Source:
        if isinstance(example, (int, np.integer)):
            return int(example)
        from ..places.reading import is_places

        if not is_places(example):
            raster = self._open(example)
            return InRaster(raster, [raster.profile.window])
        place = queries.layer_place(example, self._crs, self.notes)
        if self._raster and len(windows := self._raster.windows(place)) == len(place.shapes):
            return InRaster(self._raster, windows)
        return place

    def sides(self, source: Source) -> list[float]:
        """The size of each of its parts, in pixels."""
        if isinstance(source, int):
            return [*self._catalog.sizes_of([source])]
        if isinstance(source, InRaster):
            return [math.sqrt(window.width * window.height) for window in source.windows]
        return queries.sides_in_catalog(self._catalog, source)

    def examples(self, source: Source, table: CodeTable) -> list[Example]:
        if isinstance(source, int):
            if stored := stored_examples(self._catalog, [source]):
                return stored
            raise CatalogError(f"The catalog has no patch {source}. Search again, and take a number from the hits.")
        if not isinstance(source, InRaster):
            if stored := queries.from_catalog(self._catalog, table, source):
                return stored
            raise OptionError(
                "The catalog has no patch at the query: it lies on nodata or outside the indexed rasters."
            )
        raster, windows = source
        if not windows:
            raise OptionError(f"The query lies outside {raster.name}. Check its position and its CRS.")
        if examples := [example for window in windows if (example := raster.example(window, table.size))]:
            return examples
        raise OptionError(f"The query lies on nodata in {raster.name}. Choose a place that has imagery.")

    def allowed(self, table: CodeTable) -> np.ndarray | None:
        if self._options.within:
            area = queries.layer_place(self._options.within, self._crs, self.notes)
        elif (extent := self._options.within_extent) is not None:
            area = queries.Place(np.array([shapely.box(*extent)]), self._crs)
        else:
            return None
        return queries.patches_within(self._catalog, table, area)


def ranking_for(catalog: Catalog, options: SearchOptions) -> tuple[Ranking, list[str]]:
    """And notes. The query proper is one example, the mean of its parts. Each further one counts by itself."""
    with ExitStack() as files:
        question = _Question(catalog, options, files)
        main = question.main()
        like, unlike = ([question.further(item) for item in items] for items in (options.like, options.unlike))
        if main is None and len(like) == 1 and not unlike:  # one file alone is the query
            main = like.pop()
        sides = question.sides(like[0] if main is None else main) if len(catalog.settings.sizes) > 1 else []
        table = code_table(catalog, size_for(catalog, sides, options.patch))
        good = [] if main is None else [Example.mean(question.examples(main, table))]
        good += [example for source in like for example in question.examples(source, table)]
        bad = [example for source in unlike for example in question.examples(source, table)]
        return Ranking(catalog, table, like=good, unlike=bad, allowed=question.allowed(table)), question.notes
