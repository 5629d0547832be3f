"""terrafold:setup"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputString,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterString,
)

from ..installation.environment import CORE, LEARNING
from ..installation.failures import CANCELLED, SetupError
from ..installation.installer import Choices, Installer
from ..installation.steps import Steps
from . import settings
from .algorithm import Algorithm, Values
from .client import BACKEND
from .network import download
from .parameters import FileParameter
from .proxy import pip_variables
from .settings import tr
from .views import VIEWS


def builds() -> dict[str, str]:
    """The titles of PyTorch's builds, in the order that Processing stores."""
    return {"cpu": tr("CPU"), "cuda": tr("CUDA, for an NVIDIA card"), "auto": tr("To suit this computer")}


def parts() -> dict[str, str]:
    """The titles of what can be installed, in the order that Processing stores."""
    return {"all": tr("The core, then the add-on"), CORE: tr("The core"), LEARNING: tr("The learning add-on")}


def python_help() -> str:
    """Which Pythons will do, for the algorithm's parameter and the set-up dialog's field."""
    return tr("A Python from 3.10 to 3.14. Empty: one is found, or else downloaded.")


def index_help() -> str:
    """When to name a package index, for the algorithm's parameter and the set-up dialog's field."""
    return tr("Only for a mirror or a special build. Empty: PyTorch's own index, or else PyPI.")


def _stop_backend() -> None:
    BACKEND.stop()
    VIEWS.pause()


class Setup(Algorithm):
    """Runs the `Installer`. The set-up dialog works through this algorithm too."""

    PYTHON = "PYTHON"
    BUILD = "BUILD"
    TORCH_INDEX = "TORCH_INDEX"
    REMOVE = "REMOVE"
    PARTS = "PARTS"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "setup"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Set up the backend")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Makes the separate Python environment that Terrafold works in, and tests it. "
            "Run it again to upgrade or repair the environment. QGIS's own packages are not touched.\n"
            "The core compresses, decompresses, compares and verifies. The learning add-on (PyTorch) searches, "
            "classifies, trains and enhances. If the add-on fails to install, the core still works."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares which parts to install, with which Python and PyTorch, or else to remove them."""
        python = FileParameter(self.PYTHON, tr("Python"), optional=True, fileFilter=tr("All files (*)"))
        self.add(python, python_help(), advanced=True)
        self.add_choice(
            self.BUILD,
            tr("PyTorch build"),
            tr("Nothing needs a graphics card."),
            builds(),
            default=list(builds()).index("auto"),
            advanced=True,
        )
        index = QgsProcessingParameterString(self.TORCH_INDEX, tr("PyTorch package index"), optional=True)
        self.add(index, index_help(), advanced=True)
        self.add(
            QgsProcessingParameterBoolean(self.REMOVE, tr("Remove the environment instead"), False),
            tr("Frees its disk space. Archives, catalogs and models are kept."),
            advanced=True,
        )
        self.add_choice(self.PARTS, tr("Install"), tr("The add-on can follow at any time."), parts(), optional=True)
        self.addOutput(QgsProcessingOutputString("INTERPRETER", tr("The backend's Python")))
        self.addOutput(QgsProcessingOutputBoolean("LEARNING", tr("Whether the learning add-on is installed")))

    def _installer(self, parameters: Values, context: Any, feedback: Any) -> Installer:
        def progress(share: float, stage: str) -> None:
            feedback.setProgress(100 * share)
            feedback.setProgressText(stage)

        choices = Choices(
            python=self.parameterAsFile(parameters, self.PYTHON, context),
            build=self.choice(parameters, self.BUILD, context, builds()),
            torch_index=self.parameterAsString(parameters, self.TORCH_INDEX, context).strip(),
        )
        steps = Steps(feedback.pushConsoleInfo, progress, feedback.isCanceled, pip_variables())
        return Installer(
            settings.home(), choices, steps, download=lambda url: download(url, feedback), stop=_stop_backend
        )

    @staticmethod
    def _install(installer: Installer, wanted: str, feedback: Any) -> None:
        if wanted != LEARNING:
            with VIEWS.pausable():
                feedback.pushInfo(installer.install_core())
        if wanted == LEARNING or (wanted == "all" and LEARNING not in settings.installed_parts()):
            try:
                feedback.pushInfo(installer.install_learning())
            except SetupError as error:
                if wanted == LEARNING or error.kind == CANCELLED:
                    raise
                feedback.pushWarning(tr("The core works, without the learning add-on. {0}").format(error))

    @settings.only_waiting()
    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Installs or removes under the set-up lock. Later jobs get new backend processes."""
        installer = self._installer(parameters, context, feedback)
        try:
            with settings.setup_lock(), VIEWS.pausable():
                if self.parameterAsBoolean(parameters, self.REMOVE, context):
                    feedback.pushInfo(installer.remove())
                else:
                    self._install(installer, self.choice(parameters, self.PARTS, context, parts()), feedback)
        except (SetupError, OSError) as error:
            raise QgsProcessingException(str(error)) from None
        finally:
            BACKEND.retire()  # a process only sees the packages that were there when it started
        current = settings.home().current()
        if current and settings.interpreter() != str(current.python):
            feedback.pushWarning(
                tr("Another Python is named in TERRAFOLD_PYTHON or the Processing settings, and is used.")
            )
        return {
            "INTERPRETER": str(current.python) if current else "",
            "LEARNING": LEARNING in settings.installed_parts(),
        }
