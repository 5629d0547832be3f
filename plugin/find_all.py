"""The search panel's row for the similarity map: find all, set a threshold, and make polygons."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgis.core import QgsFeatureRequest, QgsProcessingUtils, QgsProject, QgsVectorLayer
from qgis.PyQt.QtCore import Qt, QTimer
from qgis.PyQt.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSlider, QWidget

from ..processing_provider.settings import tr

Result = dict[str, Any]
Ask = Callable[[dict[str, Any], Callable[[Result], str]], None]  # more options of the search, and what to do then


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    """A button whose `action` is called without Qt's `checked` argument."""
    made = QPushButton(text)
    made.setToolTip(tip)
    made.clicked.connect(lambda: action())
    return made


def add_scratch_layer(path: str, name: str) -> None:
    """With the style beside it. QGIS offers to save a scratch layer."""
    layer = QgsVectorLayer(path, name, "ogr").materialize(QgsFeatureRequest())
    layer.loadNamedStyle(str(Path(path).with_suffix(".qml")))
    QgsProject.instance().addMapLayer(layer)


class FindAll(QWidget):
    """Repeats the panel's search through `ask`, for a map that the slider filters, or for polygons."""

    def __init__(self, ask: Ask) -> None:
        super().__init__()
        self._ask = ask
        self._layer_id = ""
        self.start = button(tr("Find all"), tr("Map how similar every patch of the catalog is."), self._map)
        self.polygons = button(tr("Polygons"), tr("Outline all that reaches the threshold."), self._outline)
        self.threshold = QSlider(Qt.Orientation.Horizontal)
        self._value = QLabel()
        self.threshold.setRange(0, 100)
        self.threshold.setToolTip(tr("The threshold: the least similarity that the map shows."))
        self._settled = QTimer(self)  # so that dragging does not filter the layer at every step
        self._settled.setSingleShot(True)
        self._settled.setInterval(120)
        self._settled.timeout.connect(self._filter)
        self.threshold.valueChanged.connect(self._moved)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        for widget in (self.start, self.threshold, self._value, self.polygons):
            row.addWidget(widget)
        self.reset(False)

    def layer(self) -> QgsVectorLayer | None:
        """None once the user has removed it."""
        return QgsProject.instance().mapLayer(self._layer_id)

    def reset(self, has_hits: bool) -> None:
        """The question has changed, so the threshold no longer belongs to the map that is shown."""
        self.start.setEnabled(has_hits)
        self.threshold.setEnabled(False)
        self.polygons.setEnabled(False)

    def _map(self) -> None:
        self._ask({"map": QgsProcessingUtils.generateTempFilename("similarity.gpkg")}, self._show)

    def _show(self, result: Result) -> str:
        if self.layer():
            QgsProject.instance().removeMapLayer(self._layer_id)
        layer = QgsVectorLayer(result["map"], tr("Similarity"), "ogr")
        self._layer_id = QgsProject.instance().addMapLayer(layer).id()
        self.threshold.setEnabled(True)
        self.polygons.setEnabled(True)
        self.threshold.setValue(round(100 * result["threshold"]))
        self._moved()
        return tr("Move the slider to set the threshold, then make polygons.")

    def _moved(self) -> None:
        self._value.setText(f"{self.threshold.value() / 100:.2f}")
        self._settled.start()

    def _filter(self) -> None:
        if layer := self.layer():
            layer.setSubsetString(f'"similarity" >= {self.threshold.value() / 100:.2f}')

    def _outline(self) -> None:
        def add(result: Result) -> str:
            if not result["areas"]:
                return tr("Nothing reaches {0:.2f}. Lower the threshold.").format(result["threshold"])
            add_scratch_layer(result["polygons"], tr("Similarity from {0:.2f}").format(result["threshold"]))
            return tr("Added {0} polygon(s).").format(result["areas"])

        path = QgsProcessingUtils.generateTempFilename("areas.gpkg")
        self._ask({"polygons": path, "threshold": self.threshold.value() / 100}, add)
