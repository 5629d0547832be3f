"""terrafold:classify"""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterVectorDestination,
)

from ..definitions.options import ClassifyOptions
from .algorithm import Algorithm, Values
from .compat import ANY_GEOMETRY, POLYGONS
from .inputs import KEPT_FIELD, features_to_file
from .parameters import RasterParameter
from .settings import tr
from .styles import own_style_on_load


class Classify(Algorithm):
    """The backend's `classify`, with examples from any of QGIS's feature sources."""

    OPTIONS = ClassifyOptions
    EXAMPLES = "EXAMPLES"
    FIELD = "FIELD"
    RASTER = "RASTER"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "classify"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Classify land cover")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("classification,land use,few-shot,zero-shot,map").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Gives each patch of an archive or a raster a class and a confidence. It needs no decompressing first.\n"
            "Say what the classes are in one of three ways. Examples: a few points or polygons for each class, with "
            "no training. A model from 'Train a model'. Or a zero-shot model with a table that describes each class.\n"
            "With examples, the log gives the accuracy on examples that were left out in turn."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the raster, the ways to give classes, and a vector and a raster output."""
        self.add(RasterParameter(self.INPUT, tr("Archive or raster")), tr("A layer or a file. It is never changed."))
        examples = QgsProcessingParameterFeatureSource(
            self.EXAMPLES, self.label("examples"), [ANY_GEOMETRY], optional=True
        )
        self.add_for("examples", examples)
        field = QgsProcessingParameterField(
            self.FIELD, self.label("field"), parentLayerParameterName=self.EXAMPLES, optional=True
        )
        self.add_for("field", field)
        self.add_options("model", "attributes", "patch")
        self.add_options("bands", "dataset", advanced=True)
        self.add(
            QgsProcessingParameterVectorDestination(
                self.OUTPUT, tr("Land cover"), POLYGONS, optional=True, createByDefault=True
            ),
            tr("A GeoPackage with a square for each patch."),
        )
        self.add_for(
            "raster_output",
            QgsProcessingParameterRasterDestination(
                self.RASTER, tr("Land cover raster"), optional=True, createByDefault=False
            ),
        )
        self.add_outputs(
            PATCHES=tr("Number of patches"),
            PATCH_SIZE=tr("Patch size in pixels"),
            ACCURACY=tr("Accuracy on left-out examples"),
        )

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Writes the layer, the raster or both, and has them loaded with their styles."""
        vector = self.parameterAsOutputLayer(parameters, self.OUTPUT, context)
        raster = self.parameterAsOutputLayer(parameters, self.RASTER, context)
        if not (vector or raster):
            raise QgsProcessingException(tr("There is no output. Ask for the layer, the raster or both."))
        arguments = {
            "source": self.rasters[self.INPUT],
            "output": vector or raster,
            "raster_output": raster if vector and raster else None,
            **self.option_values(parameters, context),
        }
        names = {}
        if self.given(parameters, self.EXAMPLES):
            if (examples := self.parameterAsSource(parameters, self.EXAMPLES, context)) is None:
                raise QgsProcessingException(self.invalidSourceError(parameters, self.EXAMPLES))
            if not (field := self.parameterAsString(parameters, self.FIELD, context)):
                raise QgsProcessingException(tr("Choose the field that holds the class of each example."))
            path = features_to_file(examples, field, context)
            arguments.update(examples=path, field=KEPT_FIELD)
            names[path] = examples.sourceName()
        result = self.call("classify", arguments, feedback, names)
        for path in (vector, raster):
            own_style_on_load(context, path)
        return {
            self.OUTPUT: vector or None,
            self.RASTER: raster or None,
            "PATCHES": sum(result["counts"]),
            "PATCH_SIZE": result["patch"],
            "ACCURACY": result["accuracy"],
        }
