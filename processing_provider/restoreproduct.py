"""terrafold:restoreproduct"""

from __future__ import annotations

import os
from typing import Any

from qgis.core import QgsProcessingException, QgsProcessingParameterFolderDestination

from ..definitions.location import Location
from ..definitions.options import DecompressOptions
from .algorithm import Algorithm, Values, icon
from .header import read_contents
from .settings import tr


class RestoreProduct(Algorithm):
    """The backend's `decompress` of a product's archive into a folder."""

    OPTIONS = DecompressOptions

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "restoreproduct"

    def icon(self) -> Any:
        """Shared with Decompress archive."""
        return icon("decompress")

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Restore download")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("tfold,decompress,product,folder,safe,sentinel,landsat").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Gives back the download that an archive holds: the same tree and names, each band in its own format. "
            "No file is replaced.\n"
            "Where the verdict was 'identical', a manifest's checksums match. "
            "A netCDF or HDF file comes back as GeoTIFFs; 'Restore original' gives the file itself."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the archive, salvage, and the folder to write into."""
        self.add_archive_input()
        self.add_options("salvage", advanced=True)
        self.add(
            QgsProcessingParameterFolderDestination(self.OUTPUT, tr("Folder")), tr("It gets the download's files.")
        )
        self.add_outputs(FILES=tr("Number of files"), BYTES=tr("Size in bytes"))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Restores every file of the product. An archive of a single raster is refused."""
        source = Location(self.archive(parameters, self.INPUT, context)).whole.text
        output = self.parameterAsString(parameters, self.OUTPUT, context)
        try:
            is_single = "product" not in read_contents(source)
        except ValueError:  # the backend says what is wrong, and may salvage it
            is_single = False
        if is_single:
            raise QgsProcessingException(tr("{0} holds one raster. Use 'Restore original'.").format(source))
        os.makedirs(os.path.dirname(os.path.abspath(output)), exist_ok=True)  # as for a temporary output
        arguments = {"source": source, "output": output, **self.option_values(parameters, context)}
        result = self.call("decompress", arguments, feedback)
        return {self.OUTPUT: result["output"], "FILES": len(result["files"]), "BYTES": result["bytes"]}
