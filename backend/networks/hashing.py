"""The hashing network of Xiang's thesis (section 3.1.2), on wavelet subbands as in Chamain's chapter 3.

subbands → convolutions → attention → hidden features ┬ hash layer            → code
                                                      ├ classification layer  → labels (training only)
                                                      └ detail layer          → tells places of one class apart
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .layers import straight_through

FEATURES, HIDDEN, DETAIL = 144, 256, 64
CLASS_SHARE = 0.5  # of a descriptor's squared length; the rest is detail


def _sign(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1.0, -1.0)


# Table 4.1: the codes that training sees. The last two are already ±1, and pass their gradient straight through.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sigmoid": lambda values: 2 * torch.sigmoid(values) - 1,
    "tanh": torch.tanh,
    "softsign": nn.functional.softsign,
    "greedy": lambda values: straight_through(values, _sign(values)),
    "bihalf": lambda values: straight_through(values, _sign(values - values.median(0).values)),
}


@dataclass(frozen=True)
class HashingConfig:
    bands: int
    bits: int  # every shorter length down to 16 is a prefix
    patch: int  # pixels; the default for catalogs
    classes: list[str]
    rgb: bool = False  # takes red, green and blue at any scale, instead of the bands that it was trained on


def block(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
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


class HashingNetwork(nn.Module):
    centre: Tensor
    spread: Tensor

    def __init__(self, config: HashingConfig) -> None:
        super().__init__()
        self.config = config
        self.register_buffer("centre", torch.zeros(config.bands))
        self.register_buffer("spread", torch.ones(config.bands))
        self.features = nn.Sequential(
            nn.BatchNorm2d(4 * config.bands, affine=False),
            block(4 * config.bands, 48, 2),
            block(48, 40),
            block(40, 80, 2),
            _Residual(80),
            block(80, FEATURES, 2),
            _Residual(FEATURES),
            _Attention(FEATURES),
        )
        self.hidden = nn.Sequential(nn.Linear(2 * FEATURES, HIDDEN, bias=False), nn.BatchNorm1d(HIDDEN), nn.ReLU())
        # Centring each bit keeps it balanced, and makes zero the median that Bi-half would split at.
        hash_layer = nn.Sequential(
            nn.Linear(HIDDEN, config.bits, bias=False), nn.BatchNorm1d(config.bits, affine=False)
        )
        self.heads = nn.ModuleDict(
            {
                "hash": hash_layer,
                "classes": nn.Linear(HIDDEN, max(len(config.classes), 1)),
                "detail": nn.Linear(HIDDEN, DETAIL),
            }
        )

    def _inputs(self, subbands: Tensor) -> Tensor:
        """(n, bands, 4, rows, columns) → (n, 4 × bands, rows, columns), on a scale where faint texture counts."""
        low, details = subbands[:, :, :1], subbands[:, :, 1:]
        if self.config.rgb:  # relative to the patch's own brightness, so that units do not matter
            brightness = low.abs().mean((1, 2, 3, 4), keepdim=True).clamp(min=1e-30)
            low, details = low / brightness, details / brightness
            grey, detail = low.mean(1, keepdim=True), details.mean(1, keepdim=True)
            low = torch.cat([grey - 1, 2 * (low - grey)[:, ::2]], 1)
            details = torch.cat([detail, (details - detail)[:, ::2]], 1)
        else:
            centre, spread = self.centre[:, None, None, None], 3 * self.spread[:, None, None, None]
            low, details = (low - centre) / spread, details / spread
        values = torch.cat([6 * low, 60 * details], 2).flatten(1, 2)
        return (values * torch.rsqrt(1 + values.abs())).contiguous(memory_format=torch.channels_last)

    def forward(self, subbands: Tensor, half: bool = False) -> Tensor:
        """The hidden features (n, HIDDEN). With `half`, convolutions run in bfloat16."""
        inputs = self._inputs(subbands)
        if half:
            with torch.autocast(subbands.device.type, torch.bfloat16):
                maps = self.features(inputs).float()
        else:
            maps = self.features(inputs)
        return self.hidden(torch.cat([maps.mean((2, 3)), maps.amax((2, 3))], 1))

    def describe(self, subbands: Tensor) -> tuple[Tensor, Tensor]:
        """The code (n, bits) as bools, and a descriptor of length one that ranks patches with like codes."""
        hidden = self(subbands)
        values, unit = self.heads["hash"](hidden), nn.functional.normalize
        parts = (
            unit(values[:, :64].tanh()) * CLASS_SHARE**0.5,
            unit(self.heads["detail"](hidden)) * (1 - CLASS_SHARE) ** 0.5,
        )
        return values > 0, torch.cat(parts, 1)
