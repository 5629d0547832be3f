"""Grain for the enhancer: white noise, shaped at each place like what the codec has lost there.

Without noise, the only texture that a network can draw on a flat field is a regular mesh.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from .layers import conv, zeroed

# How much of the lost amplitude comes back, in three orientations of the finest octave and of the next.
# Noise of half the error's amplitude, in every octave, would cost 1 dB.
SHARES = (0.35, 0.35, 0.35, 0.45, 0.45, 0.45)
REACH = 3  # pixels, of the filters
USUAL = 0.2  # the codec's error, in steps


def _filters() -> Tensor:
    """(6, 1, 7, 7). With the low-pass filter that is left out, they add up to the identity."""
    lows = torch.tensor([[0, 0, 0, 16, 0, 0, 0], [0, 0, 4, 8, 4, 0, 0], [1, 2, 3, 4, 3, 2, 1]]) / 16
    octaves = ((low, before - low) for before, low in zip(lows, lows[1:]))
    pairs = (pair for low, high in octaves for pair in ((low, high), (high, low), (high, high)))
    return torch.stack([torch.outer(*pair) for pair in pairs])[:, None]


class Grain(nn.Module):
    """Spreads are (n, bands + 6, height / 2, width / 2): the error's log amplitude is a band's plus a filter's."""

    def __init__(self, bands: int, channels: int) -> None:
        super().__init__()
        self.spreads = nn.Sequential(nn.ReLU(), zeroed(conv(channels, bands + len(SHARES), 1)))

    def forward(self, spreads: Tensor, noise: Tensor) -> Tensor:
        """The grain (n, bands, height, width) in steps, from white `noise` (n, 1, height, width)."""
        amplitudes = functional.interpolate(spreads.clamp(max=2).exp(), scale_factor=2, mode="bilinear")
        shares = noise.new_tensor(SHARES)[:, None, None, None]
        waves = functional.conv2d(noise, shares * _filters().to(noise.device), padding=REACH)
        return USUAL * amplitudes[:, : -len(SHARES)] * (amplitudes[:, -len(SHARES) :] * waves).sum(1, keepdim=True)

    @staticmethod
    def loss(spreads: Tensor, errors: Tensor) -> Tensor:
        """Laplace's negative log-likelihood of each filter's response to `errors`, less a constant."""
        filters = (_filters() / _filters().norm(dim=(2, 3), keepdim=True)).to(errors.device)
        responses = functional.conv2d(errors.flatten(0, 1)[:, None], filters, padding=REACH).abs()
        found = functional.avg_pool2d(responses, 2).unflatten(0, errors.shape[:2]) * (torch.pi / 2) ** 0.5 / USUAL
        logs = spreads[:, : -len(SHARES), None] + spreads[:, None, -len(SHARES) :]
        return (logs + (found + 0.02) * torch.exp(-logs.clamp(min=-6))).mean()
