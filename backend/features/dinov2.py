"""DINOv2 as an encoder: the frozen transformer on a patch's pixels, and a linear head on its tokens."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from ...definitions.errors import ModelError
from ...definitions.options import DINOV2
from ..models.dinov2 import SHA256, downloaded, sha256_of
from ..models.files import model_bytes, parse_model
from ..models.search import DINOV2_HEAD, HeadConfig
from ..nn.device import exclusive, torch_device, torch_threads
from ..nn.dinov2 import Dinov2, tokens_for
from ..nn.spectral import joined
from ..parallel import thread_count
from ..raster.bands import choose_with_infrared
from ..raster.block import Raster
from ..raster.profile import Profile
from .encoder import Encoder, SearchModel
from .subbands import Reader, SubbandReader

LARGEST_AT_FULL_RESOLUTION = 256  # pixels; the transformer sees no more than 224
BATCH_TOKENS = 1000
PLAIN_LENGTH = 192


def load_transformer(path: Path, device: torch.device) -> Dinov2:
    """DINOv2 on `device`. Raises ModelError unless the file's weights get through a trial on the CPU."""
    try:
        weights = load_file(path)
        with torch.no_grad():
            Dinov2(weights, torch.device("cpu"))(torch.ones(1, 3, 8, 8), 1)
    except (OSError, SafetensorError, KeyError, ValueError, RuntimeError) as error:
        raise ModelError(f"{path} is damaged, or not DINOv2 small, base or large. Download it again.") from error
    with exclusive(device):
        return Dinov2(weights, device)


def features_of(transformer: Dinov2, images: torch.Tensor) -> np.ndarray:
    """(n, 2 × width): the class token and the mean of the others, of red, green and blue (n, 3, side, side)."""
    side = tokens_for(images.shape[-1])
    parts = []
    for batch in images.split(max(BATCH_TOKENS // side**2, 1)):
        with exclusive(transformer.device), torch.no_grad():
            summary, tokens = transformer(batch, side)
            parts.append(torch.cat([summary, tokens.mean((2, 3))], 1).nan_to_num().cpu().numpy())
    return np.concatenate(parts)


def plain_head(weights: Path) -> bytes:
    """For other weights than those that the bundled head was learned on: a random projection, which keeps angles.

    Features are centred on those of a few fractal textures. The same weights always give the same head.
    """
    rng = np.random.default_rng(0)
    transformer = load_transformer(weights, torch.device("cpu"))
    textures = torch.from_numpy(rng.normal(size=(8, 3, 32, 32)).cumsum(2).cumsum(3)).float()
    centre = features_of(transformer, textures).mean(0)
    projection = np.linalg.qr(rng.normal(size=(len(centre), min(PLAIN_LENGTH, len(centre)))))[0]
    planes = rng.normal(size=(128, projection.shape[1]))
    tensors = {"centre": centre, "projection": projection, "hash.weight": planes, "hash.bias": np.zeros(128)}
    config = HeadConfig(bits=128, patch=64, weights=sha256_of(weights), lengths=[projection.shape[1]], shares=[1.0])
    return model_bytes(DINOV2_HEAD, config, {name: value.astype(np.float32) for name, value in tensors.items()})


def head_descriptors(features: np.ndarray, tensors: dict[str, np.ndarray], config: HeadConfig) -> np.ndarray:
    """From `features_of`: centred, projected, and with each part scaled to its share of the length."""
    projected = (features - tensors["centre"]) @ tensors["projection"]
    return joined(np.split(projected, np.cumsum(config.lengths)[:-1], axis=1), config.shares)


class Dinov2Encoder(Encoder):
    """Takes pixels, and is about a hundred times as slow as the bundled model."""

    with_edges = True
    cost = 100
    patches_at_once = 64

    def __init__(self, model: SearchModel, device: str) -> None:
        """The model's file is the head. Unless it comes with `weights`, it runs on the download."""
        weights = model.weights or downloaded()
        name = model.name
        self._head = parse_model(model.data, name, "hashing", recipes=[DINOV2_HEAD], config_type=HeadConfig)
        config = self._head.config
        super().__init__(model, config.patch, config.bits)
        if config.weights == SHA256:
            self.name = DINOV2
        self._transformer = load_transformer(weights, torch_device(device))
        width = 2 * self._transformer.width
        length = sum(config.lengths)
        shapes = {"centre": (width,), "projection": (width, length), "hash.weight": (self.bits, length)}
        found = {key: value.shape for key, value in self._head.tensors.items()}
        if not config.is_sound() or found != {**shapes, "hash.bias": (self.bits,)}:
            raise ModelError(f"{name} is damaged: its weights do not fit its configuration. Restore it from a copy.")

    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """Red, green and blue."""
        return choose_with_infrared(profile, given, name, infrared=False)

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        """Reads at full resolution, or at half of it for a patch of more than 256 pixels."""
        return SubbandReader(raster, bands, int(patch > LARGEST_AT_FULL_RESOLUTION))

    def for_query(self, threads: int | None) -> AbstractContextManager[object]:
        """Even a few patches are worth all the `threads`."""
        return torch_threads(thread_count(threads, 1))

    def describe(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The head's descriptors of pixels, and as codes the signs of a linear layer on those."""
        features = features_of(self._transformer, torch.from_numpy(inputs))
        head = self._head
        descriptors = head_descriptors(features, head.tensors, head.config)
        codes = descriptors @ head.tensors["hash.weight"].T + head.tensors["hash.bias"] > 0
        return codes, descriptors
