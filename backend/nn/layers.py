"""Layers that the codecs share, and the non-linear transforms that are built from them."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional


def conv(inputs: int, outputs: int, kernel: int = 3, stride: int = 1, groups: int = 1) -> nn.Conv2d:
    """A convolution that is padded so that only its stride changes the resolution."""
    return nn.Conv2d(inputs, outputs, kernel, stride=stride, padding=kernel // 2, groups=groups)


def zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    """The last layer of a branch, which then starts by adding nothing."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def upsample(inputs: int, outputs: int, kernel: int = 3) -> nn.Sequential:
    """A sub-pixel convolution, which doubles the resolution."""
    return nn.Sequential(conv(inputs, 4 * outputs, kernel), nn.PixelShuffle(2))


def straight_through(soft: Tensor, hard: Tensor) -> Tensor:
    """The values of `hard` with the gradient of `soft`."""
    return hard.detach() + (soft - soft.detach())


class GDN(nn.Module):
    """Generalised divisive normalisation (Ballé et al., 2016): x / √(β + γ x²), or its inverse."""

    def __init__(self, channels: int, inverse: bool = False) -> None:
        super().__init__()
        self.inverse = inverse
        self.beta = nn.Parameter(torch.ones(channels))
        self.gamma = nn.Parameter(0.1 * torch.eye(channels) + 1e-3)

    def forward(self, values: Tensor) -> Tensor:
        """Normalise (n, channels, height, width) across the channels at each position."""
        norm = functional.conv2d(values * values, self.gamma.abs()[..., None, None], self.beta.abs() + 1e-2)
        # Unbounded, the inverse would square a rare large value at every stage.
        return values * (norm.clamp(max=16).sqrt() if self.inverse else norm.rsqrt())


class Residual(nn.Module):
    """skip(x) + layers(x)."""

    def __init__(self, *layers: nn.Module, skip: nn.Module | None = None) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers)
        self.skip = skip or nn.Identity()

    def forward(self, values: Tensor) -> Tensor:
        """The sum of both paths, which must give one shape."""
        return self.skip(values) + self.layers(values)


class Attention(nn.Module):
    """x + trunk(x) × sigmoid(mask(x)), each of `depth` bottleneck units (Cheng et al., 2020)."""

    def __init__(self, channels: int, depth: int) -> None:
        super().__init__()
        half = channels // 2

        def units() -> list[nn.Module]:
            return [
                Residual(conv(channels, half, 1), nn.ReLU(), conv(half, half), nn.ReLU(), conv(half, channels, 1))
                for _ in range(depth)
            ]

        self.trunk = nn.Sequential(*units())
        self.mask = nn.Sequential(*units(), conv(channels, channels, 1))

    def forward(self, values: Tensor) -> Tensor:
        """`values` plus the gated trunk, in the same shape."""
        return values + self.trunk(values) * torch.sigmoid(self.mask(values))


def _stage(kind: str, inputs: int, width: int, up: bool, deep: bool) -> list[nn.Module]:
    """Halves or doubles the resolution."""

    def resize(kernel: int) -> nn.Module:
        return upsample(inputs, width, min(kernel, 3)) if up else conv(inputs, width, kernel, 2)

    if kind != "attention":
        return [resize(5), GDN(width, up) if kind == "hyperprior" else nn.LeakyReLU()]
    block = Residual(resize(3), nn.LeakyReLU(), conv(width, width), GDN(width, up), skip=resize(1))
    second = Residual(conv(width, width), nn.LeakyReLU(), conv(width, width), nn.LeakyReLU())
    return [block, second] if deep else [block]


def branches(kind: str, bands: int, channels: int, stride: int, paper: bool) -> tuple[nn.Module, nn.Module]:
    """An analysis from `bands` to `channels` at 1 / `stride`, and a synthesis back. Both start at zero.

    `kind` is "cnn" (plain), "hyperprior" (with GDN) or "attention" (residual blocks, GDN and attention).
    """
    width = 192 if paper else 24
    stages = stride.bit_length() - 1
    analysis: list[nn.Module] = []
    synthesis: list[nn.Module] = [conv(channels, width, 1)]
    for stage in range(stages):
        analysis += _stage(kind, width if stage else bands, width, up=False, deep=paper)
        if kind == "attention" and stage in (1, stages - 1):
            analysis.append(Attention(width, 3 if paper else 1))
        if kind == "attention" and stage in (0, stages - 2):
            synthesis.append(Attention(width, 3 if paper else 1))
        if stage < stages - 1:
            synthesis += _stage(kind, width, width, up=True, deep=paper)
    encoder = nn.Sequential(*analysis, zeroed(conv(width, channels, 3 if paper else 1)))
    return encoder, nn.Sequential(*synthesis, zeroed(conv(width, 4 * bands)), nn.PixelShuffle(2))
