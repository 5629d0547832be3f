"""A hashing model, ready to turn patches into codes and descriptors."""

from __future__ import annotations

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...definitions.errors import ModelError
from ..models.classifiers import level_for
from ..models.files import parse_model, read_bytes, recipe_of
from ..nn.device import exclusive, torch_device
from ..nn.hashing import HashingConfig, HashingNetwork
from ..nn.storing import network_from
from ..raster.block import Raster
from ..resources import MODELS, content_hash
from .subbands import Reader, SubbandReader

BUNDLED = MODELS / "search-1.safetensors"
BATCH_CELLS = 32 * 32 * 32  # a batch that stays in the processor's cache


def load_network(data: bytes, name: str) -> HashingNetwork:
    return network_from(HashingNetwork, parse_model(data, name, "hashing", ["hashing"], HashingConfig), name)


class Encoder:
    def __init__(self, data: bytes, name: str, device: str) -> None:
        self.data, self.name, self.content_hash = data, name, content_hash(data)
        self._device = torch_device(device)
        self._codec: Any = None
        if recipe_of(data) == "joint-hashing":
            from ..codec.neural.loading import ready_codec
            from ..models.codecs import user_model

            self._codec = ready_codec(user_model(data, name), device)
            if not hasattr(self._codec, "head"):
                raise ModelError(f"{name} is damaged: it has no hash head. Train it again.")
        network = self._codec.head if self._codec else load_network(data, name)
        with exclusive(self._device):
            self._network = network.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.config: HashingConfig = self._network.config

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        if self._codec is None:
            return SubbandReader(raster, bands, level_for(patch))
        from .latents import LatentReader

        return LatentReader(raster, bands, self._codec, self.content_hash)

    def encode(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From subbands (n, bands, 4, side, side): codes as bools (n, bits), and descriptors (n, length)."""
        with exclusive(self._device), torch.inference_mode():
            batches = torch.from_numpy(patches).split(max(BATCH_CELLS // patches.shape[-1] ** 2, 1))
            codes, descriptors = zip(*(self._network.describe(batch.to(self._device)) for batch in batches))
            return torch.cat(codes).cpu().numpy(), torch.cat(descriptors).nan_to_num().cpu().numpy()


_cached_encoder = lru_cache(4)(Encoder)


def encoder_from(data: bytes, name: str, device: str) -> Encoder:
    return _cached_encoder(data, name, str(torch_device(device)))


def encoder_at(path: Path, device: str) -> Encoder:
    return encoder_from(read_bytes(path), path.name, device)


@lru_cache(4)
def _bundled_model(wanted_hash: str) -> tuple[bytes, str] | None:
    for path in MODELS.glob("search-*.safetensors"):
        if content_hash(data := path.read_bytes()) == wanted_hash:
            return data, path.name
    return None


def bundled_encoder(wanted_hash: str, device: str) -> Encoder | None:
    model = _bundled_model(wanted_hash)
    return encoder_from(*model, device) if model else None
