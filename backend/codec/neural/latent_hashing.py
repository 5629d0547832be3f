"""The hash head on a codec's latents (Xiang, figure 3.1): attention, a hash network, then the usual layers."""

from __future__ import annotations

from torch import Tensor, nn

from ...models.codecs import CodecConfig
from ...nn.backbone import FEATURES, block
from ...nn.hashing import HashingConfig, HashingNetwork
from ...nn.layers import Attention, Residual, conv


class LatentHashing(HashingNetwork):
    """Takes latents as (n, channels, 1, rows, columns), in place of subbands."""

    def __init__(self, config: CodecConfig, channels: int) -> None:
        super().__init__(HashingConfig(config.bands, config.code_bits, config.patch, config.classes))
        paper = config.size == "paper"
        width = 192 if paper else 64
        self.features = nn.Sequential(
            nn.BatchNorm2d(channels, affine=False),
            conv(channels, 2 * width, 1),
            nn.ReLU(),
            conv(2 * width, width, 1),
            Attention(width, 3 if paper else 1),
            block(width, width),
            block(width, FEATURES, 2),
            Residual(block(FEATURES, FEATURES)),
        )

    def inputs(self, subbands: Tensor) -> Tensor:
        """The latents as (n, channels, rows, columns), with large ones compressed by asinh."""
        return (subbands[:, :, 0] / 4).asinh()
