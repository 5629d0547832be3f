"""The probability model of a trained codec's latents, in floats for training. `exact_prior` codes with it.

symbols → hyper analysis → hyper-latents → hyper synthesis ┐
          earlier groups of channels ──────────────────────┼→ a mixture of three Gaussians for each symbol
          known neighbours within 5 × 5 ───────────────────┘   (Xiang, equations 3.2 and 3.3)
"""

from __future__ import annotations

from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...entropy.mixture import SCALES, SYMBOL_LIMIT, LookupTables
from ...nn.layers import conv, straight_through, upsample, zeroed

DEAD_ZONE = 0.13  # steps by which the encoder rounds towards zero
ELIC_GROUPS = (16, 16, 32, 64)  # and the rest


def quantised(values: Tensor) -> Tensor:
    """Rounded with a dead zone. The gradient passes straight through."""
    symbols = values.sign() * (values.abs() + (0.5 - DEAD_ZONE)).floor()
    return straight_through(values, symbols.clamp(-SYMBOL_LIMIT, SYMBOL_LIMIT))


def _bits(mixtures: Tensor, symbols: Tensor) -> Tensor:
    """For each image. `mixtures` is (n, 3, 3, channels, h, w): log₂ weights, means and log₂ scales."""
    weights, means, scales = mixtures.unbind(1)
    distance = (symbols[:, None] - means).abs()
    inverse = torch.exp2(-0.5 - scales.clamp(*SCALES))
    mass = torch.erfc(((distance - 0.5) * inverse).clamp(-6, 6)) - torch.erfc(((distance + 0.5) * inverse).clamp(max=6))
    return -torch.log2((torch.softmax(0.693147 * weights, 1) * mass).sum(1) / 2 + 2.0**-24).sum((1, 2, 3))


def code_length(mixtures: Tensor, values: Tensor, symbols: Tensor) -> Tensor:
    """The bits of `symbols`. Rounding has no slope, so `values` get their gradient through uniform noise instead."""
    bits = _bits(mixtures, symbols.detach())
    if values.requires_grad:
        noisy = _bits(mixtures.detach(), values + torch.rand_like(values) - 0.5)
        bits = bits + noisy - noisy.detach()
    return bits


def add_lookups(module: nn.Module) -> None:
    """Give `module` the entropy coder's look-up tables as buffers, so that its file stores them."""
    for name, table in LookupTables.computed()._asdict().items():
        module.register_buffer(name, torch.from_numpy(table))


def lookups_of(module: nn.Module) -> LookupTables:
    """The tables that `add_lookups` gave it, or that its file had."""
    return LookupTables(*(module.get_buffer(name).cpu().numpy() for name in LookupTables._fields))


def magnitudes(symbols: Tensor) -> Tensor:
    """log₂(1 + |symbol|), up to 12: how a context sees symbols."""
    return torch.log2(1 + symbols.abs().clamp(max=4095))


def _mask(context: str) -> Tensor:
    index = torch.arange(25).view(5, 5)
    return (index < 12 if context == "masked" else index % 2 == 1).float()


class Group(nn.Module):
    """The mixtures of the channels from `start` to `stop`."""

    mask: Tensor

    def __init__(self, start: int, stop: int, side: int, width: int, context: str) -> None:
        super().__init__()
        self.start = start
        self.stop = stop
        self.context = context
        count = stop - start
        self.side = conv(side, width, 1)
        self.earlier = conv(start, width) if start else None
        self.middle = conv(width, width, 1)
        self.last = zeroed(conv(width, 9 * count, 1))
        if context != "none":
            self.own = conv(count + 1, width, 5)
            # Each channel's own neighbours also move its means and scales directly, at any magnitude.
            self.linear_mean, self.local_scale = (nn.Parameter(torch.zeros(count, 1, 5, 5)) for _ in range(2))
            self.register_buffer("mask", _mask(context), persistent=False)

    @torch.no_grad()
    def fit(self, latents: Tensor) -> None:
        """Start each channel at its usual scale, and smooth ones at the mean of their known neighbours."""
        own = latents[:, self.start : self.stop]
        if self.context != "none":
            nearest = torch.zeros(5, 5, device=own.device)
            nearest[(1, 2, 2, 3), (2, 1, 3, 2)] = 1
            left, right = own[..., 1:], own[..., :-1]
            smooth = (left * right).sum((0, 2, 3)) > 0.5 * (left * left).sum((0, 2, 3))
            self.linear_mean[smooth] = nearest * self.mask / (nearest * self.mask).sum()
        typical = torch.log2(own.abs().mean((0, 2, 3)) + 1e-6)
        self.last.bias.view(3, 3, -1)[2] = typical + torch.tensor([[-1.2], [0.0], [1.2]], device=own.device)  # type: ignore[union-attr]

    def forward(self, symbols: Tensor, side: Tensor, levels: Tensor) -> Tensor:
        """(n, 3, 3, channels, h, w): the log₂ weights, means and log₂ scales of three Gaussians."""
        hidden = self.side(side)
        own = symbols[:, self.start : self.stop]
        shifts = [torch.zeros_like(own), torch.zeros_like(own), -levels.expand_as(own)]
        if self.earlier:
            hidden = hidden + self.earlier(magnitudes(symbols[:, : self.start]))
        if self.context != "none":
            known = torch.ones_like(own[:, :1])
            if self.context == "checkerboard":
                known[..., ::2, 1::2] = known[..., 1::2, ::2] = 0
            sizes = magnitudes(own * known)
            hidden = hidden + functional.conv2d(torch.cat([sizes, known], 1), self.own.weight * self.mask, padding=2)
            for row, values, weight in ((1, own * known, self.linear_mean), (2, sizes, self.local_scale)):
                shifts[row] = shifts[row] + functional.conv2d(values, weight * self.mask, padding=2, groups=len(weight))
        mixtures = self.last(self.middle(hidden.relu()).relu()).unflatten(1, (3, 3, -1))
        return mixtures + torch.stack(shifts, 1)[:, :, None]


class Prior(nn.Module):
    """`context` is "none", "masked", or "checkerboard", which also splits the channels into ELIC's groups."""

    def __init__(self, channels: int, hyper: bool, context: str, paper: bool) -> None:
        super().__init__()
        width = 384 if paper else 64
        self.hyper = 0  # the channels of the hyper-latents
        if hyper:
            self.hyper = 128 if paper else 16
            inner = 128 if paper else 32
            self.hyper_analysis = nn.Sequential(
                conv(channels, inner, 3 if paper else 1), nn.LeakyReLU(), conv(inner, inner, 3, 2),
                nn.LeakyReLU(), conv(inner, self.hyper, 3, 2),
            )  # fmt: skip
            self.hyper_synthesis = nn.Sequential(upsample(self.hyper, inner), nn.ReLU(), upsample(inner, inner))
            self.hyper_mixtures = nn.Parameter(torch.zeros(3, 3, self.hyper))  # the factorised model
            self.hyper_mixtures.data[2] = torch.tensor([[-0.5], [0.5], [1.5]])
        edges = [edge for edge in accumulate(ELIC_GROUPS) if edge < channels] if context == "checkerboard" else []
        side = 1 + (inner if hyper else 0)
        self.groups = nn.ModuleList(
            Group(start, stop, side=side, width=width, context=context)
            for start, stop in pairwise([0, *edges, channels])
        )
        add_lookups(self)

    def fit(self, latents: Tensor) -> None:
        """`latents` are in the model's usual step."""
        for group in self.each_group():
            group.fit(latents)

    def each_group(self) -> list[Group]:
        """In the order of their channels. A `ModuleList` forgets their type."""
        return [group for group in self.groups if isinstance(group, Group)]

    def hyper_latents(self, symbols: Tensor, mask: Tensor | float) -> Tensor:
        """Before rounding, at a quarter of the resolution of `symbols`."""
        return 4 * self.hyper_analysis(magnitudes(symbols)) * mask

    def forward(self, values: Tensor, symbols: Tensor, levels: Tensor, hyper_mask: Tensor | float = 1.0) -> Tensor:
        """The bits of each image. `levels` is (n, 1, h, w): the step in octaves above the model's usual one."""
        symbols = symbols.detach()
        side = levels
        bits = levels.new_zeros(())
        if self.hyper:
            latents = self.hyper_latents(symbols, hyper_mask)
            rounded = straight_through(latents, latents.round())
            bits = code_length(self.hyper_mixtures[None, ..., None, None], latents, rounded)
            side = torch.cat([levels, self.hyper_synthesis(rounded)[..., : levels.shape[2], : levels.shape[3]]], 1)
        mixtures = torch.cat([group(symbols, side, levels) for group in self.groups], 3)
        return bits + code_length(mixtures, values, symbols)
