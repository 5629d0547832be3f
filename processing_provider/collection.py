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


def code_lengths() -> dict[int | None, str]:
    return {None: tr("Default"), 16: "16", 32: "32", 64: "64", 128: "128"}


class CollectionAlgorithm(Algorithm):
    FOLDER, PATCH, CODE_BITS = "FOLDER", "PATCH", "CODE_BITS"

    def add_collection(self, folder_help: str) -> None:
        self.add(
            RastersParameter(self.INPUT, tr("Rasters and archives"), RASTERS, optional=True),
            tr("Layers or files. Give these, a folder, or both."),
        )
        self.add(QgsProcessingParameterFile(self.FOLDER, tr("Folder"), FOLDER, optional=True), folder_help)
        self.add_integer(
            self.PATCH,
            tr("Patch size in pixels"),
            tr("The side of a place, a multiple of 8 from 32 to 512. Usually 64."),
            minimum=32,
        )
        self.add_choice(
            self.CODE_BITS, tr("Code length in bits"), tr("64 suits most catalogs."), code_lengths(), advanced=True
        )
        self.add_bands()

    def prepareAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> bool:
        self.paths = [folder] if (folder := self.parameterAsFile(parameters, self.FOLDER, context)) else []
        for item in _listed(parameters.get(self.INPUT) or []):
            layers = [] if _is_path(item) else self.parameterAsLayerList({self.INPUT: item}, self.INPUT, context)
            self.paths += [layer.source() for layer in layers] or [str(item)]
        return super().prepareAlgorithm(parameters, context, feedback)

    def collection_arguments(self, parameters: Values, context: Any) -> Values:
        if not self.paths:
            raise QgsProcessingException(tr("Give some rasters, or a folder."))
        return {
            "patch": self.parameterAsInt(parameters, self.PATCH, context) or None,
            "bits": self.choice(parameters, self.CODE_BITS, context, code_lengths()),
            "model": self.model(parameters, context),
            "bands": self.bands(parameters, context),
        }
