"""terrafold:verify"""

from __future__ import annotations

from typing import Any

from qgis.core import QgsProcessingException, QgsProcessingOutputBoolean, QgsProcessingParameterBoolean

from .algorithm import Algorithm, Values
from .settings import tr


class Verify(Algorithm):
    FAIL = "FAIL"

    def name(self) -> str:
        return "verify"

    def displayName(self) -> str:
        return tr("Verify archive")

    def tags(self) -> list[str]:
        return tr("tfold,check,integrity,checksum,damage").split(",")

    def shortHelpString(self) -> str:
        return tr(
            "Decodes every tile of a .tfold archive and checks it against its checksums, without writing anything. "
            "Damaged tiles are named.\n"
            "To see how close the archive is to its source, use 'Compare with source'."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add_archive_input()
        self.add(
            QgsProcessingParameterBoolean(self.FAIL, tr("Fail if a tile is damaged"), True),
            tr("Turn this off to let a model go on and act on the outputs."),
            advanced=True,
        )
        self.addOutput(QgsProcessingOutputBoolean("OK", tr("Whether the archive is whole")))
        self.add_outputs(TILES=tr("Number of tiles"), DAMAGED_TILES=tr("Number of damaged tiles"))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        result = self.call("verify", {"source": self.archive(parameters, self.INPUT, context)}, feedback)
        if not result["ok"]:
            if self.parameterAsBoolean(parameters, self.FAIL, context):
                raise QgsProcessingException(result["problem"])
            feedback.reportError(result["problem"])
        return {"OK": result["ok"], "TILES": result["tiles"], "DAMAGED_TILES": len(result["damaged"])}
