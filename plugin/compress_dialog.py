"""The Compress dialog: plain presets, a live preview, and a run in the background."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import QgsFileUtils, QgsProject
from qgis.gui import QgsFileWidget, QgsMapLayerComboBox
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtWidgets import (
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QMessageBox,
    QVBoxLayout,
)

from ..definitions.options import DEFAULT_RATIO, EFFORTS
from ..processing_provider import settings
from ..processing_provider.archive_names import source_of
from ..processing_provider.compat import RASTER_FILTER
from ..processing_provider.parameters import archive_filter
from ..processing_provider.settings import tr
from . import tasks
from .archive_layer import open_archive
from .bands_box import BandsBox
from .messages import Messages
from .region_box import RegionBox
from .setup_dialog import plain_label
from .swipe import Swipe, image_of

PREVIEW_DELAY = 300  # ms


class Preset(NamedTuple):
    """An entry of the Quality list."""

    title: str
    parameter: str  # of the algorithm
    value: float
    label: str = ""  # of the field in which the user sets the value; empty if it is fixed


def presets() -> list[Preset]:
    """In the order shown. The first is the default."""
    return [
        Preset(tr("Balanced (10 times smaller)"), "RATIO", 10),
        Preset(tr("High quality (5 times smaller)"), "RATIO", 5),
        Preset(tr("Small (30 times smaller)"), "RATIO", 30),
        Preset(tr("Lossless (every value exact)"), "LOSSLESS", True),
        Preset(tr("Limit the error of every value"), "MAX_ERROR", 2, tr("Largest error")),
        Preset(tr("Limit the error to a share of every value"), "MAX_RELATIVE_ERROR", 1, tr("Largest error in %")),
        Preset(tr("Choose a ratio"), "RATIO", 20, tr("Ratio")),
        Preset(tr("Choose a PSNR"), "PSNR", 45, tr("PSNR in dB")),
    ]


class CompressDialog(QDialog):
    """Previews the map's view as the settings change. It deletes itself when it is closed."""

    def __init__(self, iface: Any, messages: Messages) -> None:
        super().__init__(iface.mainWindow())
        self.setWindowTitle(tr("Compress raster"))
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._canvas = iface.mapCanvas()
        self._messages = messages
        self._preview_task: Any = None
        self._timer = QTimer(self, singleShot=True, interval=PREVIEW_DELAY, timeout=self._preview)

        self.layer = QgsMapLayerComboBox()
        self.preset = QComboBox()
        self.value = QDoubleSpinBox()
        self.effort = QComboBox()
        self.layer.setFilters(RASTER_FILTER)
        self.layer.setToolTip(tr("The raster to compress. It is never changed."))
        self.preset.addItems([preset.title for preset in presets()])
        self.preset.setToolTip(tr("Only 'lossless' and a limit on the error say how far any one value can move."))
        self.value.setRange(0, 1e9)
        self.value.setDecimals(4)
        self.value.setToolTip(tr("An error is in the raster's stored units."))
        self.effort.addItems([tr(title) for title in EFFORTS.values()])
        self.effort.setCurrentIndex(1)
        self.effort.setToolTip(tr("More effort gives a smaller file or a better picture, and takes longer."))
        self.region = RegionBox(self._canvas)
        self.output = QgsFileWidget()
        self.bands = BandsBox(self._refresh)
        self.decisions = plain_label()
        self.output.setStorageMode(QgsFileWidget.StorageMode.SaveFile)
        self.output.setConfirmOverwrite(False)
        self.output.setFilter(archive_filter())
        self.output.setToolTip(tr("The .tfold file to write."))
        self.swipe = Swipe()
        self.estimate = plain_label()
        self.problem = plain_label()
        self._value_label = plain_label()
        self.estimate.setMinimumHeight(3 * self.fontMetrics().lineSpacing())
        self.problem.setStyleSheet("color: #c62828")
        buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Cancel, accepted=self.accept, rejected=self.reject)
        self.run_button = buttons.addButton(tr("Compress"), QDialogButtonBox.ButtonRole.AcceptRole)
        self._arrange(buttons)

        self.layer.layerChanged.connect(self._layer_changed)
        self.preset.currentIndexChanged.connect(self._preset_changed)
        for signal in (self.value.valueChanged, self.effort.currentIndexChanged, self._canvas.extentsChanged):
            signal.connect(self._refresh)
        self._preset_changed()
        self._layer_changed()

    def _arrange(self, buttons: QDialogButtonBox) -> None:
        form = QFormLayout()
        preview = QVBoxLayout()
        columns = QHBoxLayout()
        page = QVBoxLayout(self)
        form.addRow(tr("Raster"), self.layer)
        form.addRow(tr("Quality"), self.preset)
        form.addRow(self._value_label, self.value)
        form.addRow(tr("Effort"), self.effort)
        form.addRow(tr("Bands"), self.decisions)
        form.addRow(self.bands)
        form.addRow(self.region)
        form.addRow(tr("Archive"), self.output)
        form.addRow(self.problem)
        preview.addWidget(self.swipe, 1)
        preview.addWidget(self.estimate)
        columns.addLayout(form, 4)
        columns.addLayout(preview, 5)
        page.addLayout(columns)
        page.addWidget(buttons)
        self.resize(860, 560)

    def _layer_changed(self) -> None:
        self.bands.clear()
        if layer := self.layer.currentLayer():
            source = Path(source_of(layer))
            if not os.path.isfile(source):
                folder = QgsProject.instance().homePath() or Path.home()
                source = Path(folder, QgsFileUtils.stringToSafeFilename(layer.name()))
            stem = f"{source.stem}_2" if source.suffix == ".tfold" else source.stem
            self.output.setFilePath(str(source.with_name(f"{stem}.tfold")))
        self._refresh()

    def _preset_changed(self) -> None:
        preset = presets()[self.preset.currentIndex()]
        self._value_label.setText(preset.label)
        self.value.setValue(preset.value)
        for widget in (self._value_label, self.value):
            widget.setVisible(bool(preset.label))
        self._refresh()

    def _target(self) -> dict[str, Any]:
        name = presets()[self.preset.currentIndex()].parameter
        value = self.value.value() / (100 if name == "MAX_RELATIVE_ERROR" else 1)
        if (name, value) == ("RATIO", DEFAULT_RATIO):  # without a target, a JPEG is transcoded rather than coded again
            return {}
        return {name: True if name == "LOSSLESS" else value}

    def _refresh(self) -> None:
        tasks.cancel(self._preview_task)
        self.estimate.setText(tr("Working out the preview…"))
        self._timer.start()

    def _view_window(self, layer: Any) -> list[int]:
        view = self._canvas.mapSettings().mapToLayerCoordinates(layer, self._canvas.extent())
        extent = layer.extent()
        view = view.intersect(extent)
        columns_per_unit = layer.width() / extent.width()
        rows_per_unit = layer.height() / extent.height()
        if view.isEmpty():
            return [0, 0, 0, 0]
        left = (view.xMinimum() - extent.xMinimum()) * columns_per_unit
        top = (extent.yMaximum() - view.yMaximum()) * rows_per_unit
        return [round(left), round(top), round(view.width() * columns_per_unit), round(view.height() * rows_per_unit)]

    def _preview(self) -> None:
        layer = self.layer.currentLayer()
        if layer is None or not layer.isValid():
            self._no_preview(tr("Add a raster layer to the project first."))
            return
        try:
            overrides = self.bands.options()
        except ValueError as error:
            self._no_preview(error)
            return
        arguments = {
            **overrides,
            "source": layer.source(),
            "window": self._view_window(layer),
            "effort": list(EFFORTS)[self.effort.currentIndex()],
            **{name.lower(): value for name, value in self._target().items()},
            **settings.run_options(),
        }
        self._preview_task = tasks.BackendTask(
            tr("Compression preview"), lambda call: call("preview", arguments)["result"], self._show, self._no_preview
        )

    def _no_preview(self, reason: object) -> None:
        self.swipe.show_images()
        self.decisions.clear()
        self.estimate.setText(tr("No preview. {0}").format(reason))
        if settings.remedy() in str(reason):
            self._messages.show_setup()

    def _show(self, preview: dict[str, Any]) -> None:
        self.swipe.show_images(image_of(preview["original"]), image_of(preview["decoded"]))
        self.decisions.setText("\n".join(preview["decisions"][:6]))
        size = QgsFileUtils.representFileSize(preview["estimated_bytes"])
        lines = [tr("Estimated size: {0}, {1:.1f} times smaller than uncompressed.").format(size, preview["ratio"])]
        if preview["max_error"]:
            text = tr("Here, without a region: PSNR {0:.1f} dB, largest error {1:.4g}.")
            lines.append(text.format(preview["psnr"], preview["max_error"]))
        else:
            lines.append(tr("Here, every value is exact."))
        self.estimate.setText("\n".join(lines))

    def accept(self) -> None:
        """Starts compressing in the background and closes, or stays open and says what is missing."""
        layer = self.layer.currentLayer()
        output = self.output.filePath().strip()
        region = self.region.parameters() if self.region.isChecked() else {}
        if layer is None or region is None or not os.path.isabs(output):
            if layer is None:
                missing = tr("a raster")
            elif region is None:
                missing = tr("or draw a region")
            else:
                missing = tr("where to save")
            self.problem.setText(tr("Choose {0}.").format(missing))
            return
        if not output.lower().endswith(".tfold"):
            output += ".tfold"
        if os.path.exists(output):
            question = tr("{0} exists. Replace it?").format(Path(output).name)
            if QMessageBox.question(self, self.windowTitle(), question) != QMessageBox.StandardButton.Yes:
                return
        parameters = {
            "INPUT": layer.id(),
            "EFFORT": self.effort.currentIndex(),
            "OUTPUT": output,
            **self._target(),
            **self.bands.parameters(),
            **region,
        }
        feedback = tasks.Feedback()
        messages = self._messages
        button = tr("Open archive"), lambda: open_archive(output, messages)
        name = "roiencode" if region else "compress"
        tasks.run_algorithm(
            name, parameters, feedback, lambda results: messages.report(feedback, bool(results), button)
        )
        super().accept()

    def done(self, result: int) -> None:
        """Stops the preview and lets go of the map, however the dialog was closed."""
        self._timer.stop()
        tasks.cancel(self._preview_task)
        self._canvas.extentsChanged.disconnect(self._refresh)
        self.layer.layerChanged.disconnect(self._layer_changed)
        self.region.tool.dispose()
        super().done(result)
