"""`train enhancer`: Code-RSIC for a user's own imagery."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import torch

from ....definitions.errors import DataError, ModelError
from ...models.files import read_bytes
from ...nn.device import torch_device
from ...nn.enhancer import BAND_LIMIT, Enhancer, EnhancerConfig, load_enhancer
from ...nn.storing import network_bytes
from ..data.chips import read_chips
from ..results import TrainResult
from ..run import Run
from ..tasks.enhancer import EnhancerTask
from ..tasks.perceptual import Perceptual


def train(run: Run) -> TrainResult:
    """With a model to start from, only stage III is run."""
    options = run.options
    perceptual = Perceptual(Path(options.vgg) if options.vgg else None)
    start = load_enhancer(read_bytes(Path(options.model)), Path(options.model).name) if options.model else None
    chips = read_chips(run.data, options, None, run.reading)
    bands = len(chips.training[0])
    if bands > BAND_LIMIT:
        raise DataError(f"An enhancer takes at most {BAND_LIMIT} bands, and the imagery has {bands}.")
    if start and start.config.bands != bands:
        raise ModelError(f"The model to start from takes {start.config.bands} band(s), and the imagery has {bands}.")
    torch.manual_seed(0)
    network = start or Enhancer(EnhancerConfig(bands, size=options.size, codebook=not options.no_codebook))
    validation = chips.validation[: 2 if network.config.size == "paper" else 9]
    device = torch_device(options.device)
    task = EnhancerTask(
        network,
        draw=lambda: chips.crop(256),
        validation=validation,
        perceptual=perceptual,
        device=device,
        trained=bool(start),
    )
    task.fingerprint += repr((chips.digest, bool(options.vgg)))
    result = run.train(task, chips.files, lambda: network_bytes(run.recipe, network, compact=True))
    return replace(result, examples=len(chips.training), notes=chips.notes + result.notes)
