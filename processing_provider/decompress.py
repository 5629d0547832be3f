"""terrafold:decompress"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingException,
    QgsProcessingParameterExtent,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterVectorDestination,
)

from ..definitions.location import Location
from ..definitions.options import DecompressOptions
from .algorithm import Algorithm, Values
from .compat import POLYGONS
from .header import read_header, transform_of
from .settings import tr
from .styles import after_loading, apply_style, skip_loading


def pixel_window(profile: Values, box: Any) -> list[int]:
    """The pixels of a header's profile that a rectangle in its CRS touches, as x, y, width and height."""
    inverse = gdal.InvGeoTransform(transform_of(profile))
    corners = [(x, y) for x in (box.xMinimum(), box.xMaximum()) for y in (box.yMinimum(), box.yMaximum())]
    columns, rows = zip(*(gdal.ApplyGeoTransform(inverse, *corner) for corner in corners))
    slack = 1e-6  # of a pixel, so that rounding at an edge does not take in the next one
    x = max(math.floor(min(columns) + slack), 0)
    y = max(math.floor(min(rows) + slack), 0)
    right = min(math.ceil(max(columns) - slack), profile["width"])
    bottom = min(math.ceil(max(rows) - slack), profile["height"])
    if right <= x or bottom <= y:
        raise QgsProcessingException(tr("The extent misses the archive's raster. Check its position and its CRS."))
    return [x, y, right - x, bottom - y]


class Decompress(Algorithm):
    """The backend's `decompress`, to one raster file."""

    OPTIONS = DecompressOptions
    EXTENT = "EXTENT"
    REGION = "REGION"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "decompress"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Decompress archive")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("tfold,decode,extract,restore,geotiff").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Writes a .tfold archive as a tiled GeoTIFF.\n"
            "With an extent or an overview level, only what is needed is read and decoded.\n"
            "With 'Original', the output is the source's own file. 'Restore original' does that for any format.\n"
            "A damaged archive is refused. Salvage decodes its whole tiles and masks the others.\n"
            "Enhancement sharpens a lossy picture with texture that it invents. It is for viewing, not for "
            "measurement, and never changes lossless or bounded pixels."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the archive, the part of it to decode, enhancement, and the files to write."""
        self.add_archive_input()
        self.add(
            QgsProcessingParameterExtent(self.EXTENT, tr("Extent"), optional=True),
            tr("Decode only the pixels that this rectangle touches."),
        )
        self.add_options("level")
        self.add_options("dataset", "salvage", "original", advanced=True)
        self.add_options("enhance")
        self.add_options("enhancer", advanced=True)
        self.add(QgsProcessingParameterRasterDestination(self.OUTPUT, tr("Decompressed")), tr("A GeoTIFF."))
        self.add_for(
            "region_output",
            QgsProcessingParameterVectorDestination(
                self.REGION, tr("Region of interest"), POLYGONS, optional=True, createByDefault=False
            ),
        )
        self.add_outputs(
            BYTES=tr("Size in bytes"),
            WIDTH=tr("Width in pixels"),
            HEIGHT=tr("Height in pixels"),
            BANDS=tr("Number of bands"),
            DAMAGED_TILES=tr("Number of damaged tiles"),
        )

    def _window(self, path: str, parameters: Values, context: Any) -> list[int] | None:
        if not self.given(parameters, self.EXTENT):
            return None
        try:
            profile = read_header(path)["profile"]
        except ValueError as error:
            raise QgsProcessingException(str(error)) from None
        crs = QgsCoordinateReferenceSystem.fromWkt(profile.get("crs", ""))
        return pixel_window(profile, self.parameterAsExtent(parameters, self.EXTENT, context, crs))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Writes the raster, and has it loaded with the style that the archive holds."""
        source = self.archive(parameters, self.INPUT, context)
        options = self.option_values(parameters, context)
        if options.get("original"):
            source = Location(source).whole.text
        if options.get("dataset"):
            source = Location(source).with_dataset(options["dataset"]).text
        region = self.parameterAsOutputLayer(parameters, self.REGION, context) or None
        arguments = {
            "source": source,
            "output": self.parameterAsOutputLayer(parameters, self.OUTPUT, context),
            "window": self._window(source, parameters, context),
            "region_output": region,
            **options,
        }
        result = self.call("decompress", arguments, feedback)
        style = ""
        with suppress(ValueError):  # a damaged header, which the backend has salvaged
            style = read_header(source).get("style", "")

        def finish(layer: Any) -> None:
            apply_style(layer, style)
            if result["enhanced"]:
                layer.setName(tr("{0} (enhanced)").format(layer.name()))

        after_loading(context, result["output"], finish)
        if region and not result["region_output"]:
            skip_loading(context, region)
        return {
            self.OUTPUT: result["output"],
            self.REGION: result["region_output"],
            **{name.upper(): result[name] for name in ("bytes", "width", "height", "bands")},
            "DAMAGED_TILES": len(result["damaged"]),
        }
