"""Region-of-interest coding with mask encoders (Chamain, section 6.3.1).

region → mask encoder → b;  latents × 2 sigmoid(b);  hyper-latents × 2 sigmoid(hyper mask encoder(b))
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...models.codecs import CodecConfig
from ...nn.layers import conv, zeroed
from .base import LossContext
from .hyperprior import Hyperprior


def _random_regions(images: Tensor) -> Tensor:
    """Blobs of every size, that matter up to 2.5 octaves (15 dB) more. Half of the images have none."""
    noise = torch.randn(len(images), 1, *[int(torch.randint(2, 12, ()))] * 2, device=images.device)
    blobs = functional.interpolate(noise, images.shape[2:], mode="bicubic") > 0.6
    return blobs * 2.5 * (2 * torch.rand_like(noise[..., :1, :1]) - 1).relu()


class RegionCodec(Hyperprior):
    """A hyperprior codec that also learns how to scale its latents in a region of interest."""

    def __init__(self, config: CodecConfig) -> None:
        super().__init__(config, "hyperprior")
        width = 64 if self.paper else 8
        stages = self.stride.bit_length() - 1
        down = [layer for n in range(stages) for layer in (conv(width if n else 1, width, 3, 2), nn.ReLU())]
        self.mask_encoder = nn.Sequential(*down, zeroed(conv(width, self.channels, 1)))
        self.hyper_mask_encoder = nn.Sequential(
            conv(self.channels, width, 3, 2), nn.ReLU(), zeroed(conv(width, self.prior.hyper, 3, 2))
        )
        # A tile without a region has no latent mask. Without biases, an empty region has none either.
        for name, parameter in self.mask_encoder.named_parameters():
            if name.endswith("bias"):
                nn.init.zeros_(parameter).requires_grad_(False)

    def masks(self, region: Tensor | None, shape: Sequence[int]) -> tuple[Tensor | float, Tensor | float]:
        """Equations 6.2 and 6.3. They refine the steps that every codec takes from a region.

        The prior has only ever seen masked hyper-latents, so those are masked without a region too.
        """
        mask = self.mask_encoder(self.linear.gains.new_zeros(1, 1, *shape) if region is None else region)
        hyper_mask = 2 * torch.sigmoid(self.hyper_mask_encoder(mask))
        return 1.0 if region is None else 2 * torch.sigmoid(mask.clamp(-4, 4)), hyper_mask

    def loss(self, images: Tensor, context: LossContext) -> Tensor:
        """Equation 6.11: ReLU(rate − target) + λ × distortion + λ_roi × squared error in the region."""
        region = _random_regions(images)
        levels = self.draw_levels(images)
        emphasis = torch.log2(functional.avg_pool2d(4**region, self.stride)) / 2
        coded = self(images, levels - emphasis, region)
        errors = context.error(coded.image, images) + (4**region - 1) * (coded.image - images) ** 2
        return (coded.bits.sum() / images.numel() - context.rate).relu() + self.in_bits(errors, levels)
