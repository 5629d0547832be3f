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
    OPTIONS = DecompressOptions

    def name(self) -> str:
        return "openarchive"

    def icon(self) -> Any:
        return icon("terrafold")

    def displayName(self) -> str:
        return tr("Use archive as raster")

    def tags(self) -> list[str]:
        return tr("tfold,open,layer,view,url,model").split(",")

    def shortHelpString(self) -> str:
        return tr(
            "For models and scripts: turns a .tfold file or URL into a raster that any other algorithm takes. "
            "Nothing is decoded until it is read. The raster lasts until QGIS ends."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add_archive_input()
        self.add_options("dataset", advanced=True)
        self.addOutput(QgsProcessingOutputRasterLayer(self.OUTPUT, tr("Raster")))

    @only_waiting()
    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        location = Location(self.archive(parameters, self.INPUT, context))
        name = location.with_dataset(self.option_values(parameters, context).get("dataset") or location.dataset).text
        try:
            return {self.OUTPUT: VIEWS.open(name)}
        except BackendError as error:
            raise QgsProcessingException(str(error)) from None
