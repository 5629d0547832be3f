"""terrafold:compress"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingOutputBoolean,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterString,
)

from .algorithm import Algorithm, FileParameter, RasterParameter, Values, archive_filter, decibels
from .buildcatalog import catalog_filter
from .settings import tr


def efforts() -> dict[str, str]:
    return {"fast": tr("Fast"), "default": tr("Default"), "best": tr("Best")}


class Compress(Algorithm):
    RATIO, BITS, PSNR, MAX_ERROR, LOSSLESS = "RATIO", "BITS", "PSNR", "MAX_ERROR", "LOSSLESS"

    def name(self) -> str:
        return "compress"

    def displayName(self) -> str:
        return tr("Compress raster")

    def tags(self) -> list[str]:
        return tr("archive,tfold,shrink,lossless,lossy,jpeg2000").split(",")

    def shortHelpString(self) -> str:
        return tr(
            "Writes a raster as a .tfold archive, with its georeferencing, metadata and masks.\n"
            "Fill in one target: a ratio, bits per sample, a PSNR, a largest error, or lossless. "
            "With none, the ratio is 10.\n"
            "Only 'lossless' keeps every value, and only 'largest error' limits how far any one value moves. "
            "The log reports the size, PSNR and largest error achieved. Read it before you delete an original.\n"
            "Palettes, classes, alpha bands and nodata always come back exactly."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(RasterParameter(self.INPUT, tr("Raster")), tr("Any raster layer or file. It is never changed."))
        self.add_targets()
        self.add_destination()

    def add_targets(self) -> None:
        self.add_number(
            self.RATIO,
            tr("Compression ratio (10 if no target is set)"),
            tr("The uncompressed size of the samples divided by the size of the archive."),
            minimum=1,
        )
        self.add_number(self.BITS, tr("Bits per sample"), tr("Bits of the whole archive for each pixel of each band."))
        self.add_number(self.PSNR, tr("PSNR in dB"), tr("Average quality; about 45 is hard to tell from the original."))
        self.add(
            QgsProcessingParameterString(self.MAX_ERROR, tr("Largest error"), optional=True),
            tr("No sample moves further than this, in stored units. One value, or one for each band: 2,2,2,16."),
        )
        self.add(QgsProcessingParameterBoolean(self.LOSSLESS, tr("Lossless"), False), tr("Keep every sample exactly."))

    def add_destination(self) -> None:
        self.add_choice(
            "EFFORT",
            tr("Effort"),
            tr("More effort gives a better picture for the size, and takes longer."),
            efforts(),
            1,
        )
        self.add(
            FileParameter("CATALOG", tr("Also add to this catalog"), optional=True, fileFilter=catalog_filter()),
            tr("A catalog for similarity search. It is made if it does not exist."),
            advanced=True,
        )
        self.add_model(tr("Trained codec"), tr("One from 'Train a model', instead of the bundled one."))
        self.add(
            QgsProcessingParameterBoolean("LINK_MODEL", tr("Leave the trained codec out of the archive"), False, True),
            tr("Smaller, but the archive then opens only with that file beside it or in the folder of your models."),
            advanced=True,
        )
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

    def arguments(self, parameters: Values, context: Any) -> Values:
        return {
            "source": self.rasters[self.INPUT],
            "output": self.parameterAsFileOutput(parameters, self.OUTPUT, context),
            "ratio": self.number(parameters, self.RATIO, context),
            "bits": self.number(parameters, self.BITS, context),
            "psnr": self.number(parameters, self.PSNR, context),
            "max_error": self.numbers(parameters, self.MAX_ERROR, context),
            "effort": self.choice(parameters, "EFFORT", context, efforts()),
            "model": self.model(parameters, context),
            "link_model": self.parameterAsBoolean(parameters, "LINK_MODEL", context),
            "style": self.rasters[self.INPUT].style,
            "catalog": self.parameterAsFile(parameters, "CATALOG", context) or None,
            "lossless": self.parameterAsBoolean(parameters, self.LOSSLESS, context),
        }

    def outputs(self, result: Values) -> Values:
        return {
            self.OUTPUT: result["output"],
            "BYTES": result["bytes"],
            "ACHIEVED_RATIO": result["ratio"],
            "ACHIEVED_BITS": result["bits"],
            "ACHIEVED_PSNR": decibels(result),
            "ACHIEVED_MAX_ERROR": result["max_error"],
            "TARGET_MET": result["target_met"],
        }

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        return self.outputs(self.call("compress", self.arguments(parameters, context), feedback))
