"""Model files: safetensors, whose metadata names the recipe and holds its configuration. Nothing is unpickled."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load, save

from ...definitions.errors import ModelError
from ..records import from_json, to_json

VERSION = 2  # a file has 1 unless its configuration has a higher `file_version`, which earlier releases would misread


@dataclass(frozen=True)
class ModelFile:
    """A parsed file: the recipe that made it, that recipe's dataclass of settings, and the weights by name."""

    recipe: str
    config: Any
    tensors: dict[str, np.ndarray]


def _digest(tensors: dict[str, np.ndarray], config: Any) -> str:
    total = hashlib.sha256(json.dumps(config).encode())
    for name in sorted(tensors):
        total.update(name.encode() + tensors[name].tobytes())
    return total.hexdigest()[:16]


def model_bytes(recipe: str, config: Any, tensors: dict[str, np.ndarray]) -> bytes:
    """The content of a model file, with a digest of `config` and `tensors` by which damage is found."""
    version = getattr(config, "file_version", 1)
    tensors = {name: np.array(value, order="C") for name, value in tensors.items()}
    config = to_json(config)
    facts = {"version": version, "recipe": recipe, "config": config, "digest": _digest(tensors, config)}
    return save(tensors, {"terrafold": json.dumps(facts)})


def read_bytes(path: Path) -> bytes:
    """The content of a model file. Raises ModelError where the system raises OSError."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read the model {path}: {error.strerror}. Check the path.") from error


def _facts(data: bytes) -> Any:
    return json.loads(json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])["__metadata__"]["terrafold"])


def recipe_of(data: bytes) -> str:
    """The recipe that a model file names; empty if `data` is no model."""
    try:
        return str(_facts(data)["recipe"])
    except (KeyError, TypeError, ValueError, RecursionError):
        return ""


def recipe_at(path: str | os.PathLike[str] | None) -> str:
    """The recipe of the model at `path`; empty if there is no path, or the file is no model."""
    return recipe_of(read_bytes(Path(path))) if path else ""


def parse_model(data: bytes, name: str, kind: str, recipes: Collection[str], config_type: type) -> ModelFile:
    """The inverse of `model_bytes`, for a file made by one of `recipes`.

    Raises ModelError if it is newer, of another recipe or damaged. The message calls it `name`, and a `kind` model.
    """
    if recipe_of(data) and _facts(data).get("version") not in range(1, VERSION + 1):
        raise ModelError(f"{name} was made by a newer release. Upgrade Terrafold.")
    if recipe_of(data) not in recipes:
        *others, last = recipes
        listed = f"{', '.join(others)} or {last}" if others else last
        raise ModelError(f"{name} is not a Terrafold {kind} model. Give a file made by train {listed}.")
    try:
        facts = _facts(data)
        tensors = load(data)
        if facts["digest"] == _digest(tensors, facts["config"]) and all(np.isfinite(t).all() for t in tensors.values()):
            return ModelFile(facts["recipe"], from_json(config_type, facts["config"]), tensors)
    except (SafetensorError, KeyError, TypeError, ValueError):
        pass
    raise ModelError(f"{name} is damaged. Restore it from a copy, or train it again.")
