"""terrafold:train"""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputHtml,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
)

from ..definitions.options import TrainOptions
from ..definitions.registry import RECIPES
from . import settings
from .algorithm import Values
from .collection import CollectionAlgorithm
from .compat import ANY_GEOMETRY
from .inputs import KEPT_FIELD, features_to_file
from .parameters import model_filter
from .settings import tr

ADVANCED = (
    "no_labels activation combiner size loss context spectral spatial rate components frozen attributes mcr groups "
    "decoder no_codebook from_scratch vgg model"
)


def recipes() -> dict[str, str]:
    """The title of each recipe by its name, in the order that Processing stores."""
    return {recipe.name: tr(recipe.title) for recipe in RECIPES.values()}


class Train(CollectionAlgorithm):
    """The backend's `train`, for any recipe of the registry."""

    OPTIONS = TrainOptions
    RECIPE = "RECIPE"
    POLYGONS = "POLYGONS"
    FIELD = "FIELD"

    def name(self) -> str:
        """The id after `terrafold:`, which models and scripts store."""
        return "train"

    def displayName(self) -> str:
        """The title in the Toolbox."""
        return tr("Train a model")

    def tags(self) -> list[str]:
        """More words that the Toolbox's search finds it by."""
        return tr("learn,hashing,fine-tune,network").split(",")

    def shortHelpString(self) -> str:
        """The help beside the dialog, and in `qgis_process help`."""
        return tr(
            "Trains a search model, a codec, a classifier, a saliency model or an enhancer on your own imagery.\n"
            "A codec needs no labels. Its report says whether it beats the default; 'Adapt' is the likeliest to.\n"
            "Labels come from a folder for each class, a table, BigEarthNet's layout or polygons. Without labels, a "
            "search model learns to tell places apart. For saliency, the polygons are the region, and need no field.\n"
            "Some examples are kept for validation, and the log gives the score on them before and after. "
            "A run that was cancelled goes on from where it was if you start it again with the same output."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        """Declares the recipe, the imagery, its labels, the options of all recipes, and the model to write."""
        self.add_choice(self.RECIPE, tr("Recipe"), tr("What the model is for."), recipes())
        self.add_collection(tr("Images, in a folder for each class if you like; or BigEarthNet's patches."))
        self.add_options(TABLE="labels")
        self.add(
            QgsProcessingParameterFeatureSource(self.POLYGONS, tr("Labelled polygons"), [ANY_GEOMETRY], optional=True),
            tr("Examples are cut from the rasters under them."),
        )
        field = QgsProcessingParameterField(
            self.FIELD, self.label("field"), parentLayerParameterName=self.POLYGONS, optional=True
        )
        self.add_for("field", field)
        self.add_options("minutes")
        self.add_options(*ADVANCED.split(), LAMBDA="trade_off", advanced=True)
        self.add(
            QgsProcessingParameterFileDestination(self.OUTPUT, tr("Model"), model_filter()),
            tr("The file to write. A bare file name goes into the folder of your models."),
        )
        self.add_outputs(SCORE=tr("Score on validation examples"), EXAMPLES=tr("Number of examples"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", tr("A codec's report")))

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        """Trains on `paths`, with polygons as the labels if there are any."""
        output = self.parameterAsFileOutput(parameters, self.OUTPUT, context)
        name = parameters.get(self.OUTPUT)
        if isinstance(name, str) and name.endswith(".safetensors") and not os.path.dirname(name):
            settings.model_folder().mkdir(parents=True, exist_ok=True)
            output = str(settings.model_folder() / name)
        arguments = {
            "recipe": self.choice(parameters, self.RECIPE, context, recipes()),
            "data": self.paths,
            "output": output,
            **self.collection_arguments(parameters, context),
        }
        if (polygons := self.parameterAsSource(parameters, self.POLYGONS, context)) is not None:
            is_region = arguments["recipe"] == "saliency"
            field = "" if is_region else self.parameterAsString(parameters, self.FIELD, context)
            if arguments.get("labels") or not (field or is_region):
                raise QgsProcessingException(tr("Polygons need a class field, and do not go with a label table."))
            arguments.update(labels=features_to_file(polygons, field, context), field=KEPT_FIELD if field else None)
        result = self.call("train", arguments, feedback)
        return {
            self.OUTPUT: output,
            "SCORE": result["score"],
            "EXAMPLES": result["examples"],
            "REPORT": result["report"],
        }
