"""What each menu entry and right-click action does."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication, QgsProject, QgsSettings
from qgis.PyQt import sip
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import QFileDialog, QInputDialog, QMessageBox

from ..definitions.location import Location
from ..installation.environment import PLUGIN_FOLDER
from ..processing_provider.archive_names import archive_of, backend_name, source_of
from ..processing_provider.compat import RASTER_LAYER, show_algorithm_dialog
from ..processing_provider.parameters import archive_filter
from ..processing_provider.settings import tr
from . import tasks
from .archive_layer import open_archive
from .compress_dialog import CompressDialog
from .dataset_dialog import DatasetDialog
from .messages import Messages
from .search_panel import LAST_CATALOG, SearchPanel


class Commands:
    """Layer actions work on the layer that is current in the layer tree."""

    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self.messages = Messages(iface)
        self.panel: SearchPanel | None = None
        self.dialogs: list[Any] = []

    def _keep(self, dialog: Any) -> Any:
        self.dialogs = [shown for shown in self.dialogs if not sip.isdeleted(shown)] + [dialog]
        return dialog

    def _show(self, dialog: Any) -> Any:
        self._keep(dialog).show()
        return dialog

    def _algorithm_dialog(self, name: str, parameters: dict[str, Any], finished: Any = None) -> None:
        import processing

        dialog = self._keep(processing.createAlgorithmDialog(f"terrafold:{name}", parameters))
        if finished:
            dialog.algorithmFinished.connect(finished)
        show_algorithm_dialog(dialog)

    def _raster(self) -> Any:
        layer = self._iface.activeLayer()
        return layer if layer is not None and layer.type() == RASTER_LAYER else None

    def compress(self) -> CompressDialog:
        """Shows the Compress dialog, on the current raster if there is one, and returns it."""
        dialog = CompressDialog(self._iface, self.messages)
        if layer := self._raster():
            dialog.layer.setLayer(layer)
        return self._show(dialog)

    def compress_folder(self) -> None:
        """Shows Processing's dialog for terrafold:compressfolder."""
        self._algorithm_dialog("compressfolder", {})

    def compress_with_region(self) -> None:
        """Shows the Compress dialog with its region turned on."""
        self.compress().region.setChecked(True)

    def use_as_region(self) -> None:
        """Shows the Compress dialog with the current vector layer as its region."""
        self.compress().region.use(self._iface.activeLayer())

    def build_catalog(self) -> None:
        """Offers to add the current raster to the last catalog, or else to one beside its file."""
        if not self.messages.learning_is_ready():
            return
        layer = self._raster()
        last = QgsSettings().value(LAST_CATALOG, "", str)
        path = Location(source_of(layer)).whole.text if layer else ""
        beside = str(Path(path).with_name("catalog.gpkg")) if os.path.isfile(path) else ""
        self._algorithm_dialog(
            "buildcatalog",
            {"INPUT": [layer.id()] if layer else None, "OUTPUT": last if Path(last).is_file() else beside},
            self._catalog_built,
        )

    def _catalog_built(self, ok: bool, results: dict[str, Any]) -> None:
        if ok:
            QgsSettings().setValue(LAST_CATALOG, results["OUTPUT"])
            if self.panel:
                self.panel.catalog.setFilePath(results["OUTPUT"])

    def find_similar(self) -> None:
        """Shows the search panel, which is made on first use, and waits for a click on the map."""
        if not self.messages.learning_is_ready():
            return
        if self.panel is None:
            self.panel = SearchPanel(self._iface, self.messages, self.build_catalog)
            self._iface.addDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, self.panel)
        self.panel.layer.setLayer(self._raster())
        self.panel.setUserVisible(True)
        self.panel.start_picking()

    def classify(self) -> None:
        """Shows Processing's dialog for terrafold:classify, on the current raster."""
        if not self.messages.learning_is_ready():
            return
        layer = self._raster()
        self._algorithm_dialog("classify", {"INPUT": layer.id() if layer else None})

    def open_archives(self) -> None:
        """Asks for files, and opens each."""
        paths, _ = QFileDialog.getOpenFileNames(self._iface.mainWindow(), tr("Open archive"), "", archive_filter())
        for path in paths:
            self.open_path(path)

    def open_url(self) -> None:
        """Asks for a URL, and opens it."""
        label = tr("The address of a .tfold file, such as https://… or s3://…")
        text, ok = QInputDialog.getText(self._iface.mainWindow(), tr("Open archive from URL"), label + " " * 40)
        if ok and Location(text.strip()).url:
            self.open_path(text.strip())
        elif ok:
            self.messages.fail(tr("That is not a URL. It must begin with https://, s3:// or the like."))

    def open_path(self, source: str) -> None:
        """Adds an archive, by any of its names, as a layer. If it has several rasters, the user chooses."""
        name = backend_name(source)

        def add(dataset: str) -> None:
            self.open_path(Location(name).with_dataset(dataset).text)

        def choose(rasters: list[dict[str, Any]]) -> None:
            self._show(DatasetDialog(self._iface.mainWindow(), Location(name).name, rasters, add))

        open_archive(name, self.messages, choose)

    def decompress(self) -> None:
        """Shows Processing's dialog for terrafold:decompress, on the current archive."""
        self._algorithm_dialog("decompress", {"INPUT": source_of(self._raster())})

    def restore_original(self) -> None:
        """Shows Processing's dialog for terrafold:restoreoriginal, on the whole archive behind the current layer."""
        self._algorithm_dialog("restoreoriginal", {"INPUT": Location(source_of(self._raster())).whole.text})

    def verify(self) -> None:
        """Checks the current archive in the background, and reports in the message bar."""
        feedback = tasks.Feedback()
        parameters = {"INPUT": source_of(self._raster())}
        tasks.run_algorithm(
            "verify", parameters, feedback, lambda results: self.messages.report(feedback, bool(results))
        )

    def verify_against(self) -> None:
        """A layer that is named like the archive is offered as its source."""
        archive = self._raster()
        layers = QgsProject.instance().mapLayers().values()
        path = Location(source_of(archive)).whole.text  # it is the whole download that is to be deleted
        stem = Location(path).stem
        rasters = [layer for layer in layers if layer.providerType() == "gdal" and not archive_of(layer)]
        source = next((layer.id() for layer in rasters if Path(layer.source()).stem == stem), None)
        self._algorithm_dialog("verify", {"INPUT": path, "AGAINST": source})

    def archive_info(self) -> None:
        """Shows what `terrafold info` says of the current archive."""

        def show(lines: list[str]) -> None:
            box = QMessageBox(
                QMessageBox.Icon.Information, tr("Archive info"), "\n".join(lines), parent=self._iface.mainWindow()
            )
            box.setTextFormat(Qt.TextFormat.PlainText)
            box.setModal(False)
            self._show(box)

        arguments = {"source": source_of(self._raster())}
        tasks.BackendTask(tr("Archive info"), lambda call: call("info", arguments)["summary"], show, self.messages.fail)

    def add_example_models(self) -> None:
        """Copies the bundled Processing models into the profile. One that is there already stays as it is."""
        folder = Path(QgsApplication.qgisSettingsDirPath(), "processing", "models")
        folder.mkdir(parents=True, exist_ok=True)
        for model in (PLUGIN_FOLDER / "resources" / "examples").glob("*.model3"):
            if not (folder / model.name).exists():
                shutil.copyfile(model, folder / model.name)
        if provider := QgsApplication.processingRegistry().providerById("model"):
            provider.refreshAlgorithms()
        self.messages.say(tr("The examples are in the Processing Toolbox, under Models."))

    def dispose(self) -> None:
        """Cancels the plugin's tasks, and closes its dialogs and its panel."""
        tasks.cancel_all()
        for dialog in (*self.dialogs, self.messages.setup_dialog):
            if dialog is not None and not sip.isdeleted(dialog):
                dialog.close()
        if self.panel:
            self.panel.dispose()
            self._iface.removeDockWidget(self.panel)
            self.panel.deleteLater()
