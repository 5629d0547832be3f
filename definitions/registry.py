"""Every codec, kind of search model and training recipe. Adding one is a module and a line here.

Modules are named, not imported, so that listing them loads neither torch nor numba.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any, Literal, NamedTuple


class Codec(NamedTuple):
    """A lossy codec, and what is known of it without loading it. `Capabilities` has what may depend on its model."""

    entry: str  # its `LossyCodec`, under backend/codec
    needs_model: bool = False  # it has no weights but a user's
    true_grids: bool = False  # it may code bands that were enlarged on their true grids
    reproducible: bool = False  # every machine decodes it to the same samples
    suits_enhancers: bool = False  # they learn from its losses


DEFAULT_CODEC = "wavelet"
# By the name that archives store.
CODECS = {
    "wavelet": Codec("wavelet.codec:WaveletCodec", true_grids=True, reproducible=True, suits_enhancers=True),
    "neural": Codec("neural.codec:NeuralCodec", needs_model=True),
}
_UNKNOWN_CODEC = Codec("", needs_model=True)


def codec_named(name: str) -> Codec:
    """The entry for a name from an archive. A codec that this release lacks is taken to be capable of nothing."""
    return CODECS.get(name, _UNKNOWN_CODEC)


class SearchKind(NamedTuple):
    """A kind of search model, and what is known of it without loading it."""

    entry: str  # its `Encoder`, under backend/features
    takes: Literal["pixels", "subbands", "latents"]  # latents are those of a codec in the same file
    torch_optional: bool = False  # it can encode the few patches of a query with NumPy
    classifies: bool = False  # `classify` can also use its network as a classifier
    find_weights: str = ""  # if it builds on weights outside its file: the function that finds them, likewise


# By the recipe that their files name.
SEARCH_KINDS = {
    "distilled-hashing": SearchKind("distilled:DistilledEncoder", "subbands", torch_optional=True),
    "dinov2-head": SearchKind("dinov2:Dinov2Encoder", "pixels", find_weights="dinov2_weights:find_weights"),
    "hashing": SearchKind("hashing:HashingEncoder", "subbands", classifies=True),
    "joint-hashing": SearchKind("joint_hashing:JointHashingEncoder", "latents", classifies=True),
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
    return Recipe(name, title, module, kind="codec", options=options, codec="neural", network=network)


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
    """The names of the recipes that make this `Recipe.kind` of model."""
    return [recipe.name for recipe in _RECIPES if recipe.kind == kind]


def load(package: str, entry: str) -> Any:
    """What "module:name" stands for, under a package of the backend."""
    module, name = entry.split(":")
    return getattr(import_module(f"..backend.{package}.{module}", __package__), name)
