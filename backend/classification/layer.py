"""Writes the classes of a raster's patches as a styled GeoPackage or GeoTIFF."""

from __future__ import annotations

import colorsys
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
import shapely

from ..output import staged, styled
from ..places.footprints import WGS84, footprints
from ..places.shapes import map_transform, moved, write_layer
from ..raster.block import Block
from ..raster.geotiff import geotiff_writer
from ..raster.grid import Window
from ..raster.profile import Band, Profile

# The colours that a reader of maps expects, for the first class whose name has one of these words.
USUAL_COLOURS = {
    "water|lake|sea|ocean": "#2c7fb8",
    "river": "#74c4e8",
    "forest|wood|tree": "#1b6b35",
    "urban|built|develop|resid|building": "#d7301f",
    "crop|agri|farm|field": "#e8c547",
    "grass|herb|pasture|meadow": "#a6d96a",
    "shrub|scrub": "#8c8a3c",
    "bare|soil|sand|sediment": "#c9a17a",
    "road|highway|pave": "#636363",
    "snow|cloud|\\bice": "#f0f0f0",
}


def _colours(classes: list[str]) -> list[str]:
    colours = []
    left = dict(USUAL_COLOURS)
    for number, name in enumerate(classes):
        words = next((words for words in left if re.search(words, name.casefold())), "")
        rgb = colorsys.hsv_to_rgb((0.78 + 0.382 * number) % 1, 0.45 + 0.2 * (number % 3), 0.9 - 0.2 * (number % 2))
        colours.append(left.pop(words, "#" + bytes(round(255 * part) for part in rgb).hex()))
    return colours


def _vector_style(classes: list[str]) -> str:
    categories = (
        f'<category value="{n + 1}" label="{escape(c)}" symbol="{n}" render="true"/>' for n, c in enumerate(classes)
    )
    symbols = (
        f'<symbol type="fill" name="{n}" alpha="1"><layer class="SimpleFill" enabled="1">'
        f'<prop k="color" v="{colour}"/><prop k="outline_style" v="no"/></layer></symbol>'
        for n, colour in enumerate(_colours(classes))
    )
    return (
        '<qgis version="3.22.0" styleCategories="Symbology"><renderer-v2 type="categorizedSymbol" attr="class_id">'
        f"<categories>{''.join(categories)}</categories><symbols>{''.join(symbols)}</symbols></renderer-v2>"
        "<layerOpacity>0.7</layerOpacity></qgis>\n"
    )


def _raster_style(classes: list[str]) -> str:
    entries = (
        f'<paletteEntry value="{n}" label="{escape(name)}" color="{colour}" alpha="255"/>'
        for n, (name, colour) in enumerate(zip(classes, _colours(classes)), 1)
    )
    return (
        '<qgis version="3.22.0" styleCategories="Symbology"><pipe>'
        '<rasterrenderer type="paletted" band="1" opacity="0.7">'
        f"<colorPalette>{''.join(entries)}</colorPalette></rasterrenderer></pipe></qgis>\n"
    )


@dataclass(frozen=True)
class LandCover:
    """The class of each patch of a raster. `patch` is pixels a side."""

    profile: Profile  # of the raster
    patch: int
    classes: list[str]
    labels: np.ndarray  # (rows, columns) of patches: 0 for nodata, and 1 for the first class
    confidence: np.ndarray  # 0 to 1

    @contextmanager
    def as_raster(self, target: Path, inputs: list[str]) -> Iterator[None]:
        """Write a GeoTIFF with a pixel for each patch. Nothing appears until the block ends without error."""
        kind = "uint8" if len(self.classes) < 256 else "uint16"
        window = Window(0, 0, *self.labels.shape[::-1])
        bands = [Band("class", nodata="0", categories=["", *self.classes]), Band("confidence", nodata="0", unit="%")]
        profile = self.profile.placed_alike(kind, bands).zoomed(window, self.patch)
        planes = np.stack([self.labels, np.rint(100 * self.confidence).clip(self.labels > 0, 100)]).astype(kind)
        with styled(target, _raster_style(self.classes), inputs), geotiff_writer(target, profile) as write:
            write(window, Block(planes, np.empty((0, *window.shape), bool)))
            yield

    @contextmanager
    def as_vector(self, target: Path, inputs: list[str]) -> Iterator[None]:
        """Write a GeoPackage with a square for each patch. Nothing appears until the block ends without error."""
        profile = self.profile
        rows, columns = np.nonzero(self.labels)
        x = columns * self.patch
        y = rows * self.patch
        labels = self.labels[rows, columns].astype(np.int32)
        right, bottom = np.minimum(x + self.patch, profile.width), np.minimum(y + self.patch, profile.height)
        shapes = moved(shapely.box(x, y, right, bottom), map_transform(profile))
        crs = profile.crs
        if not profile.transform and len(profile.gcps) >= 3 and profile.gcp_crs:
            shapes = footprints(profile, np.column_stack([x, y, right - x, bottom - y]))
            crs = WGS84
        fields = {
            "class": np.array(["", *self.classes], object)[labels],
            "class_id": labels,
            "confidence": self.confidence[rows, columns].astype(np.float64).round(3),
            "x": x.astype(np.int32),
            "y": y.astype(np.int32),
        }
        with styled(target, _vector_style(self.classes), inputs), staged(target, named=True) as path:
            write_layer(path, target, name="classes", shapes=shapes, fields=fields, crs=crs)
            yield
