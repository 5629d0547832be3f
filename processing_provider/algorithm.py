"""What all of Terrafold's algorithms share."""

from __future__ import annotations

import math
import os
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingUtils,
    QgsRasterLayer,
)
from qgis.PyQt.QtGui import QIcon

from ..installation.environment import PLUGIN_FOLDER
from . import settings
from .client import BackendError
from .compat import ADVANCED, DOUBLE, INTEGER
from .inputs import RasterInput
from .settings import tr

Values = dict[str, Any]


def icon(name: str) -> QIcon:
    return QIcon(str(PLUGIN_FOLDER / "resources" / "icons" / f"{name}.svg"))


def archive_filter() -> str:
    return tr("Terrafold archives (*.tfold)")


def model_filter() -> str:
    return tr("Terrafold models (*.safetensors)")


def table_filter() -> str:
    return tr("Tables (*.csv *.tsv *.txt)")


def decibels(metrics: Values) -> float | None:
    """JSON has no infinity, so the backend sends none for a PSNR without error."""
    return math.inf if metrics["max_error"] == 0 else metrics["psnr"]


class RasterParameter(QgsProcessingParameterRasterLayer):
    """Also takes a file that QGIS cannot open, so that the backend can read it or say what is wrong with it."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return (isinstance(value, str) and os.path.isfile(value)) or super().checkValueIsAcceptable(value, context)

    def clone(self) -> RasterParameter:
        return RasterParameter(self)


class FileParameter(QgsProcessingParameterFile):
    """Takes any name, so that the backend can say what is wrong with the file; and an archive that is a layer."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        named = bool(value) and isinstance(value, (str, QgsRasterLayer))
        return named or super().checkValueIsAcceptable(value, context)

    def clone(self) -> FileParameter:
        return FileParameter(self)


class Algorithm(QgsProcessingAlgorithm):
    INPUT, OUTPUT = "INPUT", "OUTPUT"

    def createInstance(self) -> Algorithm:
        return type(self)()

    def icon(self) -> QIcon:
        return icon(self.name())

    def add(self, parameter: Any, help_text: str, advanced: bool = False) -> None:
        parameter.setHelp(help_text)
        if advanced:
            parameter.setFlags(parameter.flags() | ADVANCED)
        self.addParameter(parameter)

    def add_integer(self, name: str, label: str, help_text: str, minimum: int, advanced: bool = False) -> None:
        self.add(
            QgsProcessingParameterNumber(name, label, INTEGER, optional=True, minValue=minimum), help_text, advanced
        )

    def add_number(self, name: str, label: str, help_text: str, minimum: float = 0, advanced: bool = False) -> None:
        """An optional real number."""
        self.add(
            QgsProcessingParameterNumber(name, label, DOUBLE, optional=True, minValue=minimum), help_text, advanced
        )

    def add_archive_input(self) -> None:
        parameter = FileParameter(self.INPUT, tr("Archive"), fileFilter=archive_filter())
        self.add(parameter, tr("A .tfold file, or an archive layer."))

    def add_outputs(self, **labels: str) -> None:
        for name, label in labels.items():
            self.addOutput(QgsProcessingOutputNumber(name, label))

    def given(self, parameters: Values, name: str) -> bool:
        value = parameters.get(name)
        return value is not None and value != "" and not getattr(value, "isNull", bool)()

    def number(self, parameters: Values, name: str, context: Any) -> float | None:
        return self.parameterAsDouble(parameters, name, context) if self.given(parameters, name) else None

    def numbers(self, parameters: Values, name: str, context: Any) -> list[float] | None:
        """A text parameter of numbers separated by commas."""
        text = self.parameterAsString(parameters, name, context).strip()
        try:
            return [float(part) for part in text.split(",")] if text else None
        except ValueError:
            label = self.parameterDefinition(name).description()
            message = tr("{0}: '{1}' is not a number, or numbers separated by commas.").format(label, text)
            raise QgsProcessingException(message) from None

    def archive(self, parameters: Values, name: str, context: Any) -> str:
        value = parameters.get(name)
        if not isinstance(value, QgsRasterLayer):
            value = self.parameterAsFile(parameters, name, context)
            value = (
                value
                if os.path.exists(value)
                else QgsProcessingUtils.mapLayerFromString(value, context, False) or value
            )
        return value if isinstance(value, str) else value.source()

    def add_model(self, label: str, help_text: str, name: str = "MODEL", advanced: bool = True) -> None:
        model = FileParameter(name, label, optional=True, fileFilter=model_filter())
        self.add(model, f"{help_text} {tr('A bare file name is looked for in the folder of your models.')}", advanced)

    def add_switch(self, name: str, label: str, help_text: str, advanced: bool = False) -> None:
        self.add(QgsProcessingParameterBoolean(name, label, False, True), help_text, advanced)

    def add_bands(self) -> None:
        self.add(
            QgsProcessingParameterString("BANDS", tr("Bands"), optional=True),
            tr("Band numbers separated by commas; red, green, blue for the bundled model. Empty: found by themselves."),
            advanced=True,
        )

    def model(self, parameters: Values, context: Any, name: str = "MODEL") -> str | None:
        model = self.parameterAsFile(parameters, name, context)
        bare = model and not os.path.dirname(model) and not os.path.exists(model)
        return str(settings.model_folder() / model) if bare else model or None

    def bands(self, parameters: Values, context: Any) -> list[float] | None:
        bands = self.numbers(parameters, "BANDS", context)
        return bands and [int(band) if band.is_integer() else band for band in bands]

    def add_choice(
        self,
        name: str,
        label: str,
        help_text: str,
        choices: dict[Any, str],
        default: int = 0,
        advanced: bool = False,
        optional: bool = False,
    ) -> None:
        """Models store the position of a choice, so new ones go at the end."""
        parameter = QgsProcessingParameterEnum(name, label, list(choices.values()), False, default, optional)
        self.add(parameter, help_text, advanced)

    def choice(self, parameters: Values, name: str, context: Any, choices: dict[Any, str]) -> Any:
        return list(choices)[self.parameterAsEnum(parameters, name, context)]

    def prepareAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> bool:
        """Layers belong to the main thread, so what is needed from them is taken here."""
        self.rasters = {}
        for name in [p.name() for p in self.parameterDefinitions() if p.type() == "raster"]:
            if self.given(parameters, name):
                layer = self.parameterAsRasterLayer(parameters, name, context)
                self.rasters[name] = RasterInput(layer, self.parameterAsString(parameters, name, context))
        return True

    def call(self, method: str, arguments: Values, feedback: Any, names: dict[str, str] | None = None) -> Values:
        """Run a backend method and log what it says. Arguments may be `RasterInput`s.

        `names` are those that errors should use for temporary files.
        """
        rasters = [value for value in arguments.values() if isinstance(value, RasterInput)]
        for name in ("output", "raster_output", "error_map", "report"):
            if arguments.get(name) and any(raster.is_at(arguments[name]) for raster in rasters):
                raise QgsProcessingException(tr("The output is also an input. Choose another name."))
        try:
            for raster in rasters:
                if raster.needs_copy and not raster.copy(feedback):
                    raise QgsProcessingException(tr("Cannot copy {0} to a temporary file.").format(raster.source))
            reply = self._call_with_copies(method, arguments, rasters, feedback)
        except BackendError as error:
            message = str(error)
            for path, name in (names or {}).items():
                message = message.replace(path, name)
            raise QgsProcessingException(message) from None
        finally:
            for raster in rasters:
                raster.discard_copy()
        for line in reply["summary"]:
            feedback.pushInfo(line)
        for note in reply["result"].get("notes", ()):
            feedback.pushWarning(note)
        feedback.setProgress(100)
        return reply["result"]

    def _call_with_copies(self, method: str, arguments: Values, rasters: list[RasterInput], feedback: Any) -> Values:
        """QGIS's GDAL may have a driver that the backend's lacks. Each raster that needs it is copied, once."""
        while True:
            try:
                return self._call(method, arguments, feedback)
            except BackendError as error:
                unopened = [raster for raster in rasters if error.kind == "FormatError" and raster.path in str(error)]
                if not any(raster.copy(feedback) for raster in unopened):
                    raise

    def _call(self, method: str, arguments: Values, feedback: Any) -> Values:
        stages = [""]

        def progress(share: float, stage: str) -> None:
            feedback.setProgress(100 * share)
            if stage != stages[-1]:
                stages.append(stage)
                feedback.setProgressText(stage)

        plain = {name: value.path if isinstance(value, RasterInput) else value for name, value in arguments.items()}
        return settings.call(method, {**plain, **settings.run_options()}, progress, feedback.isCanceled)
