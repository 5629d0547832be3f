"""`train spectral-spatial`, `combined`, `hyperprior`, `recurrent` and `roi`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ....definitions.errors import DataError, ModelError, OptionError
from ....definitions.options import TrainOptions
from ...codec.neural.base import SLOPE
from ...codec.neural.lapped import Lapped
from ...codec.neural.loading import codec_bytes, load_codec, new_codec
from ...codec.neural.prior import quantised
from ...models.codecs import BAND_LIMIT, CodecConfig, model_at
from ...nn.device import torch_device
from ...resources import LOSSY_MODELS
from ..data.chips import Chips, read_chips
from ..results import TrainResult
from ..run import Run
from ..tasks.codec import CROP, POINTS, CodecTask, ParetoTask

DEFAULT_RATE = 0.5  # bits a sample; of at most RATED_BANDS, since further bands repeat these
RATED_BANDS = 32


def _step_for(images: torch.Tensor, rate: float) -> float:
    """The step at which the linear start would take about `rate` bits a sample, were its symbols geometric."""
    linear = Lapped(images.shape[1], 8, 1 << 16)
    linear.fit(images)
    latents = linear.analyse(images).detach()
    low = 1e-4
    high = 30.0
    for _ in range(16):
        step = (low * high) ** 0.5
        symbols = quantised(latents / step).abs()
        mean = symbols.mean((2, 3)) + 1e-9
        bits = (1 + mean) * torch.log2(1 + mean) - mean * torch.log2(mean) + symbols.clamp(max=1).mean((2, 3))
        if float(bits.sum(1).mean()) / (64 * images.shape[1]) > rate:
            low = step
        else:
            high = step
    return step


def _config(recipe: str, chips: Chips, options: TrainOptions, rate: float) -> CodecConfig:
    bands = len(chips.training[0])
    if bands > BAND_LIMIT:
        raise DataError(f"A network takes at most {BAND_LIMIT} bands, and the imagery has {bands}. Use adapt.")
    if (options.components or 0) > bands:
        raise OptionError(f"components is {options.components}, and the imagery has {bands} bands. Ask for no more.")
    sample = np.stack([chips.crop(CROP) for _ in range(96)]).astype(np.float64)
    centre = sample.mean((0, 2, 3))
    sample -= centre[:, None, None]
    spread = max(float(sample.std()), 1e-20)
    images = torch.tensor(sample / spread).float()
    step = (SLOPE * options.trade_off) ** -0.5 if options.trade_off else _step_for(images, rate)
    fixed = recipe == "spectral-spatial" or options.combiner == "mgda"
    base = LOSSY_MODELS["default"]
    config = CodecConfig(
        network=recipe,
        size=options.size,
        bands=bands,
        band_names=chips.band_names,
        centre=centre.tolist(),
        spread=spread,
        step=step,
        fixed=fixed,
        base=base,
        context=options.context,
    )
    if recipe == "combined":
        components = options.components or min(bands, 64 if options.spatial in ("wavelet", "jpeg2000") else 16)
        config = replace(config, spectral=options.spectral, spatial=options.spatial, components=components)
    return replace(config, coded_signs=recipe == "recurrent")


def train(run: Run) -> TrainResult:
    """Train a new codec, or go on with `options.model`, and end with a trial. MGDA writes several models."""
    run.refuse_combiner("dwa")
    options = run.options
    start = model_at(options.model) if options.model else None
    if start and (start.config.network != run.recipe or start.config.code_bits):
        raise ModelError(f"{start.name} is not a plain {run.recipe} model, so this recipe cannot go on from it.")
    chips = read_chips(run.data, options, start.config if start else None, run.reading)
    rate = options.rate or DEFAULT_RATE * min(RATED_BANDS / len(chips.training[0]), 1)
    torch.manual_seed(0)
    codec = load_codec(start) if start else new_codec(_config(run.recipe, chips, options, rate))
    codec.to(torch_device(options.device))
    points: list[Path] = []
    if options.combiner == "mgda":
        codec.config = replace(codec.config, fixed=True)
        points = [run.beside(f"-{number}.safetensors", chips.files) for number in range(1, POINTS)]
        task: CodecTask = ParetoTask(
            codec, chips, options, rate=rate, save=lambda n: run.write(points[n - 1], codec_bytes(run.recipe, codec))
        )
    else:
        task = CodecTask(codec, chips, options, rate)
    if not start:
        codec.fit(task.batch(int(np.clip(4096 // codec.config.bands, 16, 128))))
    result = run.train(task, chips.files, lambda: codec_bytes(run.recipe, codec))
    models = [str(path) for path in points if path.exists()]
    return run.tried(replace(result, examples=len(chips.training), points=models), chips)
