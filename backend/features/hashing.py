"""The models of `train hashing`, and the first bundled one, as encoders."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..models.files import parse_model
from ..nn.device import exclusive, torch_device
from ..nn.hashing import HashingConfig, HashingNetwork
from ..nn.storing import network_from
from ..raster.bands import choose_bands
from ..raster.profile import Profile
from ..resources import MODELS
from .encoder import Encoder, SearchModel, batches

STARTING_MODEL = MODELS / "search-1.safetensors"  # what training and classification build on


def load_network(data: bytes, name: str) -> HashingNetwork:
    """The network in a file of `train hashing`, on the CPU. `name` is for messages."""
    file = parse_model(data, name, "hashing", recipes=["hashing"], config_type=HashingConfig)
    return network_from(HashingNetwork, file, name)


class HashingEncoder(Encoder):
    """Runs a `HashingNetwork` with torch."""

    def __init__(self, model: SearchModel, device: str) -> None:
        self._device = torch_device(device)
        network = self._load(model, device)
        with exclusive(self._device):
            self._network = network.to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._config = network.config
        super().__init__(model, self._config.patch, self._config.bits)

    def _load(self, model: SearchModel, device: str) -> HashingNetwork:
        return load_network(model.data, model.name)

    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """As many as the network was trained on."""
        return choose_bands(profile, self._config.bands, rgb=self._config.rgb, given=given, name=name)

    def describe(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The network's own codes and descriptors, batch by batch."""
        with exclusive(self._device), torch.inference_mode():
            parts = (torch.from_numpy(batch).to(self._device) for batch in batches(inputs))
            codes, descriptors = zip(*map(self._network.describe, parts))
            return torch.cat(codes).cpu().numpy(), torch.cat(descriptors).nan_to_num().cpu().numpy()
