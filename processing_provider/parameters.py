"""Processing parameters: those derived from the backend's options, and those that take files QGIS cannot open."""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsRasterLayer,
)

from ..definitions.fields import Option
from .archive_names import backend_name, is_archive
from .compat import DOUBLE, INTEGER
from .settings import tr


def archive_filter() -> str:
    """A file dialog's filter for .tfold files."""
    return tr("Terrafold archives (*.tfold)")


def model_filter() -> str:
    """A file dialog's filter for .safetensors files."""
    return tr("Terrafold models (*.safetensors)")


def table_filter() -> str:
    """A file dialog's filter for delimited text."""
    return tr("Tables (*.csv *.tsv *.txt)")


def catalog_filter() -> str:
    """A file dialog's filter for GeoPackages."""
    return tr("Catalogs (*.gpkg)")


def is_for_backend(value: Any) -> bool:
    """Whether it is a file, a folder, or any name of an archive."""
    return isinstance(value, str) and (os.path.exists(value) or is_archive(backend_name(value)))


class RasterParameter(QgsProcessingParameterRasterLayer):
    """Also takes a folder, or a file that QGIS cannot open, so that the backend can read it or say what is wrong."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        """True for what `is_for_backend`; QGIS judges the rest."""
        return is_for_backend(value) or super().checkValueIsAcceptable(value, context)

    def clone(self) -> RasterParameter:
        """A copy of this class, where QGIS's own would be of the base class."""
        return RasterParameter(self)


class FileParameter(QgsProcessingParameterFile):
    """Takes any name, so that the backend can say what is wrong with the file; and an archive that is a layer."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        """True for any name or raster layer; QGIS judges the rest."""
        named = bool(value) and isinstance(value, (str, QgsRasterLayer))
        return named or super().checkValueIsAcceptable(value, context)

    def clone(self) -> FileParameter:
        """A copy of this class, where QGIS's own would be of the base class."""
        return FileParameter(self)


def choices_of(option: Option) -> dict[Any, str]:
    """In the order that Processing stores, with their titles."""
    unset = {None: tr("Default")} if option.default is None else {}
    return {**unset, **{value: tr(title) for value, title in (option.choices or {}).items()}}


def parameter_for(name: str, option: Option) -> Any:
    """Each is optional, since the modeler calls a model invalid if it lacks a parameter that a later release adds."""
    label = tr(option.label)
    if option.kind == "flag":
        return QgsProcessingParameterBoolean(name, label, defaultValue=False, optional=True)
    if option.kind in ("number", "integer"):
        kind = DOUBLE if option.kind == "number" else INTEGER
        return QgsProcessingParameterNumber(name, label, kind, option.default, optional=True, minValue=option.low)
    if option.kind == "choice":
        choices = choices_of(option)
        position = list(choices).index(option.default)
        return QgsProcessingParameterEnum(name, label, list(choices.values()), defaultValue=position, optional=True)
    if option.kind in ("path", "model_file"):
        filters = {"FILE": model_filter(), "TABLE": table_filter(), "GPKG": catalog_filter()}
        return FileParameter(name, label, optional=True, fileFilter=filters.get(str(option.metavar), ""))
    return QgsProcessingParameterString(name, label, optional=True)
