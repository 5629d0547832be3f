"""terrafold:verifyfolder"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingParameterFile

from .algorithm import Values, icon
from .compat import FOLDER
from .settings import tr
from .verify import Verify


class VerifyFolder(Verify):
    def name(self) -> str:
        return "verifyfolder"

    def icon(self) -> Any:
        return icon("verify")

    def displayName(self) -> str:
        return tr("Verify folder of archives")

    def shortHelpString(self) -> str:
        return tr(
            "Does what 'Verify archive' does for every .tfold file in a folder, at any depth.\n"
            "With the folder of the sources, each archive gets a verdict, and every file that is in no archive is "
            "listed. Terrafold never deletes a source."
        )

    def add_inputs(self) -> None:
        self.add(QgsProcessingParameterFile(self.INPUT, tr("Folder of archives"), FOLDER), tr("Searched at any depth."))
        self.add(
            QgsProcessingParameterFile(self.AGAINST, tr("Folder of sources"), FOLDER, optional=True),
            tr("The originals, in the same tree. They are never changed."),
        )

    def arguments(self, parameters: Values, context: Any) -> Values:
        source, against = (self.parameterAsFile(parameters, name, context) for name in (self.INPUT, self.AGAINST))
        return {"source": source, "against": against or None}
