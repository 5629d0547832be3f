"""From the `model` option, or from a model's bytes, to an encoder. Torch is loaded only for those that need it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import ModelError
from ...definitions.options import Path as PathLike
from ..addon import require_torch
from ..models import dinov2
from ..models.files import parse_model, read_bytes, recipe_at, recipe_of
from ..models.search import DINOV2_HEAD, DISTILLED, HeadConfig
from ..resources import BUNDLED_HASHES, MODELS
from .distilled import DistilledEncoder
from .encoder import Encoder

DEFAULT_MODEL = "search-2"
DINOV2_HEAD_MODEL = "search-dinov2-1"
_BUNDLED = {content: name for name, content in BUNDLED_HASHES.items() if name.startswith("search-")}


class SearchModel(NamedTuple):
    data: bytes  # a Terrafold model file; for DINOv2, its head
    name: str
    weights: Path | None = None  # of DINOv2, unless they are the download


@lru_cache(3)
def bundled(name: str) -> SearchModel:
    return SearchModel(read_bytes(MODELS / f"{name}.safetensors"), f"{name}.safetensors")


def bundled_with_hash(content_hash: str) -> SearchModel | None:
    return bundled(_BUNDLED[content_hash]) if content_hash in _BUNDLED else None


def names_encoder(option: PathLike | None) -> bool:
    """Whether the option is one of the search models that have no classes, and so suit only `classify --examples`."""
    if dinov2.is_name(option) or option == DEFAULT_MODEL or (option and os.path.isdir(option)):
        return True
    return bool(dinov2.weights_in(option)) or recipe_at(option) in (DISTILLED, DINOV2_HEAD)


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
        if (sha256 := dinov2.sha256_of(weights)) == dinov2.SHA256:
            return bundled(DINOV2_HEAD_MODEL)._replace(weights=weights)
        return SearchModel(_plain_head(weights, sha256), weights.parent.name, weights)
    if os.path.isdir(option):
        raise ModelError(f"The folder {option} has no {dinov2.FILE} of DINOv2. Give one that has, or a model file.")
    if option in _BUNDLED.values() and not os.path.exists(option):
        return bundled(str(option))
    return SearchModel(read_bytes(Path(option)), Path(option).name)


def check_is_model(model: SearchModel) -> None:
    if recipe_of(model.data) not in (DISTILLED, DINOV2_HEAD, "hashing", "joint-hashing"):
        raise ModelError(
            f"{model.name} is not a Terrafold hashing model. Give a file made by train hashing, or dinov2."
        )


def with_weights(model: SearchModel, places: Sequence[PathLike | None]) -> SearchModel:
    """For a head on DINOv2: with its weights, if one of `places` has them. They are known by their hash."""
    if recipe_of(model.data) != DINOV2_HEAD:
        return model
    wanted = parse_model(model.data, model.name, "hashing", [DINOV2_HEAD], HeadConfig).config.weights
    files = filter(None, map(dinov2.weights_in, (model.weights, *places)))
    weights = next((file for file in files if dinov2.sha256_of(file) == wanted), None)
    if weights is None and wanted != dinov2.SHA256:
        raise ModelError(
            f"The weights of DINOv2 from {model.name} have moved or changed. Give their folder as the model."
        )
    return model._replace(weights=weights)


@lru_cache(4)
def _encoder(model: SearchModel, device: str | None) -> Encoder:
    recipe = recipe_of(model.data)
    if recipe == DISTILLED:
        return DistilledEncoder(model.data, model.name, device)
    if recipe == DINOV2_HEAD:
        from .dinov2 import Dinov2Encoder

        return Dinov2Encoder(model.data, model.name, device or "cpu", model.weights or dinov2.downloaded())
    from .hashing import HashingEncoder

    return HashingEncoder(model.data, model.name, device or "cpu")


def encoder_for(model: SearchModel, device: str, few_patches: bool = False) -> Encoder:
    """For `few_patches`, the bundled model does without torch, unless a device is named."""
    check_is_model(model)
    if few_patches and device in ("auto", "cpu") and recipe_of(model.data) == DISTILLED:
        return _encoder(model, None)
    require_torch("Search")
    from ..nn.device import torch_device

    return _encoder(with_weights(model, ()), str(torch_device(device)))
