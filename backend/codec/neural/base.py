"""What every trained codec is, and the kind that quantises latents and codes them under a `Prior`.

Images are (n, bands, height, width), less the model's centre and over its spread, with sides that are multiples of
its stride. A level is a step in octaves above the model's usual one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ....definitions.errors import ArchiveError
from ...entropy.ans import Stream
from ...models.codecs import CodecConfig
from .exact_prior import ExactPrior
from .lapped import Lapped
from .latent_hashing import LatentHashing
from .prior import Prior, quantised
from .refining import refined

SLOPE = 0.13  # steps² of squared error that a bit is worth
OCTAVES = 2  # a model of variable rate learns the levels this far either way
REFINED_LEVELS = (-3.0, -1.0)  # latents are refined wholly below the first, and not at all above the second


class Coded(NamedTuple):
    """What a network's `forward` makes of a batch."""

    image: Tensor
    bits: Tensor  # of each image, by the model's own estimate
    extra: Tensor  # what the codec's loss needs besides


class LossContext(NamedTuple):
    """What a network's `loss` knows of the training."""

    done: float  # the share of the training that is over
    error: Callable[[Tensor, Tensor], Tensor]  # of each pixel, or image, on the scale of a squared error
    rate: float  # the bits a sample that were asked for
    frozen: bool


class Tile(NamedTuple):
    """What the writer and the reader of a tile both know."""

    stream: Stream
    shape: tuple[int, int]
    level: int  # in 1/256, of the finest step
    gains: np.ndarray | None  # for each pixel: integers, in proportion to how finely it is to be quantised


class CodecNetwork(nn.Module):
    """A codec that learns. `forward` and `loss` train it, and `code` writes and reads a real stream."""

    stride = 1

    def __init__(self, config: CodecConfig) -> None:
        super().__init__()
        self.config = config
        self.paper = config.size == "paper"

    def fit(self, images: Tensor) -> None:
        """Set the linear start of the training."""

    def forward(self, images: Tensor, levels: Tensor) -> Coded:
        """What coding would give, with gradients for training. `levels` is (n, 1, 1, 1)."""
        raise NotImplementedError

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        """Write one image, or read one. Returns what it decodes to."""
        raise NotImplementedError

    def code_latents(self, tile: Tile, image: Tensor | None) -> Tensor:
        """Like `code`, but stop at the latents (1, channels, rows, columns). Not every network has any."""
        raise ArchiveError("its codec has no latents")

    def draw_levels(self, images: Tensor) -> Tensor:
        """A random level (n, 1, 1, 1) for each image; zero for a model with a fixed step."""
        return (2 * torch.rand_like(images[:, :1, :1, :1]) - 1) * (0 if self.config.fixed else OCTAVES)

    def in_bits(self, errors: Tensor, levels: Tensor) -> Tensor:
        """The mean of squared errors times λ, which a step implies."""
        return (errors / (SLOPE * (self.config.step * 2**levels) ** 2)).mean()

    def loss(self, images: Tensor, context: LossContext) -> Tensor:
        """Rate + λ × distortion, in bits a sample."""
        levels = self.draw_levels(images)
        coded = self(images, levels)
        return coded.bits.sum() / images.numel() + self.in_bits(context.error(coded.image, images), levels)


class LatentCodec(CodecNetwork):
    """latents = linear(image) + analysis(image), and image = linear⁻¹(latents) + synthesis(latents).

    Latents are in the model's usual step. The non-linear branches see and give values on that scale.
    """

    analysis: nn.Module
    synthesis: nn.Module
    head: LatentHashing  # only if the configuration has `code_bits`

    def __init__(self, config: CodecConfig, stride: int, channels: int, hyper: bool, context: str) -> None:
        super().__init__(config)
        self.stride = stride
        self.linear = Lapped(config.bands, stride, channels)
        self.channels = self.linear.channels
        self.prior = Prior(self.channels, hyper, context, self.paper)

    @torch.no_grad()
    def fit(self, images: Tensor) -> None:
        """Fit the linear transform to `images`, and the prior to its latents."""
        self.linear.fit(images)
        self.prior.fit(self.linear.analyse(images / self.config.step))

    def analyse(self, images: Tensor) -> Tensor:
        """The latents (n, channels, rows, columns), before they are quantised."""
        return self.linear.analyse(images / self.config.step) + self.analysis(images.asinh())

    def synthesise(self, latents: Tensor) -> Tensor:
        """The images that `latents` decode to."""
        return (self.linear.synthesise(latents) + self.synthesis(latents.asinh() / 2) / 2) * self.config.step

    def _latents_at(self, image: Tensor, level: float) -> Tensor:
        """At coarse steps the encoder's own errors save bits. At fine ones they would cap the quality."""
        latents = self.analyse(image)
        share = float(np.interp(level, REFINED_LEVELS, (1, 0)))
        if not share:
            return latents
        step = self.config.step
        closer = refined(
            latents,
            image,
            decode=self.synthesise,
            linear_encode=lambda rest: self.linear.analyse(rest / step),
            rounds=2,
            axes=(1, 2, 3),
        )
        return latents.lerp(closer, share)

    def masks(self, region: Tensor | None, shape: Sequence[int]) -> tuple[Tensor | float, Tensor | float]:
        """Factors for the latents and the hyper-latents, given how much more each pixel matters, in octaves."""
        return 1.0, 1.0

    def forward(self, images: Tensor, levels: Tensor, region: Tensor | None = None) -> Coded:
        """`extra` is the quantised latents. `region` is as for `masks`."""
        latents = self.analyse(images)
        mask, hyper_mask = self.masks(region, images.shape[2:])
        levels = levels.expand_as(latents[:, :1])
        values = latents * mask / 2**levels
        symbols = quantised(values)
        latents = symbols * 2**levels / mask
        return Coded(self.synthesise(latents), self.prior(values, symbols, levels, hyper_mask), latents)

    @cached_property
    def exact_prior(self) -> ExactPrior:
        """The prior in integers, from the weights as they are at its first use."""
        return ExactPrior(self.prior)

    def code_latents(self, tile: Tile, image: Tensor | None) -> Tensor:
        """Write an image's latents, or read them. The tile's gains make the steps finer where they are high."""
        device = self.linear.gains.device
        rows, columns = (side // self.stride for side in tile.shape)
        levels = np.full((rows, columns), tile.level)
        region = None
        if tile.gains is not None:
            squares = (tile.gains.astype(np.int64) ** 2).reshape(rows, self.stride, columns, -1).sum((1, 3))
            pooled = np.sqrt(squares // self.stride**2).astype(np.int64)
            logs = self.exact_prior.lookups.logs
            levels += logs.take(tile.gains.max() - 1, mode="clip") - logs.take(pooled - 1, mode="clip")
            region = torch.from_numpy(np.log2(tile.gains / 16)).float().to(device)[None, None]
        mask, hyper_mask = self.masks(region, tile.shape)
        steps = torch.from_numpy(2 ** (levels / 256)).float().to(device) / mask
        symbols = np.zeros((rows, columns, self.channels), np.int64)
        hyper = np.zeros((-(-rows // 4), -(-columns // 4), self.prior.hyper), np.int64)
        if image is not None:
            values = quantised(self._latents_at(image, tile.level / 256).nan_to_num() / steps)
            symbols[:] = values[0].permute(1, 2, 0).cpu().numpy()
            if self.prior.hyper:
                latents = self.prior.hyper_latents(values, hyper_mask).round().nan_to_num().clamp(-4000, 4000)
                hyper[:] = latents[0].permute(1, 2, 0).cpu().numpy()
        self.exact_prior.code(tile.stream, symbols, hyper, levels)
        return torch.from_numpy(symbols).to(device).permute(2, 0, 1)[None].float() * steps

    def code(self, tile: Tile, image: Tensor | None) -> Tensor:
        """The synthesis of `code_latents`."""
        return self.synthesise(self.code_latents(tile, image))
