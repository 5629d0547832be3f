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
    OPTIONS = DecompressOptions

    def name(self) -> str:
        return "restoreproduct"

    def icon(self) -> Any:
        return icon("decompress")

    def displayName(self) -> str:
        return tr("Restore download")

    def tags(self) -> list[str]:
        return tr("tfold,decompress,product,folder,safe,sentinel,landsat").split(",")

    def shortHelpString(self) -> str:
        return tr(
            "Gives back the download that an archive holds: the same tree and names, each band in its own format. "
            "No file is replaced.\n"
            "Where the verdict was 'identical', a manifest's checksums match. "
            "A netCDF or HDF file comes back as GeoTIFFs; 'Restore original' gives the file itself."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add_archive_input()
        self.add_options("salvage", advanced=True)
        self.add(
            QgsProcessingParameterFolderDestination(self.OUTPUT, tr("Folder")), tr("It gets the download's files.")
        )
        self.add_outputs(FILES=tr("Number of files"), BYTES=tr("Size in bytes"))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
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
