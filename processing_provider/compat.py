"""Names that differ between QGIS 3.22 and 4.x. No other module asks which version it runs in."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    Qgis,
    QgsProcessing,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
)


def _member(scope: str, name: str, old_scope: Any, old_name: str | None = None) -> Any:
    """Qgis.<scope>.<name> where the enum has moved there, else the member of the class that it came from."""
    return getattr(getattr(Qgis, scope), name) if hasattr(Qgis, scope) else getattr(old_scope, old_name or name)


ADVANCED = _member("ProcessingParameterFlag", "Advanced", QgsProcessingParameterDefinition, "FlagAdvanced")
DOUBLE = _member("ProcessingNumberParameterType", "Double", QgsProcessingParameterNumber)
INTEGER = _member("ProcessingNumberParameterType", "Integer", QgsProcessingParameterNumber)
NUMERIC_FIELD = _member("ProcessingFieldParameterDataType", "Numeric", QgsProcessingParameterField)
FOLDER = _member("ProcessingFileParameterBehavior", "Folder", QgsProcessingParameterFile)
ANY_GEOMETRY = _member("ProcessingSourceType", "VectorAnyGeometry", QgsProcessing, "TypeVectorAnyGeometry")
POLYGONS = _member("ProcessingSourceType", "VectorPolygon", QgsProcessing, "TypeVectorPolygon")
try:
    NO_GEOMETRY_CHECK = Qgis.ProcessingFeatureSourceFlag.SkipGeometryValidityChecks
except AttributeError:
    from qgis.core import QgsProcessingFeatureSource

    NO_GEOMETRY_CHECK = QgsProcessingFeatureSource.FlagSkipGeometryValidityChecks
