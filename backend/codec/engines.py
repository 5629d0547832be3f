"""Chooses where a context model runs."""

from __future__ import annotations

from ..addon import require_torch
from ..entropy.engine import Engine, SteppedEngine
from ..entropy.model import ContextModel, find_model


def make_engine(model: ContextModel | str, device: str) -> Engine:
    """The fused kernels for "auto" and "cpu"; torch for any other device, and for "torch" (its CPU).

    A bundled model is given by its hash.
    """
    model = find_model(model) if isinstance(model, str) else model
    if device in ("auto", "cpu"):
        return Engine(model)
    require_torch(f"The device {device}")
    from ..nn.context import TorchEvaluator
    from ..nn.device import torch_device

    return SteppedEngine(model, TorchEvaluator(model, torch_device(device)))
