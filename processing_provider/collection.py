"""The parameters of algorithms that read many rasters and cut them into patches."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingUtils,
)

from .algorithm import Algorithm, Values
from .archive_names import backend_name, source_of
from .compat import FOLDER, RASTERS
from .parameters import is_for_backend
from .settings import tr


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


class RastersParameter(QgsProcessingParameterMultipleLayers):
    """Also takes files that QGIS cannot open, such as archives, and folders."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        """QGIS judges only the items that the backend cannot take as they are."""
        layers = [item for item in _listed(value) if not is_for_backend(item)]
        return not layers or super().checkValueIsAcceptable(layers if isinstance(value, list) else value, context)

    def clone(self) -> RastersParameter:
        """A copy of this class, where QGIS's own would be of the base class."""
        return RastersParameter(self)


class CollectionAlgorithm(Algorithm):
    """Gathers layers, files and a folder into `paths`, for the backend to read."""

    FOLDER = "FOLDER"

    def add_collection(self, folder_help: str) -> None:
        """Adds INPUT, FOLDER, and the options of patches, codes and bands."""
        self.add(
            RastersParameter(self.INPUT, tr("Rasters and archives"), RASTERS, optional=True),
            tr("Layers or files. Give these, a folder, or both."),
        )
        self.add(QgsProcessingParameterFile(self.FOLDER, tr("Folder"), FOLDER, optional=True), folder_help)
        self.add_options("patch")
        self.add_options(CODE_BITS="bits", advanced=True)
        self.add_options("bands", advanced=True)

    def prepareAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> bool:
        """Fills `paths` on the main thread, to which layers belong."""
        folder = self.parameterAsFile(parameters, self.FOLDER, context)
        self.paths = [folder] if folder else []
        for item in _listed(parameters.get(self.INPUT) or []):
            is_file = is_for_backend(item) and not QgsProcessingUtils.mapLayerFromString(item, context, False)
            layers = [] if is_file else self.parameterAsLayerList({self.INPUT: item}, self.INPUT, context)
            self.paths += [source_of(layer) for layer in layers] or [backend_name(str(item))]
        return super().prepareAlgorithm(parameters, context, feedback)

    def collection_arguments(self, parameters: Values, context: Any) -> Values:
        """The `option_values`. Raises QgsProcessingException if `paths` is empty."""
        if not self.paths:
            raise QgsProcessingException(tr("Give some rasters, or a folder."))
        return self.option_values(parameters, context)
