"""The Compress dialog's controls for a region of interest."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsFeature, QgsProcessingFeatureSourceDefinition, QgsProject, QgsVectorLayer
from qgis.gui import QgsMapLayerComboBox
from qgis.PyQt.QtWidgets import QCheckBox, QComboBox, QFormLayout, QGroupBox, QHBoxLayout, QToolButton

from ..processing_provider.compat import VECTOR_FILTER
from ..processing_provider.settings import tr
from .map_tools import PolygonTool


class RegionBox(QGroupBox):
    """Takes the region from a vector layer, or from polygons that are drawn on the map."""

    def __init__(self, canvas: Any) -> None:
        super().__init__(tr("Keep a region at higher quality"))
        self.setCheckable(True)
        self.setChecked(False)
        self._canvas = canvas
        self._drawn_id = ""
        self.layer = QgsMapLayerComboBox()
        self.draw = QToolButton()
        self.selected = QCheckBox()
        self.quality = QComboBox()
        self.layer.setFilters(VECTOR_FILTER)
        self.layer.setToolTip(tr("Every pixel that these features touch is in the region."))
        self.draw.setText(tr("Draw"))
        self.draw.setCheckable(True)
        self.draw.setToolTip(tr("Draw polygons on the map: click the corners, then right-click."))
        self.selected.setText(tr("Selected features only"))
        self.selected.setToolTip(tr("Leave out the features that are not selected."))
        self.quality.addItem(tr("Sharper (6 dB more)"), {"ROI_GAIN": 6})
        self.quality.addItem(tr("Much sharper (12 dB more)"), {"ROI_GAIN": 12})
        self.quality.addItem(tr("Lossless"), {"ROI_LOSSLESS": True})
        self.quality.setToolTip(tr("With a fixed size, the background pays for this."))
        self.tool = PolygonTool(canvas)
        self.tool.setButton(self.draw)
        self.tool.drawn.connect(self._add)
        self.draw.clicked.connect(lambda on: canvas.setMapTool(self.tool) if on else canvas.unsetMapTool(self.tool))

        row = QHBoxLayout()
        form = QFormLayout(self)
        row.addWidget(self.layer, 1)
        row.addWidget(self.draw)
        form.addRow(tr("Region"), row)
        form.addRow("", self.selected)
        form.addRow(tr("Inside"), self.quality)

    def use(self, layer: Any) -> None:
        """Turns the region on with this layer: with its selected features, if it has any."""
        self.setChecked(True)
        self.layer.setLayer(layer)
        self.selected.setChecked(layer.selectedFeatureCount() > 0)

    def _add(self, geometry: Any) -> None:
        """Drawn polygons go into a scratch layer, where they can be edited or kept like any other."""
        project = QgsProject.instance()
        crs = self._canvas.mapSettings().destinationCrs()
        layer = project.mapLayer(self._drawn_id)
        if layer is None or layer.crs() != crs:
            layer = QgsVectorLayer("Polygon?crs=EPSG:4326", tr("Region of interest"), "memory")
            layer.setCrs(crs)
            layer.setOpacity(0.5)
            self._drawn_id = project.addMapLayer(layer).id()
        feature = QgsFeature()
        feature.setGeometry(geometry)
        layer.dataProvider().addFeature(feature)
        layer.updateExtents()
        layer.triggerRepaint()
        self.use(layer)

    def parameters(self) -> dict[str, Any] | None:
        """For terrafold:roiencode; None if no layer is chosen."""
        if (layer := self.layer.currentLayer()) is None:
            return None
        source = QgsProcessingFeatureSourceDefinition(layer.id(), self.selected.isChecked())
        return {"ROI": source, **self.quality.currentData()}
