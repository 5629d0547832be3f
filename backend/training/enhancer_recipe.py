"""`train enhancer`: Code-RSIC for a user's own imagery."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import torch

from ..errors import DataError, ModelError
from ..jobs.enhance import load_enhancer
from ..networks.device import torch_device
from ..networks.enhancer import BAND_LIMIT, Enhancer, EnhancerConfig
from ..networks.model_file import read_bytes
from ..networks.storing import network_bytes
from ..options import TrainOptions
from ..parallel import Progress
from ..results import TrainResult
from .chips import read_chips
from .enhancer_task import EnhancerTask
from .perceptual import Perceptual
from .run import Run


def train_enhancer(
    recipe: str, data: list[Path], output: Path, options: TrainOptions, progress: Progress
) -> TrainResult:
    """With a model to start from, only stage III is run."""
    run, perceptual = Run(data, output, options, progress), Perceptual(Path(options.vgg) if options.vgg else None)
    start = load_enhancer(read_bytes(Path(options.model)), Path(options.model).name) if options.model else None
    chips = read_chips(data, options, None, run.reading)
    if (bands := len(chips.training[0])) > BAND_LIMIT:
        raise DataError(f"An enhancer takes at most {BAND_LIMIT} bands, and the imagery has {bands}.")
    if start and start.config.bands != bands:
        raise ModelError(f"The model to start from takes {start.config.bands} band(s), and the imagery has {bands}.")
    torch.manual_seed(0)
    network = start or Enhancer(EnhancerConfig(bands, size=options.size, codebook=not options.no_codebook))
    held_back, device = chips.held_back[: 2 if network.config.size == "paper" else 9], torch_device(options.device)
    task = EnhancerTask(network, lambda: chips.crop(256), held_back, perceptual, device, trained=bool(start))
    task.fingerprint += repr((chips.digest, bool(options.vgg)))
    result = run.train(task, chips.files, lambda: network_bytes(recipe, network, compact=True))
    return replace(result, examples=len(chips.training), notes=chips.notes + result.notes)
