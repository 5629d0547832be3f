"""Sprengel's combined model (section 4.1): any spectral stage, and any spatial stage on its latent image."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...models.codecs import CodecConfig
from .base import CodecNetwork, Coded, LatentCodec, LossContext, Tile
from .classical import Jpeg2000Stage, WaveletStage
from .hyperprior import Hyperprior
from .lapped import mixed
from .spectral_stages import SpectralStage

SPATIAL_STAGES: dict[str, Callable[[CodecConfig], CodecNetwork]] = {
    "wavelet": WaveletStage,
    "jpeg2000": Jpeg2000Stage,
    **{kind: partial(Hyperprior, kind=kind) for kind in ("cnn", "hyperprior", "attention")},
}
PRETRAINING = 0.25  # the share of the training that has no spatial stage
# The latent image's share of the dual MSE. The spectral stage cannot lower that error, so with a large share it
# would trade the image's quality for bits, by shrinking the latents through its non-linear branch.
LATENT_SHARE = 0.1


class Combined(CodecNetwork):
    """image → spectral stage → latent image → spatial stage → bits, and back."""

    def __init__(self, config: CodecConfig) -> None:
        super().__init__(config)
        self.spectral = SpectralStage(config)
        self.spatial = SPATIAL_STAGES[config.spatial](replace(config, bands=config.components))
        self.stride = self.spatial.stride

    @torch.no_grad()
    def fit(self, images: Tensor) -> None:
        """Fit the spectral axes, and then the spatial stage to the components along them."""
        self.spectral.fit(images)
        self.spatial.fit(mixed(self.spectral.axes, images))

    def forward(self, images: Tensor, levels: Tensor) -> Coded:
        """`extra` is the squared error of the latent image."""
        latents = self.spectral.latent_image(images)
        coded = self.spatial(latents, levels)
        return Coded(self.spectral.decode(coded.image), coded.bits, (coded.image - latents) ** 2)

    def loss(self, images: Tensor, context: LossContext) -> Tensor:
        """After pre-training, the rate and the dual MSE: the image's error and the latent image's."""
        images = self.spectral.with_other_spectra(images)
        levels = self.draw_levels(images)
        learns = isinstance(self.spatial, LatentCodec)
        pretraining = context.done < PRETRAINING or (context.frozen and not learns)
        self.spectral.requires_grad_(pretraining or not context.frozen)
        if pretraining:
            latents, bits = self.spectral.encode(images, sample=True)
            # Without noise, the encoder could hide detail in differences that no spatial stage keeps.
            latents = latents + self.config.step * (torch.rand_like(latents) - 0.5)
            distortion = self.in_bits(context.error(self.spectral.decode(latents), images), 0 * levels)
            return distortion + bits / images.numel()
        coded = self(images, levels)
        latent = self.in_bits(coded.extra, levels) * self.config.components / self.config.bands * learns
        distortion = torch.lerp(self.in_bits(context.error(coded.image, images), levels), latent, LATENT_SHARE)
        return coded.bits.sum() / images.numel() + distortion

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        """The spatial stage writes or reads the latent image, which the spectral stage decodes."""
        latents = self.spatial.code(tile, None if image is None else self.spectral.latent_image(image))
        return self.spectral.decode(latents.to(self.spectral.axes.device))
