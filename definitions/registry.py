"""Every codec and training recipe. Adding one is a module and a line here; see docs/extending.md.

Modules are named, not imported, so that listing them loads neither torch nor numba.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any, NamedTuple

DEFAULT_CODEC = "wavelet"
# The lossy codecs, by the name that archives store: a `LossyCodec` under backend/codec.
CODECS = {
    "wavelet": "wavelet.codec:WaveletCodec",
    "neural": "neural.codec:NeuralCodec",
}


class Recipe(NamedTuple):
    """A way to train a model. Its name is stored in the model's file."""

    name: str
    title: str
    module: str  # under backend/training/recipes
    kind: str  # what the model is: "search", "codec", "classifier", "saliency" or "enhancer"
    options: str  # the training options that it takes, besides those that every recipe does
    codec: str = ""  # of a codec: the one in CODECS that runs the model
    network: str = ""  # of a neural codec: its torch module, under backend/codec/neural


def _network(name: str, title: str, options: str, network: str, module: str = "network_codec") -> Recipe:
    return Recipe(name, title, module, "codec", options, "neural", network)


_HASHES = "patch bits labels field no_labels activation combiner"
_RATE = "size rate trade_off loss"
_STAGES = "spectral spatial components frozen context"
_CLASSES = "size patch labels field from_scratch"
# Append only: Processing models store a recipe's position.
_RECIPES = (
    Recipe("hashing", "Hashing, for similarity search", "hashing", "search", f"{_HASHES} bands from_scratch"),
    Recipe("adapt", "Adapt the default codec", "adapt", "codec", "size", "wavelet"),
    _network("spectral-spatial", "Spectral-spatial codec", _RATE, "spectral_spatial:SpectralSpatial"),
    _network("combined", "Combined codec", f"{_RATE} {_STAGES}", "combined:Combined"),
    _network("hyperprior", "Hyperprior codec", f"{_RATE} context combiner", "hyperprior:Hyperprior"),
    _network("recurrent", "Recurrent codec", _RATE, "recurrent:Recurrent"),
    _network("joint-hashing", "Joint hashing, on a trained codec", f"{_HASHES} size", "", "joint_hashing"),
    _network("roi", "Region-of-interest codec", _RATE, "roi:RegionCodec"),
    Recipe("classifier", "Classifier", "classifier", "classifier", f"{_CLASSES} bands rate"),
    Recipe("few-shot", "Features for classifying by examples", "few_shot", "classifier", f"{_CLASSES} bands mcr"),
    Recipe("zero-shot", "Classifier by attributes", "zero_shot", "classifier", f"{_CLASSES} bands mcr attributes"),
    Recipe("task-steps", "The default codec's steps, for a classifier", "task_steps", "classifier", f"{_CLASSES} rate"),
    _network("task-codec", "Codec for a task", f"{_CLASSES} rate groups decoder", "task_codec:TaskCodec", "task_codec"),
    Recipe("saliency", "Saliency, to predict a region of interest", "saliency", "saliency", "size labels bands"),
    Recipe("enhancer", "Enhancer", "enhancer", "enhancer", "size vgg no_codebook"),
)
RECIPES = {recipe.name: recipe for recipe in _RECIPES}


def recipes_of(kind: str) -> list[str]:
    return [recipe.name for recipe in _RECIPES if recipe.kind == kind]


def load(package: str, entry: str) -> Any:
    """What "module:name" stands for, under a package of the backend."""
    module, name = entry.split(":")
    return getattr(import_module(f"..backend.{package}.{module}", __package__), name)
