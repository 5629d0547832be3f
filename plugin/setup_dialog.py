"""The first-run dialog: installs, upgrades, repairs or removes the backend, and shows the doctor's report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.gui import QgsCollapsibleGroupBoxBasic, QgsFileWidget
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFormLayout,
    QLabel,
    QLineEdit,
    QPlainTextEdit,
    QProgressBar,
    QTabWidget,
    QVBoxLayout,
)

from ..installation.environment import CORE, LEARNING
from ..processing_provider import settings
from ..processing_provider.settings import tr
from ..processing_provider.setup import builds, index_help, parts, python_help
from . import tasks
from .report_page import ReportPage


def plain_label(text: str = "") -> QLabel:
    """A label that wraps, and never takes its text for HTML."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    return label


class SetupDialog(QDialog):
    """Closing it leaves set-up running; `announce` then gets each outcome, and whether that is a success."""

    def __init__(self, parent: Any, announce: Callable[[str, bool], None], installed: Callable[[], None]) -> None:
        super().__init__(parent)
        self.setWindowTitle(tr("Set up Terrafold"))
        self.resize(680, 520)
        self.task: Any = None
        self._announce = announce
        self._installed = installed
        self.learning = QCheckBox(tr("Then add search, classifying, training and enhancing, in the background"))
        self.learning.setChecked(True)
        self.learning.setToolTip(tr("That is PyTorch: about 1 GB, or 5 GB for an NVIDIA card. It can be added later."))
        self.python = QgsFileWidget()
        self.build = QComboBox()
        self.index = QLineEdit()
        self.status = plain_label()
        self.progress = QProgressBar()
        self.log = QPlainTextEdit()
        self.report = ReportPage()
        self.log.setReadOnly(True)
        self.pages = QTabWidget()
        self.pages.addTab(self.log, tr("Log"))
        self.pages.addTab(self.report, tr("Report"))
        self.pages.currentChanged.connect(self._refresh_report)
        introduction = tr(
            "Terrafold works in a Python environment of its own, and leaves QGIS's packages alone. "
            "Installing it needs the internet, a few minutes and 750 MB."
        )
        self.advanced = self._advanced()
        page = QVBoxLayout(self)
        for widget in (plain_label(introduction), self.learning, self.advanced, self.status, self.progress):
            page.addWidget(widget)
        page.addWidget(self.pages, 1)
        page.addWidget(self._buttons())

    def _advanced(self) -> QgsCollapsibleGroupBoxBasic:
        self.python.lineEdit().setPlaceholderText(tr("Found or downloaded"))
        self.python.setToolTip(python_help())
        self.build.addItems(builds().values())
        self.build.setCurrentIndex(list(builds()).index("auto"))
        self.index.setPlaceholderText(tr("PyTorch's own, or PyPI"))
        self.index.setToolTip(index_help())
        box = QgsCollapsibleGroupBoxBasic(tr("Advanced"))
        form = QFormLayout(box)
        form.addRow(tr("Python"), self.python)
        form.addRow(tr("PyTorch build"), self.build)
        form.addRow(tr("PyTorch package index"), self.index)
        box.setCollapsed(True)
        return box

    def _buttons(self) -> QDialogButtonBox:
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        role = QDialogButtonBox.ButtonRole.ActionRole
        self.install_button = buttons.addButton("", role)  # `_show` gives it its text
        self.add_button = buttons.addButton(tr("Get the add-on"), role)
        self.remove_button = buttons.addButton(tr("Remove"), role)
        self.cancel_button = buttons.addButton(tr("Cancel"), role)
        self.add_button.setToolTip(self.learning.toolTip())
        self.remove_button.setToolTip(tr("Delete the environment. Archives, catalogs and models are kept."))
        self.install_button.clicked.connect(lambda: self._start(CORE))
        self.add_button.clicked.connect(lambda: self._start(LEARNING))
        self.remove_button.clicked.connect(lambda: self._start(CORE, remove=True))
        self.cancel_button.clicked.connect(lambda: tasks.cancel(self.task))
        buttons.rejected.connect(self.reject)
        return buttons

    def showEvent(self, event: Any) -> None:
        """Shows the backend's state afresh, unless set-up is running or the window was only minimised."""
        super().showEvent(event)
        if self.task is None and not event.spontaneous():
            self._show(self._state())

    @staticmethod
    def _state() -> str:
        python = settings.interpreter()
        current = settings.home().current()
        if python is None:
            return tr("The backend is not installed yet.")
        if current and current.is_outdated():
            return tr("An earlier release made the environment. It works; upgrading it takes a minute or two.")
        if settings.lacks_learning():
            return tr("The core is installed. Search, classifying, training and enhancing need the learning add-on.")
        return tr("The backend runs on {0}.").format(python)

    def _show(self, status: str) -> None:
        current = settings.home().current()
        idle = self.task is None
        lacks_learning = current is not None and LEARNING not in current.parts()
        self.status.setText(status)
        if current is None:
            self.install_button.setText(tr("Install"))
        else:
            self.install_button.setText(tr("Upgrade") if current.is_outdated() else tr("Repair"))
        self.learning.setVisible(current is None)
        self.add_button.setVisible(lacks_learning)
        (self.add_button if lacks_learning else self.install_button).setDefault(True)
        self.remove_button.setEnabled(current is not None and idle)
        self.cancel_button.setEnabled(not idle)
        for widget in (self.install_button, self.add_button, self.learning, self.advanced):
            widget.setEnabled(idle)
        if idle:
            self._refresh_report()

    def _refresh_report(self) -> None:
        if self.pages.currentWidget() is self.report:
            self.report.refresh()

    def _start(self, part: str, remove: bool = False, lead: str = "") -> None:
        """`lead` stays in front of the status."""
        feedback = tasks.Feedback()
        feedback.said.connect(self.log.appendPlainText)
        feedback.staged.connect(lambda stage: self.status.setText(lead + stage))
        feedback.progressChanged.connect(self._advance)
        add_learning = part == CORE and not remove and not self.learning.isHidden() and self.learning.isChecked()

        def ended(results: dict[str, Any] | None) -> None:
            self.task = None
            outcome = " ".join(feedback.lines + feedback.warnings if results else feedback.errors)
            if not results and part == LEARNING:
                outcome = tr("The core works, without the learning add-on. {0}").format(outcome)
            self.progress.setValue(100 if results else 0)
            if results and not remove:
                self._installed()
            if not self.isVisible():
                self._announce(outcome, bool(results))
            if results and add_learning:
                self._start(LEARNING, lead=tr("Terrafold is ready: you can close this and compress. Meanwhile: "))
            else:
                self._show(outcome)

        parameters = {
            "PYTHON": self.python.filePath(),
            "BUILD": self.build.currentIndex(),
            "TORCH_INDEX": self.index.text(),
            "REMOVE": remove,
            "PARTS": list(parts()).index(part),
        }
        if not lead:
            self.log.clear()
        self.task = tasks.run_algorithm("setup", parameters, feedback, ended)
        self._show(lead + (tr("Removing") if remove else tr("Starting")))

    def _advance(self, percent: float) -> None:
        self.progress.setValue(round(percent))
