"""terrafold:restoreoriginal"""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsProcessingOutputFile,
    QgsProcessingOutputString,
    QgsProcessingParameterFolderDestination,
)

from ..definitions.location import Location
from ..definitions.options import DecompressOptions
from .algorithm import Algorithm, Values, icon
from .settings import tr


class RestoreOriginal(Algorithm):
    """`decompress --original` into a folder, since the source may have any format."""

    OPTIONS = DecompressOptions

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "restoreoriginal"

    def icon(self) -> Any:
        """Shared with Decompress archive."""
        return icon("decompress")

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Restore original")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("tfold,decompress,original,source,checksum,identical,netcdf,jpeg").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Gives back the file that an archive was made from: in its own format and under its own name, with its "
            "side files and its time. No file is replaced.\n"
            "Where the verdict was 'identical', it has the source's very bytes. "
            "A lossy archive gives the same file with the archive's values."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the archive, salvage, and the folder to write into."""
        self.add_archive_input()
        self.add_options("salvage", advanced=True)
        self.add(QgsProcessingParameterFolderDestination(self.OUTPUT, tr("Folder")), tr("It gets the source's files."))
        self.addOutput(QgsProcessingOutputFile("ORIGINAL", tr("Original")))
        self.addOutput(QgsProcessingOutputString("KIND", tr("Identical, equivalent or lossy")))
        self.add_outputs(FILES=tr("Number of files"), BYTES=tr("Size in bytes"))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Restores the whole source, even if INPUT names one of its rasters."""
        source = Location(self.archive(parameters, self.INPUT, context)).whole.text
        folder = self.parameterAsString(parameters, self.OUTPUT, context)
        os.makedirs(os.path.dirname(os.path.abspath(folder)), exist_ok=True)  # as for a temporary output
        arguments = {"source": source, "output": os.path.join(folder, ""), "original": True}
        result = self.call("decompress", {**arguments, **self.option_values(parameters, context)}, feedback)
        return {
            self.OUTPUT: folder,
            "ORIGINAL": os.path.normpath(result["output"]),
            "KIND": result["kind"],
            "FILES": len(result["files"]),
            "BYTES": result["bytes"],
        }
