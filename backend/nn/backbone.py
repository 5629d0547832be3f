"""A convolutional network on wavelet subbands (Chamain, chapter 3). Search and classification put their heads on it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .device import half_precision
from .layers import Residual

FEATURES = 144
HIDDEN = 256
STRIDE = 8  # cells a side of each of the last features


def block(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    """A 3 × 3 convolution, batch normalisation and ReLU."""
    convolution = nn.Conv2d(inputs, outputs, 3, stride=stride, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class _Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.branch = block(channels, channels)

    def forward(self, values: Tensor) -> Tensor:
        return values + self.branch(values)


class _Attention(nn.Module):
    """x + trunk(x) × sigmoid(mask(x))."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.trunk_and_mask = nn.Conv2d(channels, 2 * channels, 1)

    def forward(self, values: Tensor) -> Tensor:
        return values + nn.functional.glu(self.trunk_and_mask(values), dim=1)


def _layers(inputs: int, paper: bool) -> list[nn.Module]:
    """The last three take FEATURES at STRIDE, or make them. `paper` has the widths and depth of table 3.2's model d."""

    def units(channels: int, count: int) -> nn.Sequential:
        return nn.Sequential(*(Residual(block(channels, channels), block(channels, channels)) for _ in range(count)))

    early: list[nn.Module]
    if paper:
        early = [block(inputs, 64, 2), units(64, 3), block(64, 96, 2), units(96, 3)]
        return [*early, block(96, FEATURES, 2), units(FEATURES, 2), units(FEATURES, 1)]
    early = [block(inputs, 48, 2), block(48, 40), block(40, 80, 2), _Residual(80)]
    return [*early, block(80, FEATURES, 2), _Residual(FEATURES), _Attention(FEATURES)]


class Backbone(nn.Module):
    """From one level of subbands (n, bands, 4, rows, columns) to HIDDEN features. Subclasses add `heads`."""

    centre: Tensor
    spread: Tensor

    def __init__(self, bands: int, rgb: bool, paper: bool = False) -> None:
        """With `rgb` it takes red, green and blue at any scale, instead of the bands that it was trained on."""
        super().__init__()
        self.rgb = rgb
        self.register_buffer("centre", torch.zeros(bands))
        self.register_buffer("spread", torch.ones(bands))
        self.features = nn.Sequential(nn.BatchNorm2d(4 * bands, affine=False), *_layers(4 * bands, paper))
        self.hidden = nn.Sequential(nn.Linear(2 * FEATURES, HIDDEN, bias=False), nn.BatchNorm1d(HIDDEN), nn.ReLU())

    @torch.no_grad()
    def begin(self, start: Backbone | None, subbands: Tensor) -> None:
        """Take every weight of `start` that fits, and what else is needed from examples."""
        weights = self.state_dict()
        for name, value in start.state_dict().items() if start else ():
            if not name.startswith("heads.") and name in weights and value.shape == weights[name].shape:
                weights[name].copy_(value)
        inherits_scale = start and not start.rgb and start.centre.shape == self.centre.shape
        if not (self.rgb or inherits_scale):
            self.centre.copy_(subbands[:2000, :, 0].mean((0, 2, 3)))
            self.spread.copy_(subbands[:2000, :, 0].std((0, 2, 3)).clamp(min=1e-20))

    def inputs(self, subbands: Tensor) -> Tensor:
        """(n, bands, 4, rows, columns) → (n, 4 × bands, rows, columns), on a scale where faint texture counts."""
        low = subbands[:, :, :1]
        details = subbands[:, :, 1:]
        if self.rgb:  # relative to the patch's own brightness, so that units do not matter
            brightness = low.abs().mean((1, 2, 3, 4), keepdim=True).clamp(min=1e-30)
            low = low / brightness
            details = details / brightness
            grey = low.mean(1, keepdim=True)
            detail = details.mean(1, keepdim=True)
            low = torch.cat([grey - 1, 2 * (low - grey)[:, ::2]], 1)
            details = torch.cat([detail, (details - detail)[:, ::2]], 1)
        else:
            centre = self.centre[:, None, None, None]
            spread = 3 * self.spread[:, None, None, None]
            low = (low - centre) / spread
            details = details / spread
        values = torch.cat([6 * low, 60 * details], 2).flatten(1, 2)
        return (values * torch.rsqrt(1 + values.abs())).contiguous(memory_format=torch.channels_last)

    def pooled(self, maps: Tensor) -> Tensor:
        """The hidden features (n, HIDDEN), from the mean and the maximum of each of the last feature maps."""
        return self.hidden(torch.cat([maps.mean((2, 3)), maps.amax((2, 3))], 1))

    def forward(self, subbands: Tensor) -> Tensor:
        """The hidden features (n, HIDDEN)."""
        inputs = self.inputs(subbands)
        with half_precision(subbands.device, self.training):
            maps = self.features(inputs).float()
        return self.pooled(maps)
