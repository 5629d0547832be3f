"""Predicts a region of interest from the default encoder's own subbands (Chamain, section 6.3.2, after PoolNet).

four wavelet levels → features of each → pyramid pooling of the coarsest → aggregated and combined, level by level

Images are less their scene's mean and over its spread, with sides that are multiples of STRIDE.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...definitions.options import SIZES
from .backbone import block
from .device import half_precision
from .layers import Residual, conv
from .wavelets import subbands_of

STRIDE = 16
MARGIN = 128  # pixels around a tile that its prediction looks at
WIDTHS = {"small": (16, 32, 48, 64), "paper": (128, 128, 128, 192)}


@dataclass(frozen=True)
class SaliencyConfig:
    """What the file of a saliency network says about it."""

    bands: int
    rgb: bool = False
    size: str = "small"

    def is_sound(self) -> bool:
        """Whether every field is in range, so that a network can be built from it."""
        return 0 < self.bands <= 4096 and self.size in SIZES and (self.bands == 3 or not self.rgb)


class _Pooling(nn.Module):
    """Adds the means of ever larger surroundings. They are local, so that a raster can be predicted tile by tile."""

    def __init__(self, channels: int, sides: tuple[int, ...]) -> None:
        super().__init__()
        self._sides = sides
        self.mix = conv(len(sides) * channels, channels, 1)

    def forward(self, maps: Tensor) -> Tensor:
        pooled = [functional.avg_pool2d(maps, side, 1, side // 2, count_include_pad=False) for side in self._sides]
        return maps + self.mix(torch.cat(pooled, 1))


class Saliency(nn.Module):
    """From images (n, bands, height, width) to the logit that each pixel is of interest."""

    def __init__(self, config: SaliencyConfig) -> None:
        super().__init__()
        self.config = config
        widths = WIDTHS[config.size]
        own = 4 * config.bands
        self.downs = nn.ModuleList(block(a, b, 2) for a, b in zip(widths, widths[1:]))
        self.entries = nn.ModuleList(block(own, width) for width in widths)
        self.levels = nn.ModuleList(Residual(block(width, width)) for width in widths)
        self.pyramid = _Pooling(widths[-1], (3, 5))
        self.guides = nn.ModuleList(conv(widths[-1], width, 1) for width in widths[1:-1])
        self.ups = nn.ModuleList(conv(a, b, 1) for a, b in zip(widths[2:], widths[1:]))
        self.combining = nn.ModuleList(
            nn.Sequential(_Pooling(width, (3,)), block(width, width)) for width in widths[1:-1]
        )
        self.last = conv(widths[1], 1)

    def forward(self, images: Tensor) -> Tensor:
        """The logit of each pixel, (n, 1, height, width). Squares of four share one, which is cheap to store."""
        inputs = []
        low = images
        for _ in self.levels:
            subbands = subbands_of(low)
            low = subbands[:, :, 0]
            values = torch.cat([subbands[:, :, :1], 8 * subbands[:, :, 1:]], 2).flatten(1, 2)
            inputs.append((values * torch.rsqrt(1 + values.abs())).contiguous(memory_format=torch.channels_last))
        with half_precision(images.device, self.training):
            features: list[Tensor] = []
            for level, values in enumerate(inputs):
                maps = self.entries[level](values)
                if level:
                    maps = maps + self.downs[level - 1](features[-1])
                features.append(self.levels[level](maps))
            maps = whole = self.pyramid(features[-1])
            for level in (1, 0):
                own = features[level + 1]
                coarser = self.ups[level](maps), self.guides[level](whole)
                above = (functional.interpolate(each, own.shape[2:]) for each in coarser)
                maps = self.combining[level](sum(above, own))
            logits = self.last(maps).float()
        return functional.interpolate(logits, images.shape[2:])
