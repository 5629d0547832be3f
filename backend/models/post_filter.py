"""The post-filter's integer network: its shape, and its bundled file (docs/specification/format-filter.md)."""

from __future__ import annotations

from copy import copy
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load

from ...definitions.errors import ArchiveError
from ..entropy.model import ContextModel, find_model
from ..resources import BUNDLED_HASHES, MODELS, POST_FILTERS, content_hash

SIGNED_INPUTS = 16
UNSIGNED_INPUTS = 8
WIDTH = 48  # channels
BLOCKS = 3  # residual blocks
HEADS = 8  # candidate corrections for each pixel, which the encoder mixes
ACTIVATION_LIMIT = 2047
RESPONSE_LIMIT = 128  # one step: a larger response of the filter bank is corrected by no more than that


def logarithm(values: np.ndarray, octave: int) -> np.ndarray:
    """128 × (log2(values) − `octave`), linear within each octave, for integers from 1 to 2**24."""
    return (values.astype(np.float32).view(np.int32) >> 16) - 128 * (127 + octave)


class Layer(NamedTuple):
    """A convolution: (weight × inputs + bias) >> shift, within ±ACTIVATION_LIMIT."""

    weight: np.ndarray  # int16 (outputs, side, side, inputs)
    bias: np.ndarray
    shift: int


class PostFilter:
    """`base` is the hash of the context model whose tiles it filters."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        self.base = tensors["base"].tobytes().hex()
        shifts = enumerate(tensors["shifts"].tolist())
        self.layers = [Layer(tensors[f"weight{n}"], tensors[f"bias{n}"], shift) for n, shift in shifts]
        for weight, bias, _ in self.layers:
            if (np.abs(weight.astype(np.int64)).sum((1, 2, 3)) * ACTIVATION_LIMIT + np.abs(bias)).max() >= 1 << 24:
                raise ValueError("the network's sums could pass 2**24, so float32 would not be exact")

    @cached_property
    def context_model(self) -> ContextModel:
        """The base without its own filter, which nothing checks and which can ruin a tile's coarsest levels."""
        model = copy(find_model(self.base))
        model.weights = model.weights._replace(filtered=False)
        return model


@cache
def find_post_filter(model_hash: str) -> PostFilter | None:
    """None if the hash is not that of a bundled post-filter."""
    for name in POST_FILTERS.values():
        if BUNDLED_HASHES[name] == model_hash:
            path = MODELS / f"{name}.safetensors"
            data = path.read_bytes() if path.is_file() else b""
            if content_hash(data) != model_hash:
                raise ArchiveError(f"it needs model {name}, whose file is missing or damaged. Install Terrafold again")
            return PostFilter(load(data))
    return None
