"""What `terrafold doctor` prints, after what only QGIS knows, to be copied into a bug report."""

from __future__ import annotations

import platform
from typing import Any

from osgeo import gdal
from qgis.core import Qgis
from qgis.PyQt.QtCore import QT_VERSION_STR
from qgis.PyQt.QtGui import QFontDatabase
from qgis.PyQt.QtWidgets import QApplication, QHBoxLayout, QPlainTextEdit, QPushButton, QVBoxLayout, QWidget

from .. import __version__
from ..processing_provider import settings
from ..processing_provider.client import BackendError
from ..processing_provider.settings import tr
from . import tasks


def _about_qgis() -> list[str]:
    current = settings.home().current()
    facts = {
        "QGIS": f"{Qgis.QGIS_VERSION}, with Qt {QT_VERSION_STR} and Python {platform.python_version()}",
        "System": platform.platform(),
        "GDAL": f"{gdal.VersionInfo('RELEASE_NAME')}, with {gdal.GetDriverCount()} drivers",
        "Plugin": __version__,
        "Environment": f"{current.folder} ({', '.join(current.parts())})" if current else "none from set-up",
        "Settings": ", ".join(f"{name} {value}" for name, value in settings.run_options().items() if value),
    }
    return ["In QGIS", *(f"  {name}: {value}" for name, value in facts.items())]


class ReportPage(QWidget):
    """The set-up dialog's Report tab. It is empty until `refresh`."""

    def __init__(self) -> None:
        super().__init__()
        self._task: Any = None
        self.text = QPlainTextEdit()
        self.copy_button = QPushButton(tr("Copy"))
        self.text.setReadOnly(True)
        self.text.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.copy_button.setAutoDefault(False)
        self.copy_button.clicked.connect(lambda: QApplication.clipboard().setText(self.text.toPlainText()))
        page = QVBoxLayout(self)
        row = QHBoxLayout()
        row.addStretch()
        row.addWidget(self.copy_button)
        page.addWidget(self.text)
        page.addLayout(row)

    def refresh(self) -> None:
        """Runs the doctor in the background, in place of any run that has not ended."""
        tasks.cancel(self._task)
        self.text.setPlainText(tr("Examining…"))
        self.copy_button.setEnabled(False)
        self._task = tasks.BackendTask(
            tr("Examining Terrafold"), lambda call: call("doctor", {})["summary"], self._show, self._fail
        )

    def _show(self, lines: list[str]) -> None:
        self.text.setPlainText("\n".join([*_about_qgis(), *lines]))
        self.copy_button.setEnabled(True)

    def _fail(self, error: BackendError) -> None:
        problem = str(error).replace(settings.remedy(), "").strip()
        self._show([f"Fault: {problem}", f"  Remedy: {tr('Press Install or Repair in this dialog.')}"])
