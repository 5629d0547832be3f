"""Asks which rasters of a product's archive to add, as QGIS does for a file's sublayers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import QAbstractItemView, QDialog, QDialogButtonBox, QTreeWidget, QTreeWidgetItem, QVBoxLayout

from ..processing_provider.settings import tr


class DatasetDialog(QDialog):
    """Lists the rasters with their sizes and bands. Several can be selected."""

    def __init__(self, parent: Any, title: str, rasters: list[dict[str, Any]], add: Callable[[str], Any]) -> None:
        """`rasters` are headers. `add` gets the name of each that is chosen."""
        super().__init__(parent)
        self.setWindowTitle(tr("Add rasters of {0}").format(title))
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._add = add
        self.tree = QTreeWidget()
        self.tree.setHeaderLabels([tr("Raster"), tr("Pixels"), tr("Bands")])
        self.tree.setRootIsDecorated(False)
        self.tree.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        for raster in rasters:
            profile = raster["profile"]
            bands = profile["bands"]
            names = ", ".join(band.get("name", "") for band in bands) if bands[0].get("name") else str(len(bands))
            QTreeWidgetItem(self.tree, [raster["name"], f"{profile['width']} × {profile['height']}", names[:80]])
        self.tree.setCurrentItem(self.tree.topLevelItem(0))
        self.tree.resizeColumnToContents(0)
        self.tree.resizeColumnToContents(1)
        self.tree.itemDoubleClicked.connect(lambda *_: self.accept())
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel, accepted=self.accept, rejected=self.reject)
        buttons.addButton(tr("Add layers"), QDialogButtonBox.ButtonRole.AcceptRole)
        page = QVBoxLayout(self)
        page.addWidget(self.tree)
        page.addWidget(buttons)
        self.resize(640, 400)

    def accept(self) -> None:
        """Adds the selected rasters, and closes."""
        for item in self.tree.selectedItems():
            self._add(item.text(0))
        super().accept()
