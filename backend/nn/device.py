"""Chooses where torch runs, and keeps threads apart on devices that need it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import torch

from ...definitions.errors import OptionError
from ..fallback import AUTO_DEVICE, DEVICE_ERRORS, first_line

SINGLE_THREADED = {"mps"}  # Metal crashes the process when two threads use it at once
DEVICE_LOCK = threading.RLock()


def reported_gpus() -> list[str]:
    """What torch says is there, best first. That includes cards for which this build has no kernels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about an old driver
        found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return [name for name, is_there in found.items() if is_there]


def _trial(device: torch.device) -> torch.Tensor:
    """A convolution, a matrix product and their gradient, on integers so small that every device is exact."""
    with torch.inference_mode(False), torch.enable_grad():
        image = (torch.arange(8 * 16 * 16) % 3).float().view(1, 8, 16, 16).to(device)
        weight = (torch.arange(8 * 8 * 9) % 2).float().view(8, 8, 3, 3).to(device).requires_grad_()
        features = torch.nn.functional.conv2d(image, weight).relu().flatten(2)[0]
        product = features @ torch.ones(features.shape[1], 4, device=device)
        product.sum().backward()
        return torch.cat([product.detach().flatten(), weight.grad.flatten()]).cpu()  # type: ignore[union-attr]


@cache
def device_fault(name: str) -> str:
    """Why the device cannot be trusted; empty if it gets a small job right."""
    try:
        with DEVICE_LOCK, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the error that follows says it better
            is_right = torch.allclose(_trial(torch.device(name)), _trial(torch.device("cpu")), rtol=1e-2)
    except (*DEVICE_ERRORS, ImportError) as error:
        return first_line(error)
    return "" if is_right else "it gave wrong results"


def _automatic() -> str:
    with DEVICE_LOCK:
        chosen = "cpu"
        note = ""
        for name in reported_gpus():
            if not (fault := device_fault(name)):
                chosen = name
                note = ""
                break
            note = f"The CPU was used, because the GPU ({name}) failed a trial: {fault}. See terrafold doctor."
        AUTO_DEVICE.record(chosen, note)
    return chosen


def torch_device(name: str) -> torch.device:
    """The name "auto" is the first GPU that passes a trial, or else the CPU. "torch" is the CPU."""
    if name == "auto":
        return torch.device(_automatic())
    if name in ("cpu", "torch"):
        return torch.device("cpu")
    if fault := device_fault(name):
        raise OptionError(f"The device {name!r} is not available on this machine: {fault}. Use auto or cpu.")
    return torch.device(name)


def exclusive(device: torch.device) -> AbstractContextManager[object]:
    """Hold this from the first tensor that goes to `device` until the last result is back."""
    return DEVICE_LOCK if device.type in SINGLE_THREADED else nullcontext()


def device_of(module: torch.nn.Module) -> torch.device:
    """Where the module's first parameter lies."""
    return next(module.parameters()).device


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Give torch `count` threads within the block. The setting holds for the whole process."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def half_precision(device: torch.device, wanted: bool = True) -> AbstractContextManager[object]:
    """Runs convolutions in bfloat16, if that is `wanted` and the device is fast at it."""
    if device.type == "cuda":  # is_bf16_supported() also counts the slow emulation of cards before Ampere
        fast = torch.cuda.get_device_capability(device)[0] >= 8
    else:
        fast = device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.autocast(device.type, torch.bfloat16) if wanted and fast else nullcontext()
