"""Networks to and from model files. Each network has its configuration as `config`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

from ...definitions.errors import ModelError
from ..models.files import ModelFile, model_bytes

Network = TypeVar("Network", bound=nn.Module)


def network_bytes(recipe: str, network: nn.Module, compact: bool = False) -> bytes:
    """The network as a model file. If `compact`, large convolutions are kept as float16."""
    tensors = {
        name: (value.half() if compact and value.ndim == 4 and value.numel() > 1024 else value).cpu().numpy()
        for name, value in network.state_dict().items()
    }
    return model_bytes(recipe, network.config, tensors)


def network_from(kind: Callable[[Any], Network], file: ModelFile, name: str) -> Network:
    """Build `kind` from the file's configuration and load its weights, ready to run, or raise ModelError.

    Torch's random state is left as it was.
    """
    try:
        if not file.config.is_sound():
            raise RuntimeError("its configuration is out of range")
        with torch.random.fork_rng(devices=[]):
            network = kind(file.config)
        network.load_state_dict({key: torch.tensor(value) for key, value in file.tensors.items()})
    except RuntimeError as error:
        raise ModelError(f"{name} is damaged: its weights do not fit its configuration. Train it again.") from error
    return network.eval()
