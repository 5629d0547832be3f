"""A tile under a trained network, as a `TileCoder`. All of it is in the tile's first part."""

from __future__ import annotations

import math

import numpy as np
import torch

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.constants import UNIT
from ...models.codecs import CodecConfig
from ...nn.device import device_of, exclusive, torch_threads
from ...nn.feeding import padded_to
from ..layout import Scale
from ..protocol import TileCoder
from .base import CodecNetwork, Tile

LEVEL_LIMIT = 12 * 256


def network_input(codec: CodecNetwork, samples: np.ndarray) -> torch.Tensor:
    """From (bands, height, width) in stored units."""
    values = (samples - np.reshape(codec.config.centre, (-1, 1, 1))) / codec.config.spread
    return torch.from_numpy(padded_to(values.clip(-1e4, 1e4), codec.stride)).float()[None].to(device_of(codec))


class NeuralTile(TileCoder):
    """Its images are in 1/UNIT of the scale's step, from `middle`."""

    def __init__(
        self, codec: CodecNetwork, stream: Stream, shape: tuple[int, int], scale: Scale, middle: float
    ) -> None:
        step, gains = scale
        self._codec = codec
        self._shape = shape
        self._unit = step / UNIT
        self._middle = middle
        config: CodecConfig = codec.config
        wanted = 0 if config.fixed else round(256 * math.log2(step / (config.step * config.spread)))
        level = AdaptiveIntCoder().one(stream, min(max(wanted, -LEVEL_LIMIT), LEVEL_LIMIT))
        if abs(level) > LEVEL_LIMIT:
            raise ArchiveError("a tile's level is out of range")
        height, width = (side + -side % codec.stride for side in shape)
        gains = padded_to(gains, codec.stride) if gains is not None and config.takes_gains else None
        self._tile = Tile(stream, (height, width), level, gains)

    def _code(self, image: np.ndarray | None) -> np.ndarray:
        config = self._codec.config
        height, width = self._shape
        with exclusive(device_of(self._codec)), torch.inference_mode(), torch_threads(1):  # tiles fill the cores
            wanted = None if image is None else network_input(self._codec, image * self._unit + self._middle)
            decoded = self._codec.code(self._tile, wanted)[0, :, :height, :width].nan_to_num().cpu().numpy()
        return (decoded * np.float64(config.spread) + np.reshape(config.centre, (-1, 1, 1)) - self._middle) / self._unit

    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image`, and return what this machine decodes it to. Another's floats may differ a little."""
        return self._code(image)

    def decode(self, level: int) -> np.ndarray:
        """Every 2**level-th pixel. A network has no coarse levels, so it decodes the whole tile."""
        return self._code(None)[:, :: 1 << level, :: 1 << level]

    def latents(self) -> np.ndarray:
        """(channels, rows, columns), without making pixels."""
        with exclusive(device_of(self._codec)), torch.inference_mode():
            return self._codec.code_latents(self._tile, None)[0].cpu().numpy()
