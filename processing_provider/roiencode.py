"""terrafold:roiencode"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorDestination,
)

from .algorithm import RasterParameter, Values
from .compat import POLYGONS
from .compress import Compress
from .region import ROI_MODEL, add_region, region_arguments, region_outputs
from .settings import tr
from .styles import after_loading, skip_loading


class RoiEncode(Compress):
    ROI_GAIN, ROI_PSNR, ROI_MAX_ERROR, ROI_LOSSLESS = "ROI_GAIN", "ROI_PSNR", "ROI_MAX_ERROR", "ROI_LOSSLESS"
    REGION = "REGION"

    def name(self) -> str:
        return "roiencode"

    def displayName(self) -> str:
        return tr("Compress with region of interest")

    def shortHelpString(self) -> str:
        return tr(
            "Compresses a raster and keeps part of it at a higher quality.\n"
            "Give the region as features, a mask raster or an extent, or let a model predict it. "
            "Ask for one thing inside it: a gain, a PSNR, a largest error, or lossless. With none, the gain is 6 dB, "
            "or up to 4 dB for a predicted region.\n"
            "A ratio or bits per sample applies to the whole archive, so the background pays for the region. "
            "A PSNR or a largest error applies to the background.\n"
            "The region is stored in the archive, and 'Decompress archive' can return it as a layer."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(RasterParameter(self.INPUT, tr("Raster")), tr("Any raster layer or file. It is never changed."))
        add_region(self)
        self.add_model(
            tr("Region: predicted by a model"), tr("A saliency model from 'Train a model'."), ROI_MODEL, advanced=False
        )
        self.add_number(
            self.ROI_GAIN,
            tr("In the region: gain in dB (6 if nothing is set)"),
            tr("How much higher the region's PSNR is than with plain compression to the same target."),
        )
        self.add_number(self.ROI_PSNR, tr("In the region: PSNR in dB"), tr("The least PSNR over the region."))
        self.add(
            QgsProcessingParameterString(self.ROI_MAX_ERROR, tr("In the region: largest error"), optional=True),
            tr("In stored units. One value, or one for each band, separated by commas."),
        )
        self.add(
            QgsProcessingParameterBoolean(self.ROI_LOSSLESS, tr("In the region: lossless"), False),
            tr("Every pixel that the region touches is kept exactly."),
        )
        self.add_targets()
        self.add_destination()
        self.add(
            QgsProcessingParameterVectorDestination(self.REGION, tr("Region of interest"), POLYGONS, None, True, True),
            tr("The region as the archive holds it, as a GeoPackage. It shows what a model has predicted."),
        )

    def arguments(self, parameters: Values, context: Any) -> Values:
        return {
            **super().arguments(parameters, context),
            **region_arguments(self, parameters, context, required=True),
            "roi_gain": self.number(parameters, self.ROI_GAIN, context),
            "roi_psnr": self.number(parameters, self.ROI_PSNR, context),
            "roi_max_error": self.numbers(parameters, self.ROI_MAX_ERROR, context),
            "roi_lossless": self.parameterAsBoolean(parameters, self.ROI_LOSSLESS, context),
            "region_output": self.parameterAsOutputLayer(parameters, self.REGION, context) or None,
        }

    def outputs(self, result: Values) -> Values:
        return {**super().outputs(result), **region_outputs(result), self.REGION: result["region_output"]}

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        arguments = self.arguments(parameters, context)
        result = self.call("compress", arguments, feedback)
        if arguments["region_output"] and not result["region_output"]:
            skip_loading(context, arguments["region_output"])
        after_loading(context, result["region_output"], lambda layer: layer.setOpacity(0.5))
        return self.outputs(result)
