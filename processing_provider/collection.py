"""The parameters of algorithms that read many rasters and cut them into patches."""

from __future__ import annotations

import os
from typing import Any

from qgis.core import QgsProcessingException, QgsProcessingParameterFile, QgsProcessingParameterMultipleLayers

from .algorithm import Algorithm, Values
from .compat import FOLDER, RASTERS
from .settings import tr


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and os.path.exists(value)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


class RastersParameter(QgsProcessingParameterMultipleLayers):
    """Also takes files that QGIS cannot open, such as archives, and folders."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        layers = [item for item in _listed(value) if not _is_path(item)]
        return not layers or super().checkValueIsAcceptable(layers if isinstance(value, list) else value, context)

    def clone(self) -> RastersParameter:
        return RastersParameter(self)


class CollectionAlgorithm(Algorithm):
    FOLDER = "FOLDER"

    def add_collection(self, folder_help: str) -> None:
        self.add(
            RastersParameter(self.INPUT, tr("Rasters and archives"), RASTERS, optional=True),
            tr("Layers or files. Give these, a folder, or both."),
        )
        self.add(QgsProcessingParameterFile(self.FOLDER, tr("Folder"), FOLDER, optional=True), folder_help)
        self.add_options("patch")
        self.add_options(CODE_BITS="bits", advanced=True)
        self.add_options("bands", advanced=True)

    def prepareAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> bool:
        self.paths = [folder] if (folder := self.parameterAsFile(parameters, self.FOLDER, context)) else []
        for item in _listed(parameters.get(self.INPUT) or []):
            layers = [] if _is_path(item) else self.parameterAsLayerList({self.INPUT: item}, self.INPUT, context)
            self.paths += [layer.source() for layer in layers] or [str(item)]
        return super().prepareAlgorithm(parameters, context, feedback)

    def collection_arguments(self, parameters: Values, context: Any) -> Values:
        if not self.paths:
            raise QgsProcessingException(tr("Give some rasters, or a folder."))
        return self.option_values(parameters, context)
