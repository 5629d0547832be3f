"""Chooses where torch runs."""

from __future__ import annotations

import torch

from ..errors import OptionError


def torch_device(name: str) -> torch.device:
    """ "auto" is CUDA, then MPS, then the CPU. "torch" is the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device("cpu" if name == "torch" else name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise OptionError(f"The device {name!r} is not available on this machine. Use auto or cpu.") from error
    return device
