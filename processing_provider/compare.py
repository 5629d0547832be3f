"""terrafold:compare"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterBand,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
)

from ..definitions.options import CompareOptions
from .algorithm import Algorithm, Values, decibels
from .parameters import FileParameter, RasterParameter, archive_filter
from .region import add_region, region_arguments, region_outputs
from .settings import tr


class Compare(Algorithm):
    """The backend's `compare`: a source against an archive or another raster."""

    OPTIONS = CompareOptions
    ARCHIVE = "ARCHIVE"
    OTHER = "OTHER"
    RED = "RED"
    NIR = "NIR"
    REPORT = "REPORT"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "compare"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Compare with source")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("quality,report,psnr,ssim,error,ndvi,spectral angle").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Measures an archive, or any raster on the same grid, against its source: PSNR, SSIM, MS-SSIM, "
            "spectral angle, largest error, bias, and NDVI error where red and near-infrared bands are known.\n"
            "The report has these for each band, with plots and crops. The error map holds each pixel's largest "
            "error. Invalid pixels are ignored.\n"
            "Figures inside and outside a region use the one stored in the archive, unless you give another."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the two rasters, a region, the bands of NDVI, the error map and the report."""
        self.add(RasterParameter(self.INPUT, tr("Source raster")), tr("The original."))
        self.add(
            FileParameter(self.ARCHIVE, tr("Archive to compare"), optional=True, fileFilter=archive_filter()),
            tr("A .tfold file. Give this or a raster."),
        )
        self.add(
            RasterParameter(self.OTHER, tr("Raster to compare"), optional=True),
            tr("Any raster with the same size and bands. Give this or an archive."),
        )
        add_region(self, advanced=True)
        for name in ("red", "nir"):
            band = QgsProcessingParameterBand(
                name.upper(), self.label(name), parentLayerParameterName=self.INPUT, optional=True
            )
            self.add_for(name, band, advanced=True)
        error_map = QgsProcessingParameterRasterDestination(self.OUTPUT, self.label("error_map"), optional=True)
        self.add_for("error_map", error_map)
        html = tr("HTML files (*.html)")
        report = QgsProcessingParameterFileDestination(self.REPORT, self.label("report"), html, optional=True)
        self.add_for("report", report)
        self.add_outputs(
            PSNR=tr("PSNR in dB"),
            RMSE=tr("RMS error"),
            MAX_ERROR=tr("Largest error"),
            BIAS=tr("Bias"),
            SSIM=tr("SSIM"),
            MS_SSIM=tr("MS-SSIM"),
            SPECTRAL_ANGLE=tr("Mean spectral angle in degrees"),
            NDVI_RMSE=tr("RMS error of NDVI"),
            MASK_MISMATCHES=tr("Samples valid in one raster only"),
        )

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Gives each metric as an output. Exactly one of ARCHIVE and OTHER must be set."""
        if self.given(parameters, self.ARCHIVE) == self.given(parameters, self.OTHER):
            raise QgsProcessingException(tr("Give either an archive or a raster to compare with the source."))
        arguments = {
            "source": self.rasters[self.INPUT],
            "other": self.rasters.get(self.OTHER) or self.archive(parameters, self.ARCHIVE, context),
            "error_map": self.parameterAsOutputLayer(parameters, self.OUTPUT, context) or None,
            "report": self.parameterAsFileOutput(parameters, self.REPORT, context) or None,
            "red": max(self.parameterAsInt(parameters, self.RED, context), 0) or None,
            "nir": max(self.parameterAsInt(parameters, self.NIR, context), 0) or None,
            **region_arguments(self, parameters, context, required=False),
        }
        result = self.call("compare", arguments, feedback)
        names = ("rmse", "max_error", "bias", "ssim", "ms_ssim", "spectral_angle", "ndvi_rmse", "mask_mismatches")
        return {
            self.OUTPUT: result["error_map"],
            self.REPORT: result["report"],
            "PSNR": decibels(result),
            **{name.upper(): result[name] for name in names},
            **region_outputs(result),
        }
