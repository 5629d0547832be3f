"""The networks of trained codecs, to and from their model files."""

from __future__ import annotations

from functools import lru_cache

import torch

from ....definitions.errors import ModelError
from ....definitions.registry import RECIPES, load
from ...models.codecs import CodecConfig, UserModel
from ...nn.device import exclusive, torch_device
from ...nn.storing import network_bytes
from .base import CodecNetwork, LatentCodec
from .lapped import Lapped
from .latent_hashing import LatentHashing
from .prior import lookups_of
from .raw_signs import RawSigns
from .sign_prior import SignPrior
from .task_codec import TaskCodec


def new_codec(config: CodecConfig) -> CodecNetwork:
    """The untrained network that `config` describes, with a hash head if it has `code_bits`."""
    if config.network == "recurrent" and not config.coded_signs:
        return RawSigns(config)
    codec: CodecNetwork = load("codec.neural", RECIPES[config.network].network)(config)
    if config.code_bits and isinstance(codec, LatentCodec):
        codec.head = LatentHashing(config, codec.channels)
    return codec


def codec_bytes(recipe: str, codec: CodecNetwork) -> bytes:
    """The network as a model file, in the compact form."""
    return network_bytes(recipe, codec, compact=True)  # archives carry it


def _check_indices(indices: torch.Tensor, count: int) -> None:
    if not 0 <= indices.min() <= indices.max() < count:
        raise ValueError("an index is out of range")


def _check(module: torch.nn.Module) -> None:
    """What a model file can get wrong although its shapes fit."""
    if isinstance(module, Lapped):
        _check_indices(module.chosen, len(module.axes) * module.side**2)
    elif isinstance(module, RawSigns):
        _check_indices(module.picks, module.linear.channels)
    elif isinstance(module, SignPrior):
        lookups_of(module).check()
    elif isinstance(module, (LatentCodec, TaskCodec)):
        module.exact_prior.lookups.check()


def load_codec(model: UserModel) -> CodecNetwork:
    """A new copy of the model's network, on the CPU. Raises ModelError if its weights do not fit."""
    try:
        with torch.random.fork_rng(devices=[]):
            codec = new_codec(model.config)
        codec.load_state_dict({name: torch.tensor(value) for name, value in model.tensors.items()})
        codec.apply(_check)
    except (RuntimeError, KeyError, ValueError, TypeError) as error:
        raise ModelError(f"{model.name} is damaged: its weights do not fit its configuration.") from error
    return codec.eval()


@lru_cache(2)
def _codec_on(model: UserModel, device: torch.device) -> CodecNetwork:
    with exclusive(device):
        return load_codec(model).requires_grad_(False).to(device)


def ready_codec(model: UserModel, device: str) -> CodecNetwork:
    """For coding only, and shared by all threads."""
    return _codec_on(model, torch_device(device))
