"""Chooses where torch runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from ..errors import OptionError


def torch_device(name: str) -> torch.device:
    """The name "auto" is CUDA, then MPS, then the CPU. "torch" is the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device("cpu" if name == "torch" else name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise OptionError(f"The device {name!r} is not available on this machine. Use auto or cpu.") from error
    return device


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def half_precision(device: torch.device, wanted: bool = True) -> AbstractContextManager[object]:
    """Runs convolutions in bfloat16, if that is `wanted` and the device is fast at it."""
    if device.type == "cuda":
        fast = torch.cuda.is_bf16_supported()
    else:
        fast = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.autocast(device.type, torch.bfloat16) if wanted and fast else nullcontext()
