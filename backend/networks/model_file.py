"""Model files: safetensors, whose metadata names the recipe and holds its configuration. Nothing is unpickled."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from ..errors import ModelError
from ..records import from_json, to_json

VERSION = 1


@dataclass(frozen=True)
class ModelFile:
    config: Any
    tensors: dict[str, torch.Tensor]
    content_hash: str


def model_bytes(recipe: str, config: Any, module: torch.nn.Module) -> bytes:
    facts = json.dumps({"version": VERSION, "recipe": recipe, "config": to_json(config)})
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in module.state_dict().items()}
    return save(tensors, {"terrafold": facts})


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error


def content_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def parse_model(data: bytes, name: str, recipe: str, config_type: type) -> ModelFile:
    wrong = f"{name} is not a Terrafold {recipe} model. Give a file made by 'train {recipe}'."
    try:
        tensors = load(data)
        facts = json.loads(json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]["terrafold"])
        if facts["version"] > VERSION:
            raise ModelError(f"{name} was made by a newer release. Upgrade Terrafold.")
        if facts["recipe"] != recipe:
            raise ModelError(wrong)
        return ModelFile(from_json(config_type, facts["config"]), tensors, content_hash(data))
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ModelError(wrong) from error
