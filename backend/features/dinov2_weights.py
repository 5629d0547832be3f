"""Finds the weights of DINOv2 that a head belongs to. This needs no torch."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ...definitions.errors import ModelError
from ...definitions.options import Path as PathLike
from ..models import dinov2
from ..models.files import parse_model
from ..models.search import DINOV2_HEAD, HeadConfig
from .encoder import SearchModel


def find_weights(model: SearchModel, places: Sequence[PathLike | None]) -> Path | None:
    """The file that has the head's hash, where the model says or in one of `places`. None if the download will do."""
    wanted = parse_model(
        model.data, model.name, "hashing", recipes=[DINOV2_HEAD], config_type=HeadConfig
    ).config.weights
    for place in (model.weights, *places):
        file = dinov2.weights_in(place)
        if file and dinov2.sha256_of(file) == wanted:
            return file
    if wanted != dinov2.SHA256:
        raise ModelError(
            f"The weights of DINOv2 from {model.name} have moved or changed. Give their folder as the model."
        )
    return None
