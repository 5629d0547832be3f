"""terrafold:verifyfolder"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingParameterFile

from .algorithm import Values, icon
from .compat import FOLDER
from .settings import tr
from .verify import Verify


class VerifyFolder(Verify):
    """`Verify` with folders as its inputs."""

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "verifyfolder"

    def icon(self) -> Any:
        """Shared with Verify archive."""
        return icon("verify")

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Verify folder of archives")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Does what 'Verify archive' does for every .tfold file in a folder, at any depth.\n"
            "With the folder of the sources, each archive gets a verdict, and every file that is in no archive is "
            "listed. Terrafold never deletes a source."
        )

    def add_inputs(self) -> None:
        """Adds INPUT and AGAINST as folders."""
        self.add(QgsProcessingParameterFile(self.INPUT, tr("Folder of archives"), FOLDER), tr("Searched at any depth."))
        self.add(
            QgsProcessingParameterFile(self.AGAINST, tr("Folder of sources"), FOLDER, optional=True),
            tr("The originals, in the same tree. They are never changed."),
        )

    def arguments(self, parameters: Values, context: Any) -> Values:
        """For the backend: the folder of archives, and that of the sources if there is one."""
        source = self.parameterAsFile(parameters, self.INPUT, context)
        against = self.parameterAsFile(parameters, self.AGAINST, context)
        return {"source": source, "against": against or None}
