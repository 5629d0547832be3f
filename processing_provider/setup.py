"""terrafold:setup"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputString,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterString,
)

from . import settings
from .algorithm import Algorithm, FileParameter, Values
from .client import BackendError
from .installer import Installer, remove
from .interpreter import python_in
from .settings import tr


def builds() -> dict[str, str]:
    return {"cpu": tr("CPU (suits every computer)"), "cuda": tr("CUDA (trains faster on an NVIDIA card)")}


def index_help() -> str:
    return tr(
        "Optional: the address that PyTorch's website gives for your build. Linux needs it for the small CPU build, "
        "and otherwise downloads one of several gigabytes. Windows needs it for CUDA."
    )


class Setup(Algorithm):
    PYTHON, BUILD, TORCH_INDEX, REMOVE = "PYTHON", "BUILD", "TORCH_INDEX", "REMOVE"

    def name(self) -> str:
        return "setup"

    def displayName(self) -> str:
        return tr("Set up the backend")

    def shortHelpString(self) -> str:
        return tr(
            "Makes the separate Python environment that Terrafold works in, inside your QGIS profile, and tests it. "
            "Run it again to repair the environment. QGIS's own packages are not touched."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add(
            FileParameter(self.PYTHON, tr("Python"), optional=True, fileFilter=tr("All files (*)")),
            tr("A Python 3.10 or later. Empty: one is looked for."),
        )
        self.add_choice(self.BUILD, tr("PyTorch build"), tr("Compressing does not need a graphics card."), builds())
        index = QgsProcessingParameterString(self.TORCH_INDEX, tr("PyTorch package index"), optional=True)
        self.add(index, index_help(), advanced=True)
        self.add(
            QgsProcessingParameterBoolean(self.REMOVE, tr("Remove the environment instead"), False),
            tr("Frees its disk space. Archives, catalogs and models are kept."),
            advanced=True,
        )
        self.addOutput(QgsProcessingOutputString("INTERPRETER", tr("The backend's Python")))

    @settings.only_waiting()
    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        def progress(share: float, stage: str) -> None:
            feedback.setProgress(100 * share)
            feedback.setProgressText(stage)

        folder = settings.profile_environment()
        try:
            if self.parameterAsBoolean(parameters, self.REMOVE, context):
                remove(folder)
                feedback.pushInfo(tr("The environment was removed."))
                return {"INTERPRETER": ""}
            verdict = Installer(feedback.pushConsoleInfo, progress, feedback.isCanceled).install(
                folder,
                self.parameterAsFile(parameters, self.PYTHON, context),
                self.choice(parameters, self.BUILD, context, builds()) == "cuda",
                self.parameterAsString(parameters, self.TORCH_INDEX, context).strip(),
            )
        except (BackendError, OSError) as error:
            raise QgsProcessingException(str(error)) from None
        feedback.pushInfo(verdict)
        if settings.interpreter() != str(python_in(folder)):
            feedback.pushWarning(
                tr("Another Python is named in TERRAFOLD_PYTHON or the Processing settings, and is used.")
            )
        return {"INTERPRETER": str(python_in(folder))}
