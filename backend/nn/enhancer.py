"""Code-RSIC's enhancer (Li and Hou, section 3): texture from a codebook, for an image that has been decoded.

I    original → teacher → nearest codes → decoder → original
II   decoded → encoder → Transformer → predicted codes
III  predicted codes → decoder ─ priors at three scales ─┐
     decoded → encoder ─ features at three scales → cross-attention → a correction, and grain

Images are (n, bands, height, width) in steps of the codec's quantiser, less their local mean, so one model serves
every data type and rate. Attention stays within windows, which lets a raster be enhanced tile by tile.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...definitions.options import SIZES
from ..models.files import parse_model
from .grain import Grain
from .layers import Residual, conv, upsample, zeroed
from .storing import network_from

STRIDE = 8  # pixels a side of a code
BAND_LIMIT = 32
REACH = 1.5  # steps; no sample is moved further
CORRECTED = 0.6  # the share of the correction that is applied: all of it also wipes out faint true texture


class Shape(NamedTuple):
    """The dimensions of one size of enhancer, and of the tiles that it works on."""

    widths: tuple[int, int, int]  # at 1/2, 1/4 and 1/8 of the resolution
    codes: int
    dimension: int  # of a code
    layers: int  # of the Transformer
    window: int  # codes a side
    margin: int  # pixels, in whole windows: what lies further from a tile does not reach into it
    tile: int


SHAPES = {
    "small": Shape(widths=(32, 48, 64), codes=256, dimension=8, layers=2, window=4, margin=128, tile=1024),
    "paper": Shape(widths=(128, 256, 512), codes=1024, dimension=512, layers=9, window=16, margin=256, tile=256),
}


@dataclass(frozen=True)
class EnhancerConfig:
    """What an enhancer's file says about it. Without a `codebook` it has stage III alone."""

    bands: int
    rgb: bool = False
    size: str = "small"
    codebook: bool = True

    def is_sound(self) -> bool:
        """Whether every field is in range, so that a network can be built from it."""
        return 0 < self.bands <= BAND_LIMIT and self.size in SIZES and (self.bands == 3 or not self.rgb)


def local_mean(images: Tensor) -> Tensor:
    """The means of squares of STRIDE pixels, enlarged smoothly to the shape of `images`."""
    return functional.interpolate(functional.avg_pool2d(images, STRIDE), scale_factor=STRIDE, mode="bilinear")


def softened(details: Tensor) -> Tensor:
    """As networks see them: faint texture counts, and strong edges stay in range."""
    return (2 * details * torch.rsqrt(1 + details.abs())).contiguous(memory_format=torch.channels_last)


def _unit(channels: int) -> nn.Module:
    return Residual(conv(channels, channels), nn.ReLU(inplace=True), zeroed(conv(channels, channels)))


class WindowAttention(nn.Module):
    """Equations 10 and 11, within squares of `window` positions. Without `other` channels, self-attention."""

    def __init__(self, channels: int, window: int, other: int = 0) -> None:
        super().__init__()
        inner = channels // 2 if other else channels
        self.window = window
        self.heads = max(inner // 32, 1)
        self.query = nn.Sequential(nn.LayerNorm(channels), nn.Linear(channels, inner, bias=False))
        self.key_and_value = nn.Sequential(
            nn.LayerNorm(other or channels), nn.Linear(other or channels, 2 * inner, bias=False)
        )
        self.places = nn.Parameter(2 * torch.eye(window**2))  # stands in for a position code
        self.out = nn.Linear(inner, channels, bias=False)
        nn.init.zeros_(self.out.weight)

    def _tokens(self, maps: Tensor) -> Tensor:
        """(n, rows, columns, window², channels)."""
        squares = maps.permute(0, 2, 3, 1).unflatten(2, (-1, self.window)).unflatten(1, (-1, self.window))
        return squares.transpose(2, 3).flatten(3, 4)

    def forward(self, maps: Tensor, other: Tensor | None = None) -> Tensor:
        """`maps` (n, channels, rows, columns) plus what they find in `other`, or else in themselves."""
        own = self._tokens(maps)
        parts = self.query(own), *self.key_and_value(own if other is None else self._tokens(other)).chunk(2, -1)
        query, key, value = (part.unflatten(-1, (self.heads, -1)).transpose(-2, -3) for part in parts)
        weights = torch.softmax(query @ key.mT * query.shape[-1] ** -0.5 + self.places.to(query.dtype), -1)
        found = self.out((weights @ value).transpose(-2, -3).flatten(-2)).unflatten(3, (self.window, -1))
        return maps + found.transpose(2, 3).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)


class _Normalised(nn.Module):
    """Features of one magnitude at every position, so that surer codes do not need larger features."""

    def forward(self, maps: Tensor) -> Tensor:
        return maps * torch.rsqrt(maps.square().mean(1, keepdim=True) + 1e-4)


def _transformer_layer(channels: int, window: int) -> nn.Module:
    feed = Residual(conv(channels, 2 * channels, 1), nn.GELU(), zeroed(conv(2 * channels, channels, 1)))
    return nn.Sequential(WindowAttention(channels, window), feed)


class _Encoder(nn.Module):
    def __init__(self, bands: int, shape: Shape) -> None:
        super().__init__()
        sizes = zip((bands, *shape.widths), shape.widths)
        self.stages = nn.ModuleList(nn.Sequential(nn.Conv2d(a, b, 4, stride=2, padding=1), _unit(b)) for a, b in sizes)
        self.last = conv(shape.widths[2], shape.dimension, 1)

    def forward(self, images: Tensor) -> tuple[list[Tensor], Tensor]:
        """Features from fine to coarse, and vectors of length one to compare with the codes."""
        maps = [softened(images)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return maps[1:], functional.normalize(self.last(maps[-1]).float())


class Codebook(nn.Module):
    """Stage I: a VQGAN's codes and its decoder."""

    def __init__(self, bands: int, shape: Shape) -> None:
        super().__init__()
        fine, middle, coarse = (width // 2 for width in shape.widths)
        self.entries = nn.Parameter(torch.randn(shape.codes, shape.dimension) / 10)
        self.stages = nn.ModuleList(
            [
                nn.Sequential(conv(shape.dimension, coarse), _unit(coarse)),
                nn.Sequential(upsample(coarse, middle, 1), _unit(middle)),
                nn.Sequential(upsample(middle, fine, 1), _unit(fine)),
            ]
        )
        self.last = upsample(fine, bands)

    def nearest(self, vectors: Tensor) -> Tensor:
        """Equation 3: the number of each position's code."""
        return (vectors.permute(0, 2, 3, 1) @ functional.normalize(self.entries).T).argmax(3)

    def vectors(self, numbers: Tensor) -> Tensor:
        """The codes (n, dimension, rows, columns), of length one, that have these numbers (n, rows, columns)."""
        return functional.embedding(numbers, functional.normalize(self.entries)).permute(0, 3, 1, 2)

    def priors(self, vectors: Tensor) -> list[Tensor]:
        """The decoder's features, from coarse to fine."""
        maps = [vectors * vectors.shape[1] ** 0.5]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return maps[1:]

    def forward(self, vectors: Tensor) -> Tensor:
        """The images that the codes' `vectors` stand for, with STRIDE pixels a side for each."""
        return self.last(self.priors(vectors)[-1]).float()


class _Integration(nn.Module):
    """Stage III: the hierarchical prior integration network."""

    def __init__(self, config: EnhancerConfig, shape: Shape) -> None:
        super().__init__()
        widths = shape.widths[::-1]
        paper = config.size == "paper"
        self.ups = nn.ModuleList(upsample(a, b, 1) for a, b in zip(widths, widths[1:]))
        self.blocks = nn.ModuleList()
        for scale, width in enumerate(widths):
            attention = [_transformer_layer(width, 4)] if paper or scale == 0 else []
            self.blocks.append(nn.Sequential(*attention, _unit(width)))
        self.crossings = nn.ModuleList(WindowAttention(width, 4, width // 2) for width in widths if config.codebook)
        self.last = nn.Sequential(_unit(widths[-1]), zeroed(conv(widths[-1], 4 * config.bands)), nn.PixelShuffle(2))
        self.grain = Grain(config.bands, widths[-1])

    def forward(self, features: list[Tensor], priors: list[Tensor]) -> tuple[Tensor, Tensor]:
        maps = features[-1]
        for scale, blocks in enumerate(self.blocks):
            if scale:
                maps = self.ups[scale - 1](maps) + features[-1 - scale]
            if priors:
                maps = self.crossings[scale](maps, priors[scale])
            maps = blocks(maps)
        return REACH * torch.tanh(self.last(maps).float() / 4), self.grain.spreads(maps).float() / 2


class Enhanced(NamedTuple):
    """What the network gives for a batch. `vectors` are the encoder's, to compare with the codes."""

    correction: Tensor  # in steps
    spreads: Tensor  # of the grain
    vectors: Tensor
    logits: Tensor | None  # of each code, (n, codes, rows, columns)


class Enhancer(nn.Module):
    """All three stages. The `teacher`, which sees originals, serves only in training."""

    def __init__(self, config: EnhancerConfig) -> None:
        super().__init__()
        self.config = config
        shape = SHAPES[config.size]
        self.shape = shape
        self.encoder = _Encoder(config.bands, shape)
        self.integration = _Integration(config, shape)
        if config.codebook:
            self.teacher = _Encoder(config.bands, shape)
            self.codebook = Codebook(config.bands, shape)
            layers = (_transformer_layer(shape.widths[2], shape.window) for _ in range(shape.layers))
            self.predictor = nn.Sequential(_Normalised(), *layers, conv(shape.widths[2], shape.codes, 1))

    def forward(self, images: Tensor) -> Enhanced:
        """Sides are whole windows."""
        features, vectors = self.encoder(images)
        logits = None
        priors = []
        if self.config.codebook:
            logits = self.predictor(features[-1])
            with torch.no_grad():
                priors = self.codebook.priors(self.codebook.vectors(logits.permute(0, 2, 3, 1).argmax(3)))
        correction, spreads = self.integration(features, priors)
        return Enhanced(correction, spreads, vectors, logits)

    def change(self, images: Tensor, noise: Tensor) -> Tensor:
        """What to add to `images`. `noise` is one band of standard normal values."""
        correction, spreads, *_ = self(images)
        return (CORRECTED * correction + self.integration.grain(spreads, noise)).clamp(-REACH, REACH)


def load_enhancer(data: bytes, name: str) -> Enhancer:
    """The network in a model file, ready to run. Raises ModelError, which calls the file `name`."""
    return network_from(
        Enhancer, parse_model(data, name, kind="enhancer", recipes=["enhancer"], config_type=EnhancerConfig), name
    )
