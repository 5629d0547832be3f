"""Tools for pointing at the map."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsGeometry, QgsRectangle
from qgis.gui import QgsMapTool, QgsRubberBand
from qgis.PyQt.QtCore import Qt, pyqtSignal
from qgis.PyQt.QtGui import QColor

from ..processing_provider.compat import POLYGON_GEOMETRY

DRAG_PIXELS = 5


def outline(canvas: Any) -> QgsRubberBand:
    """An empty amber rubber band for polygons. The caller removes it from the canvas's scene."""
    band = QgsRubberBand(canvas, POLYGON_GEOMETRY)
    band.setStrokeColor(QColor(255, 196, 0))
    band.setFillColor(QColor(255, 196, 0, 30))
    band.setWidth(2)
    return band


class _Tool(QgsMapTool):
    drawn = pyqtSignal(QgsGeometry)  # in the map's CRS

    def __init__(self, canvas: Any) -> None:
        super().__init__(canvas)
        self.setCursor(Qt.CursorShape.CrossCursor)
        self._band = outline(canvas)
        self._points: list[Any] = []

    def _clear(self) -> None:
        self._points = []
        self._band.reset(POLYGON_GEOMETRY)

    def deactivate(self) -> None:
        self._clear()
        super().deactivate()

    def dispose(self) -> None:
        self.canvas().unsetMapTool(self)
        self.canvas().scene().removeItem(self._band)


class PickTool(_Tool):
    """A click gives a point, and a drag a rectangle."""

    def canvasPressEvent(self, event: Any) -> None:
        """The left button fixes the first corner."""
        if event.button() == Qt.MouseButton.LeftButton:
            self._points = [event.mapPoint()]

    def canvasMoveEvent(self, event: Any) -> None:
        """Shows the rectangle during a drag."""
        if self._points:
            self._band.setToGeometry(QgsGeometry.fromRect(QgsRectangle(self._points[0], event.mapPoint())), None)

    def canvasReleaseEvent(self, event: Any) -> None:
        """Emits `drawn`: a rectangle if both sides exceed DRAG_PIXELS, or else a point."""
        if self._points:
            box = QgsRectangle(self._points[0], event.mapPoint())
            dragged = min(box.width(), box.height()) > DRAG_PIXELS * self.canvas().mapUnitsPerPixel()
            self._clear()
            self.drawn.emit(QgsGeometry.fromRect(box) if dragged else QgsGeometry.fromPointXY(event.mapPoint()))


class PolygonTool(_Tool):
    """Left clicks add corners, a right click ends the polygon, and Escape drops it."""

    def canvasMoveEvent(self, event: Any) -> None:
        """Shows the polygon with the pointer as its last corner."""
        if self._points:
            self._band.setToGeometry(QgsGeometry.fromPolygonXY([[*self._points, event.mapPoint()]]), None)

    def canvasReleaseEvent(self, event: Any) -> None:
        """Adds a corner, or ends the polygon and emits `drawn` if it has at least three."""
        if event.button() == Qt.MouseButton.LeftButton:
            self._points.append(event.mapPoint())
            return
        points = self._points
        self._clear()
        if len(points) >= 3:
            self.drawn.emit(QgsGeometry.fromPolygonXY([points]))

    def keyPressEvent(self, event: Any) -> None:
        """Escape drops the corners so far."""
        if event.key() == Qt.Key.Key_Escape:
            self._clear()
