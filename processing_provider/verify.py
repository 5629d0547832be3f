"""terrafold:verify"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputString,
    QgsProcessingParameterBoolean,
)

from ..preamble import KINDS
from .algorithm import Algorithm, Values
from .parameters import RasterParameter
from .settings import tr


class Verify(Algorithm):
    """The backend's `verify`. `VerifyFolder` replaces its `add_inputs` and `arguments`."""

    FAIL = "FAIL"
    AGAINST = "AGAINST"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "verify"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Verify archive")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("tfold,check,integrity,checksum,damage,delete,original").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Decodes every tile of a .tfold archive and checks it against its checksums. "
            "Damaged tiles are named.\n"
            "Give the source too, before you delete it. The original is then restored in a temporary folder, and the "
            "verdict is 'identical' (its very bytes come back), 'equivalent' (every value and all the rest), 'lossy' "
            "(all but the exact values) or 'keep'. Terrafold never deletes a source.\n"
            "To see how close a lossy archive is to its source, use 'Compare with source'."
        )

    def add_inputs(self) -> None:
        """Adds INPUT, the archive, and AGAINST, its source."""
        self.add_archive_input()
        self.add(
            RasterParameter(self.AGAINST, tr("Source"), optional=True),
            tr("The original raster. Its file is read as it is stored, and is never changed."),
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the inputs, FAIL, and outputs that a model can branch on."""
        self.add_inputs()
        self.add(
            QgsProcessingParameterBoolean(self.FAIL, tr("Fail if anything is wrong"), True),
            tr("Turn this off to let a model go on and act on the outputs."),
            advanced=True,
        )
        self.addOutput(QgsProcessingOutputBoolean("OK", tr("Whether all is well")))
        self.add_outputs(TILES=tr("Number of tiles"), DAMAGED_TILES=tr("Number of damaged tiles"))
        self.addOutput(QgsProcessingOutputString("PROBLEM", tr("What is wrong")))
        self.addOutput(
            QgsProcessingOutputString("KIND", tr("Identical, equivalent, lossy or keep; empty without a source"))
        )

    def arguments(self, parameters: Values, context: Any) -> Values:
        """For the backend: the archive, and the source's own file if there is one."""
        # Not a copy that QGIS would make: it is the file itself that is to be deleted.
        source = self.rasters[self.AGAINST].source.partition("|")[0] if self.AGAINST in self.rasters else None
        return {"source": self.archive(parameters, self.INPUT, context), "against": source}

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """KIND is the worst of the verdicts, and "keep" if anything is wrong."""
        result = self.call("verify", self.arguments(parameters, context), feedback)
        if not result["ok"]:
            if self.parameterAsBoolean(parameters, self.FAIL, context):
                raise QgsProcessingException(result["problem"])
            feedback.reportError(result["problem"])
        counts = {"TILES": result["tiles"], "DAMAGED_TILES": len(result["damaged"])}
        kinds = [verdict["kind"] for verdict in result["verdicts"]]
        if not result["ok"]:
            kinds.append("keep")
        kind = max(kinds, key=KINDS.index, default="")
        return {"OK": result["ok"], "PROBLEM": result["problem"], "KIND": kind, **counts}
