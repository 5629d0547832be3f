"""terrafold:roiencode"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingParameterVectorDestination

from ..definitions.options import TARGETS
from .algorithm import Values
from .compat import POLYGONS
from .compress import Compress
from .parameters import RasterParameter
from .region import add_region, region_arguments, region_outputs
from .settings import tr
from .styles import after_loading, skip_loading


class RoiEncode(Compress):
    """`Compress` with a region of interest, which it requires."""

    REGION = "REGION"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "roiencode"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Compress with region of interest")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Compresses a raster and keeps part of it at a higher quality.\n"
            "Give the region as features, a mask raster or an extent, or let a model predict it. "
            "Ask for one thing inside it: a gain, a PSNR, a largest error, or lossless. With none, the gain is 6 dB, "
            "or up to 4 dB for a predicted region.\n"
            "A ratio or bits per sample applies to the whole archive, so the background gets worse. "
            "A PSNR or a largest error applies to the background.\n"
            "The region is stored in the archive, and 'Decompress archive' can return it as a layer."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares what `Compress` does, with the region, its quality, and a layer of it to write."""
        self.add(RasterParameter(self.INPUT, tr("Raster")), tr("Any raster layer or file. It is never changed."))
        add_region(self)
        self.add_options("roi_model", "roi_gain", "roi_psnr", "roi_max_error", "roi_lossless", *TARGETS)
        self.add_destination()
        self.add_for(
            "region_output",
            QgsProcessingParameterVectorDestination(
                self.REGION, tr("Region of interest"), POLYGONS, optional=True, createByDefault=True
            ),
        )

    def arguments(self, parameters: Values, context: Any) -> Values:
        """Those of `Compress`, with the region and the file to write it to."""
        return {
            **super().arguments(parameters, context),
            **region_arguments(self, parameters, context, required=True),
            "region_output": self.parameterAsOutputLayer(parameters, self.REGION, context) or None,
        }

    def outputs(self, result: Values) -> Values:
        """Those of `Compress`, with the region's layer and the errors inside and outside it."""
        return {**super().outputs(result), **region_outputs(result), self.REGION: result["region_output"]}

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Writes the archive, and has the region loaded half transparent if that was written."""
        arguments = self.arguments(parameters, context)
        result = self.compress(arguments, feedback)
        if arguments["region_output"] and not result["region_output"]:
            skip_loading(context, arguments["region_output"])
        after_loading(context, result["region_output"], lambda layer: layer.setOpacity(0.5))
        return self.outputs(result)
