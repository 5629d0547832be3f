"""Names that differ between QGIS 3.22 and 4.x. No other module asks which version it runs in."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    Qgis,
    QgsApplication,
    QgsDataItem,
    QgsDataProvider,
    QgsMapLayer,
    QgsMapLayerProxyModel,
    QgsProcessing,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsRasterMinMaxOrigin,
    QgsTask,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QThreadPool
from qgis.PyQt.QtWidgets import QDialog


def _member(scope: str, name: str, old_scope: Any, old_name: str | None = None) -> Any:
    """Qgis.<scope>.<name> where the enum has moved there, else the member of the class that it came from."""
    return getattr(getattr(Qgis, scope), name) if hasattr(Qgis, scope) else getattr(old_scope, old_name or name)


def _flags(kind: str, value: Any) -> Any:
    """As Qgis.<kind> where that exists. OR-ing its members gives an int, which QGIS refuses as a method's result."""
    return getattr(Qgis, kind)(value) if hasattr(Qgis, kind) else value


ADVANCED = _member("ProcessingParameterFlag", "Advanced", QgsProcessingParameterDefinition, "FlagAdvanced")
DOUBLE = _member("ProcessingNumberParameterType", "Double", QgsProcessingParameterNumber)
INTEGER = _member("ProcessingNumberParameterType", "Integer", QgsProcessingParameterNumber)
NUMERIC_FIELD = _member("ProcessingFieldParameterDataType", "Numeric", QgsProcessingParameterField)
FOLDER = _member("ProcessingFileParameterBehavior", "Folder", QgsProcessingParameterFile)
ANY_GEOMETRY = _member("ProcessingSourceType", "VectorAnyGeometry", QgsProcessing, "TypeVectorAnyGeometry")
RASTERS = _member("ProcessingSourceType", "Raster", QgsProcessing, "TypeRaster")
POLYGONS = _member("ProcessingSourceType", "VectorPolygon", QgsProcessing, "TypeVectorPolygon")
try:
    NO_GEOMETRY_CHECK = Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks
except AttributeError:
    from qgis.core import QgsProcessingFeatureSource

    NO_GEOMETRY_CHECK = QgsProcessingFeatureSource.FlagSkipGeometryValidityChecks


RASTER_LAYER = _member("LayerType", "Raster", QgsMapLayer, "RasterLayer")
VECTOR_LAYER = _member("LayerType", "Vector", QgsMapLayer, "VectorLayer")
POLYGON_GEOMETRY = _member("GeometryType", "Polygon", QgsWkbTypes, "PolygonGeometry")
RASTER_FILTER = _member("LayerFilter", "RasterLayer", QgsMapLayerProxyModel)
VECTOR_FILTER = _member("LayerFilter", "HasGeometry", QgsMapLayerProxyModel)
FILE_ITEMS = _flags(
    "DataItemProviderCapabilities", _member("DataItemProviderCapability", "Files", QgsDataProvider, "File")
)
CUSTOM_ITEM = _member("BrowserItemType", "Custom", QgsDataItem)
CUMULATIVE_CUT = _member("RasterRangeLimit", "CumulativeCut", QgsRasterMinMaxOrigin)
FERTILE = _flags("BrowserItemCapabilities", _member("BrowserItemCapability", "Fertile", QgsDataItem))
POPULATED = _member("BrowserItemState", "Populated", QgsDataItem)


def thread_pools() -> list[Any]:
    """Maps are drawn in the global pool. Tasks ran there too, until QGIS 3.34 gave them their own."""
    manager = QgsApplication.taskManager()
    if hasattr(manager, "threadPool"):
        return [QThreadPool.globalInstance(), manager.threadPool()]
    return [QThreadPool.globalInstance()]


def show_algorithm_dialog(dialog: Any) -> None:
    """From QGIS 4.2 it is a widget, to which only `exec` gives a window. That returns when the window is closed."""
    dialog.show()
    if not isinstance(dialog, QDialog):
        dialog.exec()


def add_to_history(algorithm: Any, parameters: dict[str, Any], context: Any) -> None:
    """Processing's own dialog does this for the runs that it starts."""
    from qgis.gui import QgsGui

    command = algorithm.asPythonCommand(parameters, context)
    if hasattr(QgsGui, "historyProviderRegistry"):
        entry = {
            "python_command": command,
            "algorithm_id": algorithm.id(),
            "parameters": algorithm.asMap(parameters, context),
        }
        QgsGui.historyProviderRegistry().addEntry("processing", entry)
    else:
        from processing.core.ProcessingLog import ProcessingLog

        ProcessingLog.addToLog(command)


# From QGIS 3.26 on, a task can be kept out of the notifications and the question on quitting.
QUIET_TASK = QgsTask.Flag.CanCancel
for _name in ("CancelWithoutPrompt", "Silent"):
    QUIET_TASK |= getattr(QgsTask.Flag, _name, QgsTask.Flag.CanCancel)
