"""What the default codec leaves of an image, for networks that are to learn from its output."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...codec.engines import make_engine
from ...codec.lossy import STEPS_IN_RANGE
from ...codec.parts import PARTS
from ...codec.wavelet.tile import WaveletTile
from ...entropy.ans import Stream
from ...entropy.constants import UNIT
from ...models.subband_steps import SubbandSteps
from ...nn.feeding import mosaic, patches_of
from ...nn.wavelets import pixels, subbands_of
from ...resources import LOSSY_MODELS
from ...transforms.histogram import CoefficientHistogram
from ...transforms.lifting import stacked

MOSAIC_SAMPLES = 1 << 20


def step_for(image: np.ndarray, bits: float) -> float:
    """The step at which `image` (bands, height, width) takes about `bits` a sample."""
    texture = CoefficientHistogram.of(image, np.ones(image.shape, bool), 128)
    steps = (np.ptp(image) or 1.0) * np.geomspace(1e-3, 1, 30)
    return float(next((step for step in steps if texture.bytes(step) < bits * image.size / 8), steps[-1]))


def _coded(
    image: np.ndarray, step: float, steps: SubbandSteps | None, as_subbands: bool = False
) -> tuple[np.ndarray, bytes]:
    """With `as_subbands`, the image lacks the rounding noise of the last synthesis, as an archive's subbands do."""
    engine = make_engine(LOSSY_MODELS["default"], "cpu")
    stream = Stream()
    axes = steps and steps.axes

    def tile(stream: Stream) -> WaveletTile:
        return WaveletTile(engine, [stream] * PARTS, len(image), image.shape[1:], subbands=steps)

    values = np.rint((np.tensordot(axes, image, 1) if axes else image) / (step / UNIT))
    decoded = tile(stream).encode(values)
    data = stream.finish()
    if as_subbands:
        subbands = stacked(*tile(Stream(data)).subbands(0), 2)
        decoded = pixels(torch.from_numpy(subbands)[None])[0].numpy()
    return (np.tensordot(axes, decoded, (0, 0)) if axes else decoded) * (step / UNIT), data


def through_codec(image: np.ndarray, bits: float) -> tuple[np.ndarray, float]:
    """The float64 `image` after coding at about `bits` a sample, and the step of that."""
    step = step_for(image, bits)
    return _coded(image, step, None)[0], step


def compressed(
    examples: Tensor,
    bits: float,
    progress: Callable[[float], None],
    steps: SubbandSteps | None = None,
    factors: Sequence[float] = (1,),
) -> Tensor:
    """The subbands of `examples` after coding side by side, as in a scene, with one step that gives `bits` a sample.

    The step is multiplied by each of `factors` in turn.
    """
    columns = int(np.clip(min(MOSAIC_SAMPLES / examples[0].numel(), len(examples)) ** 0.5, 1, 8))
    sample = mosaic(pixels(examples[:: max(len(examples) // (2 * columns**2), 1)][: 2 * columns**2]), columns)
    image = sample.double().numpy()
    step = step_for(image, bits)
    finest = (np.ptp(image) or 1.0) / STEPS_IN_RANGE
    for _ in range(5):
        step = max(step * (8 * len(_coded(image, step, steps)[1]) / image.size / bits) ** 0.7, finest)
    result = torch.empty_like(examples)
    for number, (part, out) in enumerate(zip(examples.split(columns**2), result.split(columns**2))):
        progress(number * columns**2 / len(examples))
        own = step * factors[number % len(factors)]
        # At low rates a network tells the two apart, and it will meet both archives and decoded rasters.
        decoded, _ = _coded(mosaic(pixels(part), columns).double().numpy(), own, steps, as_subbands=number % 2 == 0)
        out[:] = subbands_of(patches_of(torch.from_numpy(decoded).float(), 2 * part.shape[-1])[: len(part)])
    return result
