"""The models of `train hashing` and `train joint-hashing`, and the first bundled one, as encoders."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ...definitions.errors import ModelError
from ..models.files import parse_model, recipe_of
from ..nn.device import exclusive, torch_device
from ..nn.hashing import HashingConfig, HashingNetwork
from ..nn.storing import network_from
from ..raster.bands import choose_bands
from ..raster.block import Raster
from ..raster.profile import Profile
from ..resources import MODELS
from .encoder import Encoder, batches
from .subbands import Reader

STARTING_MODEL = MODELS / "search-1.safetensors"  # what training and classification build on


def load_network(data: bytes, name: str) -> HashingNetwork:
    return network_from(HashingNetwork, parse_model(data, name, "hashing", ["hashing"], HashingConfig), name)


class HashingEncoder(Encoder):
    def __init__(self, data: bytes, name: str, device: str) -> None:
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
        self._config: HashingConfig = self._network.config
        super().__init__(data, name, self._config.patch, self._config.bits)

    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        return choose_bands(profile, self._config.bands, self._config.rgb, given, name)

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        if self._codec is None:
            return super().reader(raster, bands, patch)
        from .latents import LatentReader

        return LatentReader(raster, bands, self._codec, self.content_hash)

    def encode(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with exclusive(self._device), torch.inference_mode():
            parts = (torch.from_numpy(batch).to(self._device) for batch in batches(patches))
            codes, descriptors = zip(*map(self._network.describe, parts))
            return torch.cat(codes).cpu().numpy(), torch.cat(descriptors).nan_to_num().cpu().numpy()
