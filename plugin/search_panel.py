"""The search panel: point at a place, see the places like it, and refine."""

from __future__ import annotations

import os
from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsGeometry,
    QgsProcessingUtils,
    QgsProject,
    QgsSettings,
)
from qgis.gui import QgsDockWidget, QgsFileWidget, QgsMapLayerComboBox
from qgis.PyQt.QtCore import QSize, Qt
from qgis.PyQt.QtGui import QIcon, QPixmap
from qgis.PyQt.QtWidgets import (
    QAbstractItemView,
    QFormLayout,
    QHBoxLayout,
    QListView,
    QListWidget,
    QListWidgetItem,
    QSpinBox,
    QWidget,
)

from ..processing_provider import settings
from ..processing_provider.algorithm import icon
from ..processing_provider.compat import POLYGON_GEOMETRY, RASTER_FILTER
from ..processing_provider.inputs import corners
from ..processing_provider.parameters import catalog_filter
from ..processing_provider.settings import tr
from . import tasks
from .find_all import FindAll, add_scratch_layer, button
from .map_tools import PickTool, outline
from .messages import Messages
from .setup_dialog import plain_label
from .swipe import image_of

LAST_CATALOG = "terrafold/catalog"
THUMBNAIL = 76


class SearchPanel(QgsDockWidget):
    """Shows hits as thumbnails and as outlines on the map. `build_catalog` is the action of its Build button."""

    def __init__(self, iface: Any, messages: Messages, build_catalog: Any) -> None:
        super().__init__(tr("Similar places"), iface.mainWindow())
        self.setObjectName("TerrafoldSearch")
        self._canvas = iface.mapCanvas()
        self._messages = messages
        self._query: dict[str, Any] = {}
        self._marks: dict[int, bool] = {}  # by patch: whether it is a good hit
        self._task: Any = None
        self._output = ""
        self._notes: list[str] = []
        self.hits: list[dict[str, Any]] = []
        self.tool = PickTool(self._canvas)
        self._outlines = outline(self._canvas)

        self.catalog = QgsFileWidget()
        self.layer = QgsMapLayerComboBox()
        self.count = QSpinBox()
        self.catalog.setFilter(catalog_filter())
        self.catalog.setFilePath(QgsSettings().value(LAST_CATALOG, "", str))
        self.catalog.setToolTip(tr("The catalog to search."))
        self.layer.setFilters(RASTER_FILTER)
        self.layer.setAllowEmptyLayer(True)
        self.layer.setLayer(None)
        self.layer.setToolTip(tr("The raster that the example is read from. Empty: it is looked up in the catalog."))
        self.count.setRange(1, 200)
        self.count.setValue(12)
        self.count.setToolTip(tr("How many places to show."))
        self.pick = button(
            tr("Pick on map"), tr("Click a place, or drag a box of the size of what you seek."), self.start_picking
        )
        self.pick.setCheckable(True)
        self.pick.setIcon(icon("similaritysearch"))
        self.tool.setButton(self.pick)
        self.build = button(tr("Build…"), tr("Make or update a catalog."), build_catalog)
        self.good = button(tr("Good"), tr("Find more like the selected hits."), lambda: self._mark(True))
        self.bad = button(tr("Bad"), tr("Find fewer like the selected hits."), lambda: self._mark(False))
        self.keep = button(tr("Keep as layer"), tr("Add these hits to the project."), self._keep)
        self.all = FindAll(self._ask)
        self.list = QListWidget()
        self.status = plain_label(tr("Choose a catalog, then pick a place on the map."))
        self.list.setViewMode(QListView.ViewMode.IconMode)
        self.list.setResizeMode(QListView.ResizeMode.Adjust)
        self.list.setMovement(QListView.Movement.Static)
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.list.setIconSize(QSize(THUMBNAIL, THUMBNAIL))
        self.list.setGridSize(QSize(THUMBNAIL + 8, THUMBNAIL + 28))
        self._arrange()

        self.tool.drawn.connect(self.search_at)
        self.list.itemClicked.connect(self._zoom)
        self.list.itemSelectionChanged.connect(self._enable)
        self.closed.connect(self._put_away)
        self._enable()

    def _arrange(self) -> None:
        self.setWidget(QWidget())
        form = QFormLayout(self.widget())
        rows = [QHBoxLayout() for _ in range(3)]
        groups = (self.catalog, self.build), (self.count, self.pick), (self.good, self.bad, self.keep)
        for row, widgets in zip(rows, groups):
            for widget in widgets:
                row.addWidget(widget)
        form.addRow(tr("Catalog"), rows[0])
        form.addRow(tr("Example from"), self.layer)
        form.addRow(tr("Hits"), rows[1])
        for part in (self.list, rows[2], self.all, self.status):
            form.addRow(part)

    def _enable(self) -> None:
        for marker in (self.good, self.bad):
            marker.setEnabled(bool(self.list.selectedItems()))
        self.keep.setEnabled(bool(self.hits))

    def start_picking(self) -> None:
        """Makes the next click or drag on the map a query."""
        self._canvas.setMapTool(self.tool)
        self.pick.setChecked(True)

    def search_at(self, geometry: QgsGeometry) -> None:
        """Starts a new search from a point or a rectangle in the map's CRS. Earlier marks are forgotten."""
        if not self._messages.backend_is_ready():
            return
        if not os.path.isfile(self.catalog.filePath()):
            self.status.setText(tr("Choose a catalog first, or build one."))
            return
        QgsSettings().setValue(LAST_CATALOG, self.catalog.filePath())
        box = corners(geometry.boundingBox())
        layer = self.layer.currentLayer()
        self._marks = {}
        self._query = {
            "catalog": self.catalog.filePath(),
            "query": layer.source() if layer else None,
            "crs": self._canvas.mapSettings().destinationCrs().toWkt() or None,
        }
        if geometry.type() == POLYGON_GEOMETRY:
            self._query["extent"] = box
        else:
            self._query["point"] = box[:2]
        self._search()

    def _arguments(self) -> dict[str, Any]:
        return {
            **self._query,
            "like": [patch for patch, good in self._marks.items() if good],
            "unlike": [patch for patch, good in self._marks.items() if not good],
            "k": self.count.value(),
            **settings.run_options(),
        }

    def _ask(self, options: dict[str, Any], use: Callable[[dict[str, Any]], str]) -> None:
        """The present search again, with more outputs. `use` gets its result, and says what to tell the user."""
        arguments = {**self._arguments(), **options}

        def done(result: dict[str, Any]) -> None:
            self._outlines.reset(POLYGON_GEOMETRY)  # they would hide the map
            outcome = use(result)
            new_notes = [note for note in result["notes"] if note not in self._notes]
            self.status.setText(" ".join([outcome, *new_notes]))

        tasks.cancel(self._task)
        self.status.setText(tr("Mapping…"))
        self._task = tasks.BackendTask(
            tr("Mapping similar places"), lambda call: call("search", arguments)["result"], done, self._fail
        )

    def _search(self) -> None:
        arguments = {**self._arguments(), "output": QgsProcessingUtils.generateTempFilename("similar_places.gpkg")}
        self.all.reset(False)

        def work(call: tasks.Call) -> tuple[dict[str, Any], list[Any]]:
            result = call("search", arguments)["result"]
            places = [(hit["source"], hit["window"]) for hit in result["hits"]]
            return result, call("thumbnails", {"places": places, **settings.run_options()})["result"]

        tasks.cancel(self._task)
        self.status.setText(tr("Searching…"))
        self._task = tasks.BackendTask(tr("Finding similar places"), work, lambda both: self._show(*both), self._fail)

    def _fail(self, error: Exception) -> None:
        self.status.setText(str(error))
        if settings.remedy() in str(error):
            self._messages.show_setup()

    def _show(self, result: dict[str, Any], pictures: list[Any]) -> None:
        self.hits = result["hits"]
        self._output = result["output"]
        self._notes = result["notes"]
        self.list.clear()
        self.all.reset(bool(self.hits))
        self._outlines.reset(POLYGON_GEOMETRY)
        for hit, picture in zip(self.hits, pictures):
            thumbnail = icon("terrafold")
            if picture:
                scaled = image_of(picture).scaled(THUMBNAIL, THUMBNAIL, Qt.AspectRatioMode.KeepAspectRatio)
                thumbnail = QIcon(QPixmap.fromImage(scaled))
            tick = " ✓" if self._marks.get(hit["patch"]) else ""
            item = QListWidgetItem(thumbnail, f"{hit['rank']}{tick}", self.list)
            item.setToolTip(
                f"<p>{escape(Path(hit['source']).name)}</p>" + tr("Distance {0:.3f}").format(hit["distance"])
            )
            if hit["footprint"]:
                self._outlines.addGeometry(
                    QgsGeometry.fromWkt(hit["footprint"]), QgsCoordinateReferenceSystem("EPSG:4326")
                )
        good = sum(self._marks.values())
        advice = tr("Click a hit to go there. Mark hits as good or bad to refine.")
        if self._marks:
            advice = tr("Learned from {0} good and {1} bad mark(s).").format(good, len(self._marks) - good)
        self.status.setText(" ".join([advice, *result["notes"]]))
        self._enable()

    def _zoom(self, item: QListWidgetItem) -> None:
        footprint = self.hits[self.list.row(item)]["footprint"]
        if not footprint:
            self.status.setText(tr("That image has no place on the map."))
            return
        shape = QgsGeometry.fromWkt(footprint)
        crs = self._canvas.mapSettings().destinationCrs()
        shape.transform(QgsCoordinateTransform(QgsCoordinateReferenceSystem("EPSG:4326"), crs, QgsProject.instance()))
        self._canvas.setExtent(shape.boundingBox().buffered(shape.boundingBox().width()))
        self._canvas.refresh()

    def _mark(self, good: bool) -> None:
        for item in self.list.selectedItems():
            hit = self.hits[self.list.row(item)]
            self._marks[hit["patch"]] = good
        self._search()

    def _keep(self) -> None:
        add_scratch_layer(self._output, tr("Similar places"))
        self._outlines.reset(POLYGON_GEOMETRY)

    def _put_away(self) -> None:
        self._canvas.unsetMapTool(self.tool)
        self._outlines.reset(POLYGON_GEOMETRY)

    def dispose(self) -> None:
        """Cancels the search, and takes the tool and the outlines off the map."""
        tasks.cancel(self._task)
        self.tool.dispose()
        self._canvas.scene().removeItem(self._outlines)
