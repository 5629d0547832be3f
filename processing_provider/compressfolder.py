"""terrafold:compressfolder"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFile,
    QgsProcessingParameterFolderDestination,
)

from ..definitions.options import TARGETS, BatchOptions
from .algorithm import Algorithm, Values, icon
from .compat import FOLDER
from .settings import tr


class CompressFolder(Algorithm):
    """The backend's `batch`."""

    OPTIONS = BatchOptions
    PRODUCTS = "PRODUCTS"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "compressfolder"

    def icon(self) -> Any:
        """Shared with Compress raster."""
        return icon("compress")

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Compress folder")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("archive,tfold,batch,product,download,safe,sentinel,landsat,netcdf").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Compresses everything in a folder, at any depth, into another folder. The folder may be one download.\n"
            "Each download (a Sentinel-2 SAFE, a Landsat bundle, a folder of bands, a netCDF file) becomes one archive "
            "with all of its files. Any other raster gets an archive of its own.\n"
            "Fill in one target; with none, the ratio is 10. Masks and quality layers stay exact.\n"
            "The log lists every file that is in no archive. A second run goes on where the first stopped. "
            "Run 'Verify folder of archives' before you delete the originals."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the two folders, and the target that all rasters share."""
        self.add(QgsProcessingParameterFile(self.INPUT, tr("Folder"), FOLDER), tr("It is never changed."))
        self.add_for("products", QgsProcessingParameterBoolean(self.PRODUCTS, tr("Archive each download whole"), True))
        self.add_options(*TARGETS, "effort")
        self.add_options("overwrite", "nodata", "band_steps", "transform", "catalog", advanced=True)
        destination = QgsProcessingParameterFolderDestination(self.OUTPUT, tr("Folder of archives"))
        self.add(destination, tr("It gets the same tree, of .tfold files."))
        self.add_outputs(
            WRITTEN=tr("Number of archives written"),
            LEFT_OUT=tr("Number of files in no archive"),
            SOURCE_BYTES=tr("Bytes before"),
            BYTES=tr("Bytes after"),
        )

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Fails if the batch reports a problem. The archives that it has written stay."""
        arguments = {
            "folder": self.parameterAsFile(parameters, self.INPUT, context),
            "output": self.parameterAsString(parameters, self.OUTPUT, context),
            "products": self.parameterAsBoolean(parameters, self.PRODUCTS, context),
            **self.option_values(parameters, context),
        }
        result = self.call("batch", arguments, feedback)
        if result["problem"]:
            raise QgsProcessingException(result["problem"])
        counts = {"WRITTEN": len(result["written"]), "LEFT_OUT": len(result["left_out"])}
        return {
            self.OUTPUT: result["output"],
            "SOURCE_BYTES": result["source_bytes"],
            "BYTES": result["bytes"],
            **counts,
        }
