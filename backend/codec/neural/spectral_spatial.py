"""Kong et al.'s network: spectral and spatial features are extracted apart, then fused.

image ┬ spectral blocks (1 × 1 × 3)  ┬ sum → downsampling → importance mask → sigmoid → 2^Q − 1 levels
      └ spatial blocks (band by band) ┘       The decoder mirrors this, and upsamples with PixelShuffle.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from ...models.codecs import CodecConfig
from ...nn.layers import Residual, conv, straight_through, upsample, zeroed
from .base import Coded, LatentCodec, LossContext
from .prior import quantised

LEVELS = 2**12 - 1
MIDDLE = 2**11
FIRST_STAGE = 0.25  # the share of the training that has no loss on the importance map
KEPT_BITS = 0.02  # what a channel that is kept counts as, besides its symbol's bits


class _Partitioned(nn.Module):
    """From `features` maps a band to as many, as the sum of the two parts (equation 18)."""

    def __init__(self, bands: int, features: int, blocks: int) -> None:
        super().__init__()
        self._shape = (bands, features)
        width = bands * features

        def along_bands() -> nn.Module:
            return nn.Conv2d(features, features, (3, 1), padding=(1, 0))

        self.spectral = nn.Sequential(*(Residual(along_bands(), nn.ReLU(), along_bands()) for _ in range(blocks)))
        self.spatial = nn.Sequential(
            *(
                Residual(conv(width, width, groups=bands), nn.ReLU(), conv(width, width, groups=bands))
                for _ in range(blocks)
            )
        )

    def forward(self, maps: Tensor) -> Tensor:
        spectra = maps.flatten(2).unflatten(1, self._shape).transpose(1, 2)
        return self.spectral(spectra).transpose(1, 2).reshape(maps.shape) + self.spatial(maps)


class SpectralSpatial(LatentCodec):
    """A `LatentCodec` whose importance map decides how many channels each position keeps."""

    def __init__(self, config: CodecConfig) -> None:
        channels = 48 if config.size == "paper" else 128
        super().__init__(config, stride=8, channels=channels, hyper=False, context="masked")
        bands = config.bands
        features, blocks, width = (16, 3, 128) if self.paper else (4, 1, 24)
        maps = bands * features
        self.analysis = nn.Sequential(
            conv(bands, maps, groups=bands), _Partitioned(bands, features, blocks), conv(maps, width, 3, 2), nn.ReLU(),
            conv(width, width, 3, 2), nn.ReLU(), zeroed(conv(width, self.channels, 3, 2)),
        )  # fmt: skip
        self.synthesis = nn.Sequential(
            upsample(self.channels, width, 1), nn.ReLU(), upsample(width, width), nn.ReLU(), upsample(width, maps),
            _Partitioned(bands, features, blocks), zeroed(conv(maps, bands, groups=bands)),
        )  # fmt: skip
        last = zeroed(conv(width, 1, 1))
        nn.init.constant_(last.bias, 2.5)  # type: ignore[arg-type]
        block = Residual(conv(width, width), nn.Mish(), conv(width, width))
        self.importance = nn.Sequential(conv(self.channels, width, 1), nn.Mish(), block, last, nn.Sigmoid())

    def _masked(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """The sigmoid's output in levels from its middle (equation 7), and the importance map.

        The map is the share of the channels that a position keeps. If it kept them all, it could fall to zero for free.
        """
        latents = super().analyse(images)
        share = self.importance(latents.abs().log1p())
        room = share * self.channels * 1.08 - torch.arange(self.channels, device=share.device)[:, None, None]
        latents = latents * straight_through(torch.sigmoid(room / 4), (room > 0).float())
        return torch.sigmoid(latents * (4 / LEVELS) + math.log(MIDDLE / (MIDDLE - 1))) * LEVELS - MIDDLE, share

    def analyse(self, images: Tensor) -> Tensor:
        """The latents after the importance mask and the sigmoid, in levels from the middle one."""
        return self._masked(images)[0]

    def synthesise(self, latents: Tensor) -> Tensor:
        """Undo the sigmoid, and decode."""
        logits = torch.logit((latents + MIDDLE) / LEVELS, 0.25 / LEVELS) - math.log(MIDDLE / (MIDDLE - 1))
        return super().synthesise(logits * (LEVELS / 4))

    def forward(self, images: Tensor, levels: Tensor, region: Tensor | None = None) -> Coded:
        """The prior's bits steer the transforms too. By the importance map alone, a kept channel's size is free."""
        values, share = self._masked(images)
        symbols = quantised(values)
        return Coded(self.synthesise(symbols), self.prior(values, symbols, 0 * share.detach()), share)

    def loss(self, images: Tensor, context: LossContext) -> Tensor:
        """Equations 19, then 20, each with the prior's bits."""
        levels = self.draw_levels(images)
        coded = self(images, levels)
        rate = coded.extra.mean() * KEPT_BITS * self.channels / (self.config.bands * self.stride**2)
        distortion = self.in_bits(context.error(coded.image, images), levels)
        return distortion + (rate if context.done > FIRST_STAGE else 0) + coded.bits.sum() / images.numel()
