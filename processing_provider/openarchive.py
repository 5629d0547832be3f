"""terrafold:openarchive"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingException, QgsProcessingOutputRasterLayer

from ..definitions.location import Location
from ..definitions.options import DecompressOptions
from .algorithm import Algorithm, Values, icon
from .client import BackendError
from .settings import only_waiting, tr
from .views import VIEWS


class OpenArchive(Algorithm):
    """Gives the VRT of an archive's view, for the next step of a model or a script."""

    OPTIONS = DecompressOptions

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "openarchive"

    def icon(self) -> Any:
        """The plugin's own."""
        return icon("terrafold")

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Use archive as raster")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("tfold,open,layer,view,url,model").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "For models and scripts: turns a .tfold file or URL into a raster that any other algorithm takes. "
            "Nothing is decoded until it is read. The raster lasts until QGIS ends."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the archive and its dataset. The raster is an output, with no file to choose."""
        self.add_archive_input()
        self.add_options("dataset", advanced=True)
        self.addOutput(QgsProcessingOutputRasterLayer(self.OUTPUT, tr("Raster")))

    @only_waiting()
    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Opens the view. DATASET overrules a dataset in the archive's name."""
        location = Location(self.archive(parameters, self.INPUT, context))
        dataset = self.option_values(parameters, context).get("dataset") or location.dataset
        name = location.with_dataset(dataset).text
        try:
            return {self.OUTPUT: VIEWS.open(name)}
        except BackendError as error:
            raise QgsProcessingException(str(error)) from None
