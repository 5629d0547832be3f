"""The spectral autoencoders of Sprengel's thesis (section 4.2). Each is a KLT plus branches that start at zero."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn

from ...models.codecs import CodecConfig
from ...nn.layers import conv, zeroed
from .lapped import mixed, principal_axes
from .refining import refined


class _ChannelNorm(nn.LayerNorm):
    def forward(self, values: Tensor) -> Tensor:
        return super().forward(values.movedim(1, -1)).movedim(-1, 1)


def _pointwise(widths: list[int], outputs: int, norm: bool) -> nn.Module:
    """Section 4.2.2: convolutions of 1 × 1."""
    layers: list[nn.Module] = []
    for a, b in pairwise(widths):
        layers += [conv(a, b, 1), _ChannelNorm(b), nn.LeakyReLU()] if norm else [conv(a, b, 1), nn.LeakyReLU()]
    return nn.Sequential(*layers, zeroed(conv(widths[-1], outputs, 1)))


class _PixelWise(nn.Module):
    """Section 4.2.1: convolutions along each pixel's spectrum, which is halved twice, or doubled twice."""

    def __init__(self, inputs: int, outputs: int, filters: int, up: bool) -> None:
        super().__init__()
        self._length = -(-(outputs if up else inputs) // 4) * (1 if up else 4)
        widths = [1, filters, filters // 2, filters // 4, 1]
        layers = list[nn.Module]()
        stages = list(zip(pairwise(widths), (11, 11, 9, 7), (True, True, False, False)))
        for (a, b), kernel, resized in reversed(stages) if up else stages:
            if resized and up:
                layers.append(nn.Upsample(scale_factor=2))
            layers += [nn.Conv1d(*((b, a) if up else (a, b)), kernel, padding=kernel // 2), nn.LeakyReLU(0.2)]
            if resized and not up:
                layers.append(nn.MaxPool1d(2))
        # The thesis's bottleneck is the bands over a power of two. These two layers free it from that.
        self.first = conv(inputs, self._length, 1) if up else nn.ZeroPad3d((0, 0, 0, 0, 0, self._length - inputs))
        self.layers = nn.Sequential(*layers)
        self.last = zeroed(conv(self._length * 4 if up else self._length // 4, outputs, 1))

    def forward(self, image: Tensor) -> Tensor:
        spectra = self.first(image).movedim(1, -1)
        pieces = [self.layers(piece) for piece in spectra.reshape(-1, 1, self._length).split(4096)]
        return self.last(torch.cat(pieces).reshape(*spectra.shape[:-1], -1).movedim(-1, 1))


class SpectralStage(nn.Module):
    """Maps each pixel's bands to the components of a latent image, and back."""

    axes: Tensor
    variances: Tensor

    def __init__(self, config: CodecConfig) -> None:
        super().__init__()
        bands = config.bands
        count = config.components
        kind = config.spectral
        paper = config.size == "paper"
        self._step = config.step
        self._variational = kind == "variational"
        self.register_buffer("axes", torch.eye(count, bands))
        self.register_buffer("variances", torch.ones(count, 1, 1))
        self.linear_inverse = nn.Parameter(torch.eye(bands, count))
        self.encoder: nn.Module | None = None
        self.decoder: nn.Module | None = None
        if kind == "pixel":
            filters = max(bands // 8 * 4, 8) if paper else 8
            self.encoder = _PixelWise(bands, count, filters, up=False)
            self.decoder = _PixelWise(count, bands, filters, up=True)
        elif kind != "klt":
            widths = [256, 512, 1024] if paper else [32, 64]
            norm = kind == "pointwise-norm"
            self.encoder = _pointwise([bands, *widths], count * (1 + self._variational), norm)
            self.decoder = _pointwise([count, *reversed(widths)], bands, norm)

    @torch.no_grad()
    def fit(self, images: Tensor) -> None:
        """Set the KLT from `images`, and the variance of each component."""
        self.axes.copy_(principal_axes(images, len(self.axes)))
        self.linear_inverse.copy_(self.axes.T)
        self.variances[:, 0, 0] = mixed(self.axes, images).square().mean((0, 2, 3)) + self._step**2

    def with_other_spectra(self, images: Tensor) -> Tensor:
        """Augmentation: each image gains a random spectrum. A few scenes show the networks only a few kinds of land."""
        if self.encoder is None:
            return images
        deviations = self.variances.sqrt() * 2 * torch.rand_like(images[:, :1, :1, :1])
        return images + mixed(self.axes.T, deviations * torch.randn_like(deviations))

    def encode(self, images: Tensor, sample: bool = False) -> tuple[Tensor, Tensor | float]:
        """The latent image. With `sample`, a variational one is drawn, and comes with its KL divergence in bits."""
        latents = mixed(self.axes, images)
        if self.encoder is None:
            return latents, 0.0
        shift, *logs = self.encoder(images.asinh()).split(len(self.axes), 1)
        latents = latents + self._step * shift
        if not (sample and logs):
            return latents, 0.0
        noise = self._step**2 / 12 * logs[0].clamp(-8, 8).exp()
        nats = ((latents**2 + noise) / self.variances - 1 - torch.log(noise / self.variances)) / 2
        return latents + noise.sqrt() * torch.randn_like(noise), nats.sum() / 0.693147

    def latent_image(self, images: Tensor) -> Tensor:
        """What the spatial stage codes. Outside training, each pixel is refined."""
        latents = self.encode(images)[0]
        if self.training or self.decoder is None:
            return latents
        return refined(
            latents, images, decode=self.decode, linear_encode=partial(mixed, self.axes), rounds=3, axes=(1,)
        )

    def decode(self, latents: Tensor) -> Tensor:
        """From (n, components, height, width) to (n, bands, height, width)."""
        images = mixed(self.linear_inverse, latents)
        return images + self._step / 2 * self.decoder(latents.asinh()) if self.decoder else images
