"""From the `model` option, or from a model's bytes, to an encoder. Torch is loaded only for those that need it."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

from ...definitions.errors import ModelError
from ...definitions.options import Path as PathLike
from ...definitions.registry import SEARCH_KINDS, load
from ..addon import require_torch
from ..models import dinov2
from ..models.files import read_bytes, recipe_at
from ..resources import BUNDLED_HASHES, MODELS
from .encoder import Encoder, SearchModel

DEFAULT_MODEL = "search-2"
DINOV2_HEAD_MODEL = "search-dinov2-1"
_BUNDLED = {content: name for name, content in BUNDLED_HASHES.items() if name.startswith("search-")}

NewEncoder = Callable[[SearchModel, str | None], Encoder]
FindWeights = Callable[[SearchModel, Sequence[PathLike | None]], Path | None]


@lru_cache(3)
def bundled(name: str) -> SearchModel:
    """The model in the package whose file has this stem."""
    return SearchModel(read_bytes(MODELS / f"{name}.safetensors"), f"{name}.safetensors")


def bundled_with_hash(content_hash: str) -> SearchModel | None:
    """The bundled model that a catalog names by its hash; None if it is not one of them."""
    return bundled(_BUNDLED[content_hash]) if content_hash in _BUNDLED else None


def names_encoder(option: PathLike | None) -> bool:
    """Whether the option is one of the search models that have no classes, and so suit only `classify --examples`."""
    if dinov2.is_name(option) or option == DEFAULT_MODEL or (option and os.path.isdir(option)):
        return True
    if dinov2.weights_in(option):
        return True
    kind = SEARCH_KINDS.get(recipe_at(option))
    return kind is not None and not kind.classifies


def names_codec_with_head(option: PathLike | None) -> bool:
    """Whether the option is the file of a search model that takes latents, and so of a codec too."""
    kind = SEARCH_KINDS.get(recipe_at(option))
    return kind is not None and kind.takes == "latents"


@lru_cache(4)
def _plain_head(weights: Path, sha256: str) -> bytes:
    require_torch("DINOv2")
    from .dinov2 import plain_head

    return plain_head(weights)


def named_model(option: PathLike | None) -> SearchModel:
    """The option is dinov2, a folder with DINOv2's weights, a bundled model's name, or a model file."""
    if not option:
        return bundled(DEFAULT_MODEL)
    if dinov2.is_name(option):
        return bundled(DINOV2_HEAD_MODEL)
    if weights := dinov2.weights_in(option):
        weights = Path(os.path.abspath(weights))
        sha256 = dinov2.sha256_of(weights)
        if sha256 == dinov2.SHA256:
            return bundled(DINOV2_HEAD_MODEL)._replace(weights=weights)
        return SearchModel(_plain_head(weights, sha256), weights.parent.name, weights)
    if os.path.isdir(option):
        raise ModelError(f"The folder {option} has no {dinov2.FILE} of DINOv2. Give one that has, or a model file.")
    if option in _BUNDLED.values() and not os.path.exists(option):
        return bundled(str(option))
    return SearchModel(read_bytes(Path(option)), Path(option).name)


def check_is_model(model: SearchModel) -> None:
    """Raise ModelError unless the file is of a kind of search model that the registry has."""
    _ = model.kind


def with_weights(model: SearchModel, places: Sequence[PathLike | None]) -> SearchModel:
    """If the model builds on weights outside its file: with those, where one of `places` has them."""
    if not model.kind.find_weights:
        return model
    find_weights: FindWeights = load("features", model.kind.find_weights)
    return model._replace(weights=find_weights(model, places))


@lru_cache(4)
def _encoder(model: SearchModel, device: str | None) -> Encoder:
    new_encoder: NewEncoder = load("features", model.kind.entry)
    return new_encoder(model, device)


def encoder_for(model: SearchModel, device: str, few_patches: bool = False) -> Encoder:
    """Load the model. For `few_patches`, one that can do without torch does, unless a device is named."""
    if model.kind.torch_optional and few_patches and device in ("auto", "cpu"):
        return _encoder(model, None)
    require_torch("Search")
    from ..nn.device import torch_device

    return _encoder(with_weights(model, ()), str(torch_device(device)))
