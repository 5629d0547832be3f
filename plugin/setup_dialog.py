"""The first-run dialog: installs, repairs or removes the backend."""

from __future__ import annotations

from typing import Any

from qgis.gui import QgsFileWidget
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import (
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFormLayout,
    QLabel,
    QLineEdit,
    QPlainTextEdit,
    QProgressBar,
)

from ..processing_provider import settings
from ..processing_provider.interpreter import READY
from ..processing_provider.settings import tr
from ..processing_provider.setup import builds, index_help
from . import tasks


def plain_label(text: str = "") -> QLabel:
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    return label


class SetupDialog(QDialog):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self.setWindowTitle(tr("Set up Terrafold"))
        self.resize(620, 480)
        self.task: Any = None
        self.python, self.build, self.index = QgsFileWidget(), QComboBox(), QLineEdit()
        self.python.lineEdit().setPlaceholderText(tr("Found automatically"))
        self.python.setToolTip(tr("A Python 3.10 or later. Leave it empty to have one looked for."))
        self.build.addItems(builds().values())
        self.build.setToolTip(tr("Compressing does not need a graphics card."))
        self.index.setPlaceholderText(tr("Optional"))
        self.index.setToolTip(index_help())
        self.status, self.progress, self.log = plain_label(), QProgressBar(), QPlainTextEdit()
        self.log.setReadOnly(True)
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        self.install_button, self.remove_button, self.cancel_button = (
            buttons.addButton(text, QDialogButtonBox.ButtonRole.ActionRole) for text in ("", tr("Remove"), tr("Cancel"))
        )
        self.remove_button.setToolTip(tr("Delete the environment. Archives, catalogs and models are kept."))
        self.install_button.setDefault(True)
        self.install_button.clicked.connect(lambda: self._start(remove=False))
        self.remove_button.clicked.connect(lambda: self._start(remove=True))
        self.cancel_button.clicked.connect(lambda: tasks.cancel(self.task))
        buttons.rejected.connect(self.reject)

        form = QFormLayout(self)
        form.addRow(
            plain_label(
                tr(
                    "Terrafold works in a Python environment of its own, inside your QGIS profile. Installing it "
                    "needs the internet, a few minutes and at least 2 GB. QGIS's own packages are not touched."
                )
            )
        )
        form.addRow(tr("Python"), self.python)
        form.addRow(tr("PyTorch build"), self.build)
        form.addRow(tr("PyTorch package index"), self.index)
        for widget in (self.status, self.progress, self.log, buttons):
            form.addRow(widget)
        python = settings.interpreter()
        self._show(tr("The backend runs on {0}.").format(python) if python else tr("The backend is not installed yet."))

    def _show(self, status: str) -> None:
        installed, busy = (settings.profile_environment() / READY).exists(), self.task is not None
        self.status.setText(status)
        self.install_button.setText(tr("Repair") if installed else tr("Install"))
        self.remove_button.setEnabled(installed and not busy)
        self.cancel_button.setEnabled(busy)
        for widget in (self.install_button, self.python, self.build, self.index):
            widget.setEnabled(not busy)

    def _start(self, remove: bool) -> None:
        feedback = tasks.Feedback()
        feedback.said.connect(self.log.appendPlainText)
        feedback.staged.connect(self.status.setText)
        feedback.progressChanged.connect(self._advance)

        def ended(results: dict[str, Any] | None) -> None:
            self.task = None
            self.progress.setValue(100 if results else 0)
            self._show(" ".join(feedback.lines + feedback.warnings if results else feedback.errors))

        parameters = {
            "PYTHON": self.python.filePath(),
            "BUILD": self.build.currentIndex(),
            "TORCH_INDEX": self.index.text(),
            "REMOVE": remove,
        }
        self.log.clear()
        self.task = tasks.run_algorithm("setup", parameters, feedback, ended)
        self._show(tr("Removing") if remove else tr("Looking for Python"))

    def _advance(self, percent: float) -> None:
        self.progress.setValue(round(percent))
