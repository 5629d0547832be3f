"""terrafold:train"""

from __future__ import annotations

import os
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputHtml,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
)

from . import settings
from .algorithm import FileParameter, Values, model_filter, table_filter
from .collection import CollectionAlgorithm
from .compat import ANY_GEOMETRY, DOUBLE
from .inputs import KEPT_FIELD, features_to_file
from .settings import tr

ACTIVATIONS = {
    "greedy": "GreedyHash",
    "sigmoid": "Sigmoid",
    "tanh": "Tanh",
    "softsign": "SoftSign",
    "bihalf": "Bi-half",
}
SWITCHES = ("frozen", "decoder", "no_codebook", "from_scratch")
COMBINERS = {"pcgrad": "PCGrad", "dwa": "DWA", "mgda": "MGDA (hyperprior)"}


def recipes() -> dict[str, str]:
    return {
        "hashing": tr("Hashing, for similarity search"),
        "adapt": tr("Adapt the default codec"),
        "spectral-spatial": tr("Spectral-spatial codec"),
        "combined": tr("Combined codec"),
        "hyperprior": tr("Hyperprior codec"),
        "recurrent": tr("Recurrent codec"),
        "joint-hashing": tr("Joint hashing, on a trained codec"),
        "roi": tr("Region-of-interest codec"),
        "classifier": tr("Classifier"),
        "few-shot": tr("Features for classifying by examples (few-shot)"),
        "zero-shot": tr("Classifier by attributes (zero-shot)"),
        "task-steps": tr("The default codec's steps, for a classifier"),
        "task-codec": tr("Codec for a classifier"),
        "saliency": tr("Saliency, to predict a region of interest"),
        "enhancer": tr("Enhancer"),
    }


def codec_choices() -> dict[str, tuple[str, str, dict[str, str]]]:
    """By option: its label, its help and its choices."""
    sizes = {"small": tr("Small"), "paper": tr("As in the paper")}
    contexts = {"masked": tr("Masked 5 × 5"), "checkerboard": tr("Checkerboard (ELIC)")}
    spectral = {
        "klt": "KLT",
        "pixel": tr("1-D CNN on each pixel"),
        "pointwise": tr("1 × 1 CNN"),
        "pointwise-norm": tr("1 × 1 CNN with LayerNorm"),
        "variational": tr("Variational"),
    }
    spatial = {
        "wavelet": tr("Terrafold's wavelet codec"),
        "jpeg2000": "JPEG 2000",
        "cnn": tr("Plain CNN"),
        "hyperprior": tr("Hyperprior"),
        "attention": tr("Attention hyperprior"),
    }
    return {
        "size": (tr("Size of the network"), tr("The papers' sizes need a graphics card."), sizes),
        "loss": (tr("Distortion"), tr("What a codec learns to keep low."), {"mse": "MSE", "ssim": "SSIM"}),
        "context": (tr("Context model"), tr("Of the hyperprior codec."), contexts),
        "spectral": (tr("Spectral stage"), tr("Of the combined codec."), spectral),
        "spatial": (tr("Spatial stage"), tr("Of the combined codec."), spatial),
    }


class Train(CollectionAlgorithm):
    RECIPE, TABLE, POLYGONS, FIELD, NO_LABELS, MINUTES = "RECIPE", "TABLE", "POLYGONS", "FIELD", "NO_LABELS", "MINUTES"

    def name(self) -> str:
        return "train"

    def displayName(self) -> str:
        return tr("Train a model")

    def tags(self) -> list[str]:
        return tr("learn,hashing,fine-tune,network").split(",")

    def shortHelpString(self) -> str:
        return tr(
            "Trains a search model, a codec, a classifier, a saliency model or an enhancer on your own imagery.\n"
            "A codec needs no labels. Its report says whether it beats the default; 'Adapt' is the likeliest to.\n"
            "Labels come from a folder for each class, a table, BigEarthNet's layout or polygons. Without labels, a "
            "search model learns to tell places apart. For saliency, the polygons are the region, and need no field.\n"
            "Some examples are held back, and the log gives the score on them before and after. "
            "A run that was cancelled goes on from where it was if you start it again with the same output."
        )

    def initAlgorithm(self, config: Any = None) -> None:
        self.add_choice(self.RECIPE, tr("Recipe"), tr("What the model is for."), recipes())
        self.add_collection(tr("Images, in a folder for each class if you like; or BigEarthNet's patches."))
        self.add(
            FileParameter(self.TABLE, tr("Label table"), optional=True, fileFilter=table_filter()),
            tr("A column of image names, then a column of 0 and 1 for each label, or the labels' names."),
        )
        self.add(
            QgsProcessingParameterFeatureSource(self.POLYGONS, tr("Labelled polygons"), [ANY_GEOMETRY], optional=True),
            tr("Examples are cut from the rasters under them."),
        )
        self.add(
            QgsProcessingParameterField(self.FIELD, tr("Class field"), None, self.POLYGONS, optional=True),
            tr("The field that names each polygon's class."),
        )
        self.add(
            QgsProcessingParameterBoolean(self.NO_LABELS, tr("Do not take folders for classes"), False),
            tr("For imagery that is sorted into folders for another reason."),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterNumber(self.MINUTES, tr("Minutes"), DOUBLE, 10, minValue=0.001),
            tr("How long to train for."),
        )
        self.add_choice("ACTIVATION", tr("Activation"), tr("Of the hash layer."), ACTIVATIONS, advanced=True)
        self.add_choice("COMBINER", tr("Combine losses by"), tr("How conflicts are settled."), COMBINERS, advanced=True)
        for name, (label, text, choices) in codec_choices().items():
            self.add_choice(name.upper(), label, text, choices, advanced=True)
        self.add_number("RATE", tr("Bits per sample to train for"), tr("Each recipe has its default."), advanced=True)
        self.add_number("LAMBDA", tr("Or the weight λ of the distortion"), tr("Larger means more bits."), advanced=True)
        self.add_integer("COMPONENTS", tr("Latent bands"), tr("Of the combined codec."), 1, advanced=True)
        self.add(
            QgsProcessingParameterBoolean("FROZEN", tr("Freeze the spectral stage"), False),
            tr("Of the combined codec, after its pre-training."),
            advanced=True,
        )
        self._add_task_options()
        self.add_model(
            tr("Model to start from"), tr("For joint hashing, the codec. For saliency, the guiding classifier.")
        )
        self.add(
            QgsProcessingParameterFileDestination(self.OUTPUT, tr("Model"), model_filter()),
            tr("The file to write. A bare file name goes into the folder of your models."),
        )
        self.add_outputs(SCORE=tr("Score on held-back examples"), EXAMPLES=tr("Number of examples"))
        self.addOutput(QgsProcessingOutputHtml("REPORT", tr("A codec's report")))

    def _add_task_options(self) -> None:
        self.add(
            FileParameter("ATTRIBUTES", tr("Table of class attributes"), optional=True, fileFilter=table_filter()),
            tr("For zero-shot: a row for each class, and a column of numbers for each attribute."),
            advanced=True,
        )
        self.add_number("MCR", tr("Weight of the MCR² loss"), tr("For few-shot and zero-shot; 0 for none."), 0, True)
        self.add_integer("GROUPS", tr("Coding profiles"), tr("Of the codec for a classifier."), 1, advanced=True)
        self.add_switch("DECODER", tr("Keep a rough picture"), tr("In the codec for a classifier."), True)
        self.add_switch("NO_CODEBOOK", tr("Leave out the codebook"), tr("Of the enhancer."), True)
        self.add_switch("FROM_SCRATCH", tr("Start from scratch"), tr("Not from the bundled search model."), True)
        self.add_model(tr("VGG weights"), tr("As safetensors, for the enhancer's perceptual loss."), "VGG")

    def processAlgorithm(self, parameters: Values, context: Any, feedback: Any) -> Values:
        output = self.parameterAsFileOutput(parameters, self.OUTPUT, context)
        if (
            isinstance(name := parameters.get(self.OUTPUT), str)
            and name.endswith(".safetensors")
            and not os.path.dirname(name)
        ):
            settings.model_folder().mkdir(parents=True, exist_ok=True)
            output = str(settings.model_folder() / name)
        arguments = {
            "recipe": self.choice(parameters, self.RECIPE, context, recipes()),
            "data": self.paths,
            "output": output,
            "labels": self.parameterAsFile(parameters, self.TABLE, context) or None,
            "no_labels": self.parameterAsBoolean(parameters, self.NO_LABELS, context),
            "minutes": self.parameterAsDouble(parameters, self.MINUTES, context),
            "activation": self.choice(parameters, "ACTIVATION", context, ACTIVATIONS),
            "combiner": self.choice(parameters, "COMBINER", context, COMBINERS),
            "rate": self.number(parameters, "RATE", context),
            "trade_off": self.number(parameters, "LAMBDA", context),
            "components": self.parameterAsInt(parameters, "COMPONENTS", context) or None,
            "attributes": self.parameterAsFile(parameters, "ATTRIBUTES", context) or None,
            "mcr": self.number(parameters, "MCR", context),
            "groups": self.parameterAsInt(parameters, "GROUPS", context) or 1,
            "vgg": self.model(parameters, context, "VGG"),
            **{name: self.parameterAsBoolean(parameters, name.upper(), context) for name in SWITCHES},
            **{name: self.choice(parameters, name.upper(), context, c[2]) for name, c in codec_choices().items()},
            **self.collection_arguments(parameters, context),
        }
        if (polygons := self.parameterAsSource(parameters, self.POLYGONS, context)) is not None:
            is_region = arguments["recipe"] == "saliency"
            field = "" if is_region else self.parameterAsString(parameters, self.FIELD, context)
            if arguments["labels"] or not (field or is_region):
                raise QgsProcessingException(tr("Polygons need a class field, and do not go with a label table."))
            arguments.update(labels=features_to_file(polygons, field, context), field=KEPT_FIELD if field else None)
        result = self.call("train", arguments, feedback)
        return {
            self.OUTPUT: output,
            "SCORE": result["score"],
            "EXAMPLES": result["examples"],
            "REPORT": result["report"],
        }
