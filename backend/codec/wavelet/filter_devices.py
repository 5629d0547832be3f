"""Chooses where the post-filter's network runs. Every device gives the same integers."""

from __future__ import annotations

import os
import platform
import sys
import threading
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ....definitions.errors import AddOnError, OptionError
from ...addon import require_torch
from ...fallback import AUTO_DEVICE, DEVICE_ERRORS, first_line
from ...models.post_filter import SIGNED_INPUTS, UNSIGNED_INPUTS, PostFilter
from .post_filter import Evaluate

CELLS_BEFORE_GPU = 4_000_000  # the CPU filters these in about the time that torch takes to load
DRIVER_FILES = ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd")  # of NVIDIA, of WSL and of AMD


def may_have_gpu() -> bool:
    """Whether there are a driver and a build of torch for a GPU. It looks at files only, and loads nothing."""
    try:
        spec = find_spec("torch")
    except (ImportError, ValueError):
        return False
    if spec is None or spec.origin is None:
        return False
    if sys.platform == "darwin":
        return platform.machine() == "arm64"
    drivers = [*DRIVER_FILES, os.path.join(os.environ.get("SYSTEMROOT", "/"), "System32", "nvcuda.dll")]
    libraries = Path(spec.origin).parent / "lib"
    return any(map(os.path.exists, drivers)) and any(any(libraries.glob(f"*torch_{n}*")) for n in ("cuda", "hip"))


def _on_cpu(model: PostFilter) -> Evaluate:
    from .filter_kernels import KernelEvaluator  # here, so that other archives do not wait for it to load

    return KernelEvaluator(model)


def _on_torch(model: PostFilter, name: str) -> Evaluate | None:
    """None if "auto" finds no GPU. The device has to give the CPU's result in a trial."""
    require_torch(f"The device {name}")
    from ...nn.device import torch_device
    from ...nn.post_filter import TorchPostFilter

    device = torch_device(name)
    if device.type == "cpu" and name == "auto":
        return None
    evaluate = TorchPostFilter(model, device)
    trial = np.random.default_rng(0).integers(-500, 500, (2, SIGNED_INPUTS + UNSIGNED_INPUTS, 32, 32), np.int16)
    if not np.array_equal(evaluate(trial), _on_cpu(model)(trial)):
        raise OptionError(f"The device {device} does not compute float32 products exactly. Use cpu.")
    return evaluate


class AutoEvaluator:
    """Starts on the CPU, moves to a GPU once there has been enough work to repay that, and returns if it fails."""

    def __init__(self, model: PostFilter) -> None:
        self._model = model
        self._cpu = _on_cpu(model)
        self._lock = threading.Lock()
        self._gpu: Evaluate | None = None
        self._cells = 0
        self._has_looked = False

    @property
    def takes_batches(self) -> bool:
        """Only while it is on a GPU."""
        return self._gpu is not None

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """See `Evaluate`. If the GPU fails, the CPU does the same `inputs`."""
        with self._lock:  # one thread looks for the GPU, while the others go on
            self._cells += inputs[:, 0].size
            looks = not self._has_looked and self._cells > CELLS_BEFORE_GPU
            self._has_looked |= looks
        try:
            if looks and may_have_gpu():
                self._gpu = _on_torch(self._model, "auto")
            if gpu := self._gpu:
                return gpu(inputs)
        except (*DEVICE_ERRORS, AddOnError, OptionError) as error:
            self._gpu = None
            AUTO_DEVICE.record("cpu", f"The CPU ran the post-filter, because the GPU failed: {first_line(error)}.")
        return self._cpu(inputs)


@cache
def make_evaluator(model: PostFilter, device: str) -> Evaluate:
    """The kernels for "cpu", and torch for any other device but "auto"."""
    if device == "auto":
        return AutoEvaluator(model)
    on_torch = None if device == "cpu" else _on_torch(model, device)
    return on_torch or _on_cpu(model)
