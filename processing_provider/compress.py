"""terrafold:compress"""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsProcessingOutputBoolean,
    QgsProcessingOutputString,
    QgsProcessingParameterFileDestination,
)

from ..definitions.options import TARGETS, CompressOptions
from .algorithm import Algorithm, Values, decibels
from .parameters import RasterParameter, archive_filter
from .settings import tr


class Compress(Algorithm):
    """The backend's `compress`. `RoiEncode` extends it through `arguments` and `outputs`."""

    OPTIONS = CompressOptions

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "compress"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Compress raster")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("archive,tfold,shrink,lossless,lossy,jpeg2000").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Writes a raster as a .tfold archive, with its georeferencing, masks and all else in its file.\n"
            "Fill in one target: a ratio, bits per sample, a PSNR, a largest error, a largest relative error, "
            "or lossless. "
            "With none, the ratio is 10.\n"
            "Only 'lossless' keeps every value, and only a largest error limits how far any one value moves. "
            "The log says what each band was taken for, and how far it is off. The advanced parameters overrule that.\n"
            "Classes, flags, transparency, nodata and untagged fill come back exactly. "
            "Run 'Verify archive' with the source before you delete an original."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the raster, the targets and the archive."""
        self.add(
            RasterParameter(self.INPUT, tr("Raster")),
            tr("Any raster layer or file; or a download's folder, zip or tar. It is never changed."),
        )
        self.add_options(*TARGETS)
        self.add_destination()

    def add_destination(self) -> None:
        """Adds all that follows the targets: the coding options, the archive and the outputs."""
        self.add_options("effort")
        self.add_options("nodata", "exact_bands", "band_steps", "transform", "raster_only", advanced=True)
        self.add_options("catalog", "model", "link_model", "codec", advanced=True)
        destination = QgsProcessingParameterFileDestination(self.OUTPUT, tr("Archive"), archive_filter())
        self.add(destination, tr("The .tfold file to write."))
        self.add_outputs(
            BYTES=tr("Size in bytes"),
            ACHIEVED_RATIO=tr("Ratio achieved"),
            ACHIEVED_BITS=tr("Bits per sample achieved"),
            ACHIEVED_PSNR=tr("PSNR achieved"),
            ACHIEVED_MAX_ERROR=tr("Largest error found"),
        )
        self.addOutput(QgsProcessingOutputBoolean("TARGET_MET", tr("Whether the target was met")))
        self.addOutput(QgsProcessingOutputString("KIND", tr("Identical, equivalent, lossy or keep")))

    def arguments(self, parameters: Values, context: Any) -> Values:
        """For the backend, with the layer's style to store in the archive."""
        return {
            "source": self.rasters[self.INPUT],
            "output": self.parameterAsFileOutput(parameters, self.OUTPUT, context),
            "style": self.rasters[self.INPUT].style,
            **self.option_values(parameters, context),
        }

    def outputs(self, result: Values) -> Values:
        """Processing's outputs, from the backend's result."""
        return {
            self.OUTPUT: result["output"],
            "BYTES": result["bytes"],
            "ACHIEVED_RATIO": result["ratio"],
            "ACHIEVED_BITS": result["bits"],
            "ACHIEVED_PSNR": decibels(result),
            "ACHIEVED_MAX_ERROR": result["max_error"],
            "TARGET_MET": result["target_met"],
            "KIND": result["kind"],
        }

    def compress(self, arguments: Values, feedback: Any) -> Values:
        """The backend's result. Warns if the source is a file that the archive cannot replace."""
        result = self.call("compress", arguments, feedback)
        if result["kind"] == "keep" and os.path.exists(self.rasters[self.INPUT].source.partition("|")[0]):
            feedback.pushWarning(tr("Keep the source: the archive does not hold all of it."))
        return result

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Writes the archive, and gives its size, its errors and its verdict."""
        return self.outputs(self.compress(self.arguments(parameters, context), feedback))
