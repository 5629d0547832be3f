"""What all of Terrafold's algorithms share."""

from __future__ import annotations

import math
import os
from typing import Any

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingParameterEnum,
    QgsProcessingUtils,
    QgsRasterLayer,
)
from qgis.PyQt.QtGui import QIcon

from ..definitions.fields import Option, options_of
from ..definitions.options import RunOptions
from ..installation.environment import PLUGIN_FOLDER
from . import settings
from .archive_names import backend_name, for_history, is_archive, source_of
from .client import BackendError
from .compat import ADVANCED
from .inputs import RasterInput
from .parameters import FileParameter, archive_filter, choices_of, parameter_for
from .settings import tr

Values = dict[str, Any]


def icon(name: str) -> QIcon:
    """From resources/icons, by the stem of its file."""
    return QIcon(str(PLUGIN_FOLDER / "resources" / "icons" / f"{name}.svg"))


def decibels(metrics: Values) -> float | None:
    """JSON has no infinity, so the backend sends none for a PSNR without error."""
    return math.inf if metrics["max_error"] == 0 else metrics["psnr"]


def _find_model(name: str) -> str:
    """A bare file name is one in the folder of the user's models, unless the working folder has it."""
    if not name or os.path.dirname(name) or os.path.exists(name):
        return name
    path = settings.model_folder() / name
    if path.exists() or os.path.splitext(name)[1]:
        return str(path)
    return name  # a model's name, such as dinov2


class Algorithm(QgsProcessingAlgorithm):
    """Makes parameters from the options of a backend job, reads their values, and calls that job."""

    INPUT = "INPUT"
    OUTPUT = "OUTPUT"
    OPTIONS: type = RunOptions  # those of the backend's job

    def __init__(self) -> None:
        super().__init__()
        self._derived: dict[str, str] = {}  # the option behind each parameter that `add_options` made

    def createInstance(self) -> Algorithm:
        """A new one of the same class: Processing makes one for each run."""
        return type(self)()

    def icon(self) -> QIcon:
        """The icon that is named like the algorithm."""
        return icon(self.name())

    def add(self, parameter: Any, help_text: str, advanced: bool = False) -> None:
        """Adds a parameter with its help, among the advanced ones if so asked."""
        parameter.setHelp(help_text)
        if advanced:
            parameter.setFlags(parameter.flags() | ADVANCED)
        self.addParameter(parameter)

    def option(self, name: str) -> Option:
        """The definition of one of `OPTIONS`, by its name in Python."""
        return options_of(self.OPTIONS)[name]

    def label(self, name: str) -> str:
        """An option's label, translated."""
        return tr(self.option(name).label)

    def add_for(self, name: str, parameter: Any, advanced: bool = False) -> None:
        """For an option that needs one of QGIS's own kinds of parameter, such as a layer."""
        self.add(parameter, tr(self.option(name).help), advanced)

    def add_options(self, *names: str, advanced: bool = False, **renamed: str) -> None:
        """A parameter for each option: its name in capitals, or PARAMETER="option". `option_values` reads them."""
        capitalised = {name.upper(): name for name in names}
        for parameter, name in {**capitalised, **renamed}.items():
            option = self.option(name)
            self._derived[parameter] = name
            text = tr(option.help)
            if option.kind == "model_file":
                text += " " + tr("A bare file name is looked for in the folder of your models.")
            self.add(parameter_for(parameter, option), text, advanced)

    def _value(self, option: Option, parameters: Values, name: str, context: Any) -> Any:
        if option.kind == "flag":
            return self.parameterAsBoolean(parameters, name, context)
        if option.kind == "number":
            return self.parameterAsDouble(parameters, name, context)
        if option.kind == "integer":
            return self.parameterAsInt(parameters, name, context)
        if option.kind == "choice":
            return self.choice(parameters, name, context, choices_of(option))
        if option.kind == "path":
            return self.parameterAsFile(parameters, name, context) or None
        if option.kind == "model_file":
            return _find_model(self.parameterAsFile(parameters, name, context)) or None
        text = self.parameterAsString(parameters, name, context).strip()
        try:
            return option.parse(text) if text else None
        except ValueError:
            wanted = tr("a number") if option.kind == "sample_value" else tr("a number, or numbers separated by commas")
            message = tr("{0}: '{1}' is not {2}.").format(tr(option.label), text, wanted)
            raise QgsProcessingException(message) from None

    def option_values(self, parameters: Values, context: Any) -> Values:
        """By option, for those of `add_options` that are set."""
        values = {}
        for parameter, name in self._derived.items():
            if self.given(parameters, parameter):
                values[name] = self._value(self.option(name), parameters, parameter, context)
        return values

    def add_archive_input(self) -> None:
        """Adds INPUT, for `archive` to read."""
        parameter = FileParameter(self.INPUT, tr("Archive"), fileFilter=archive_filter())
        self.add(parameter, tr("A .tfold file, its URL, or an archive layer."))

    def add_outputs(self, **labels: str) -> None:
        """Adds a numeric output for each NAME=label."""
        for name, label in labels.items():
            self.addOutput(QgsProcessingOutputNumber(name, label))

    def given(self, parameters: Values, name: str) -> bool:
        """Whether a parameter has a value other than None, an empty text or Qt's NULL."""
        value: Any = parameters.get(name)
        is_null = hasattr(value, "isNull") and value.isNull()
        return value is not None and value != "" and not is_null

    def archive(self, parameters: Values, name: str, context: Any) -> str:
        """The backend's name for the archive that a parameter gives as a file, a URL or a layer."""
        value = parameters.get(name)
        if not isinstance(value, QgsRasterLayer):
            value = self.parameterAsFile(parameters, name, context)
            if not os.path.exists(value):
                value = QgsProcessingUtils.mapLayerFromString(value, context, False) or value
        return backend_name(value) if isinstance(value, str) else source_of(value)

    def preprocessParameters(self, parameters: Values) -> Values:
        """Processing's dialogs call this before they write their log and the history."""
        return {name: for_history(value) for name, value in parameters.items()}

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
        parameter = QgsProcessingParameterEnum(
            name, label, list(choices.values()), defaultValue=default, optional=optional
        )
        self.add(parameter, help_text, advanced)

    def choice(self, parameters: Values, name: str, context: Any, choices: dict[Any, str]) -> Any:
        """The key in `choices` at the position that an enum parameter holds."""
        return list(choices)[self.parameterAsEnum(parameters, name, context)]

    def prepareAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> bool:
        """Layers belong to the main thread, so what is needed from them is taken here."""
        self.rasters = {}
        for definition in self.parameterDefinitions():
            name = definition.name()
            if definition.type() != "raster" or not self.given(parameters, name):
                continue
            text = self.parameterAsString(parameters, name, context)
            if not is_archive(backend_name(text)):
                layer = self.parameterAsRasterLayer(parameters, name, context)
            elif isinstance(parameters[name], QgsRasterLayer):
                layer = parameters[name]
            else:  # the backend reads it, so QGIS need not open it
                layer = QgsProcessingUtils.mapLayerFromString(text, context, False)
            self.rasters[name] = RasterInput(layer, text)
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
        if method == "compress" and arguments["source"].is_copy:  # the copy's bytes are not the source's
            plain["raster_only"] = True
        return settings.call(method, {**plain, **settings.run_options()}, progress, feedback.isCanceled)
