"""The probability model of the recurrent codec: integer latents as planes of signs, the coarsest first.

A plane is one digit of every latent in balanced ternary: −1, 0 or +1. A sign's probabilities are a table's, by its
channel's usual size, plus those of a small network that all channels share. That network sees integer features of the
neighbours in frequency, in the other components and in space. It codes in integers, as `exact_prior` does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.mixture import SCALES, code_mixtures
from ...nn.layers import conv, zeroed
from .exact_prior import ExactLayer, fixed_point
from .lapped import Lapped
from .prior import add_lookups, lookups_of

BASE = 3
PLANES = 14
LIMIT = BASE**PLANES // 2  # the largest latent
PLANE_LEVEL = 406  # 256 log₂ 3
FEATURES = 16
WIDTH = 24
SIZES = 48  # rows of the table: half octaves of a channel's usual size, from 2⁻¹⁶ steps of the plane
FITTED_PLANES = 7
MOST_BITS = 16  # of a sign, since the coder gives none a smaller weight
LARGE = 15  # neighbours count up to this magnitude
Array = TypeVar("Array", np.ndarray, Tensor)


def coarsened(latents: Array, plane: int) -> Array:
    """What the planes down to `plane` add up to, in its step."""
    return (latents + BASE**plane // 2) // BASE**plane


class Plane(NamedTuple):
    """Arrays are (channels, n, rows, columns), and end with the last channel that has had a sign."""

    number: int  # 0 is the finest
    before: np.ndarray  # the sum of the coarser planes, in the step of the last of them
    after: np.ndarray  # with this plane, in its step

    @property
    def directions(self) -> np.ndarray:
        """Signs are coded as "away from zero" and "towards it"."""
        return np.where(self.before < 0, -1, 1)

    @property
    def signs(self) -> np.ndarray:
        """The plane's digits, times `directions`."""
        return (self.after - BASE * self.before) * self.directions


def _planes(latents: np.ndarray) -> Iterator[Plane]:
    """From the first that has a sign."""
    peaks = np.abs(latents).max((1, 2, 3))
    for number in reversed(range(PLANES)):
        live = np.flatnonzero(coarsened(peaks, number))
        if len(live):
            own = latents[: live[-1] + 1]
            yield Plane(number, coarsened(own, number + 1), coarsened(own, number))


def _around(values: np.ndarray) -> np.ndarray:
    """The sum of the eight neighbouring blocks, which are mirrored at the edges."""
    padded = np.pad(values, [(0, 0), (0, 0), (1, 1), (1, 1)], "reflect")
    rows = padded[:, :, :-2] + padded[:, :, 1:-1] + padded[:, :, 2:]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:] - values


class _Contexts:
    """The integer features of signs. Within a plane, a slice of channels knows the slices before it."""

    def __init__(self, chosen: np.ndarray, side: int, usual: np.ndarray, logs: np.ndarray) -> None:
        self._usual = usual.astype(np.int64)
        self._logs = logs.astype(np.int32)
        self.edges = [0]
        while self.edges[-1] < len(chosen):
            self.edges.append(self.edges[-1] * 6 // 5 + 1)
        self._components = chosen // side**2
        down = chosen // side % side
        right = chosen % side
        distances = (down[:, None] - down) ** 2 + (right[:, None] - right) ** 2
        same = self._components[:, None] == self._components
        near = 32 // (1 + distances) ** 2
        wide = 256 // (4 + distances)
        across = 64 // (1 + distances)
        weights = np.stack([near * same, wide * same, across * ~same]) * ~np.eye(len(chosen), dtype=bool)
        slices = np.searchsorted(self.edges, np.arange(len(chosen)), "right")
        # No sum of these times magnitudes reaches 2²⁴, so float32 products are exact.
        self._all = weights[:2].astype(np.float32)
        self._earlier = (weights * (slices < slices[:, None])).astype(np.float32)
        self._all_totals = self._all.sum(2).astype(np.int32)
        self._earlier_totals = self._earlier.sum(2).astype(np.int32)

    @staticmethod
    def _means(weights: np.ndarray, totals: np.ndarray, values: np.ndarray, own: slice) -> np.ndarray:
        """(kinds, channels, n, rows, columns): weighted means of the magnitudes of other channels, in 1/128."""
        sizes = np.abs(values).clip(max=LARGE).astype(np.float32).reshape(len(values), -1)
        sums = (weights[:, own, : len(values)] @ sizes).astype(np.int32)
        return (128 * sums // totals[:, own, None].clip(1)).reshape(len(weights), -1, *values.shape[1:])

    def sizes(self, plane: Plane, own: slice, levels: np.ndarray) -> np.ndarray:
        """The log₂ of each channel's usual size in the plane's step, in 1/256."""
        return (self._usual[own, None] - levels - PLANE_LEVEL * plane.number)[..., None, None].clip(-4096, 2047)

    def rows(self, plane: Plane, own: slice, levels: np.ndarray) -> np.ndarray:
        """Of the table."""
        return (self.sizes(plane, own, levels) + 4096 >> 7) + SIZES * (plane.before[own] != 0)

    def features(self, plane: Plane, own: slice, levels: np.ndarray) -> np.ndarray:
        """(channels, n, rows, columns, FEATURES), in 1/256. `levels` is (n,)."""
        before = plane.before[own]
        magnitudes = np.abs(before).clip(max=LARGE)
        new = self._means(self._earlier, self._earlier_totals, plane.after[: own.stop], own)
        old = self._means(self._all, self._all_totals, plane.before, own)
        means = [*new, *old, 16 * _around(magnitudes), _around(new[0]) >> 3, _around(new[1]) >> 3]
        slope = (_around(before) - 8 * before).clip(-16, 16) * np.where(before < 0, -32, 32)
        features = [
            *((self._logs[mean] >> 1) - 256 for mean in means),
            self._logs[magnitudes],
            256 * (magnitudes > 0),
            slope,
            self.sizes(plane, own, levels) >> 1,
            (self._logs[np.arange(own.start, own.stop), None, None, None] >> 1) - 768,
            256 * (self._components[own, None, None, None] > 0),
            256 * (plane.number > 0),
            (levels[:, None, None] + PLANE_LEVEL * plane.number).clip(-1024, 2048) >> 2,
        ]
        return np.stack(np.broadcast_arrays(*features), dtype=np.float32).transpose(1, 2, 3, 4, 0)


class SignPrior(nn.Module):
    """Latents are (n, channels, rows, columns) in the order of `linear`, and levels in 1/256 octaves."""

    usual: Tensor

    def __init__(self, linear: Lapped) -> None:
        super().__init__()
        self._geometry = lambda: (linear.chosen.cpu().numpy(), linear.side)
        self.table = nn.Parameter(torch.zeros(2 * SIZES, BASE))  # log₂ weights; then again after a first sign
        self.layers = nn.ModuleList([conv(FEATURES, WIDTH, 1), conv(WIDTH, WIDTH, 1), zeroed(conv(WIDTH, BASE, 1))])
        self.register_buffer("usual", torch.zeros(linear.channels, dtype=torch.int32))  # level of the mean magnitude
        add_lookups(self)

    @cached_property
    def _contexts(self) -> _Contexts:
        return _Contexts(*self._geometry(), self.usual.cpu().numpy(), lookups_of(self).logs)

    @staticmethod
    def _by_channel(latents: Tensor) -> np.ndarray:
        return latents.detach().transpose(0, 1).cpu().numpy().astype(np.int32, order="C")

    @torch.no_grad()
    def fit(self, values: Tensor) -> None:
        """The table starts as the histogram of the signs of `values`, which are in the model's usual step."""
        self.usual.copy_(256 * torch.log2(values.abs().mean((0, 2, 3)) + 1e-6))
        vars(self).pop("_contexts", None)
        counts = np.full(self.table.shape, 0.5)
        for level in (-256, 0, 256):
            latents = self._by_channel((values / 2 ** (level / 256)).round().clamp(-LIMIT, LIMIT))
            for number in range(FITTED_PLANES):
                plane = Plane(number, coarsened(latents, number + 1), coarsened(latents, number))
                rows = self._contexts.rows(plane, slice(0, len(latents)), np.full(len(values), level))
                counts += np.bincount((BASE * rows + plane.signs + 1).ravel(), None, counts.size).reshape(-1, BASE)
        self.table.copy_(torch.from_numpy(np.log2(counts / counts.sum(1, keepdims=True))))

    def forward(self, values: Tensor, latents: Tensor, levels: np.ndarray) -> Tensor:
        """The bits of each image. `values`, which were rounded to `latents`, get the slope of the last sign's bits."""
        bits = values.new_zeros(len(values))
        for plane in _planes(self._by_channel(latents)):
            own = slice(0, len(plane.after))
            arrays = self._contexts.features(plane, own, levels), self._contexts.rows(plane, own, levels), plane.signs
            hidden, rows, signs = (torch.from_numpy(array).to(values.device) for array in arrays)
            hidden = hidden.movedim(-1, 0).flatten(1) / 256
            for number, layer in enumerate(self.layers):
                weight = layer.get_parameter("weight").flatten(1)
                bias = layer.get_parameter("bias")[:, None]
                hidden = torch.addmm(bias, weight, hidden.relu() if number else hidden)
            weights = hidden + self.table.T.index_select(1, rows.flatten())
            costs = -functional.log_softmax(math.log(2) * weights, 0).unflatten(1, signs.shape) / math.log(2)
            spent = costs.gather(0, signs[None] + 1)
            bits = bits + (spent - (spent.detach() - MOST_BITS).relu()).sum((0, 1, 3, 4))
            if plane.number == 0 and values.requires_grad:
                offsets = (values - latents.detach()).transpose(0, 1)[own]
                noisy = signs + offsets * torch.from_numpy(plane.directions).to(values.device)
                noisy = (noisy + torch.rand_like(noisy) - 0.5).clamp(-1, 1)
                down, none, up = costs.detach()
                slope = (noisy.abs() * (torch.where(noisy < 0, down, up) - none)).sum((0, 2, 3))
                bits = bits + slope - slope.detach()
        return bits

    def code(self, stream: Stream, latents: np.ndarray, level: int) -> np.ndarray:
        """Write `latents` (channels, rows, columns), or read them over zeros. Returns them either way."""
        latents = latents[:, None]
        levels = np.array([level])
        numbers = AdaptiveIntCoder()
        counts = np.zeros(PLANES, np.int64)  # of the channels in each plane
        for plane in _planes(latents):
            counts[plane.number] = len(plane.after)
        counts = numbers.many(stream, PLANES, counts)
        if counts[0] > len(latents) or np.diff(counts, append=0).max() > 0:
            raise ArchiveError("a tile's planes of signs are out of range")
        layers = [ExactLayer(layer) for layer in self.layers]
        lookups = lookups_of(self)
        table = fixed_point(self.table, 256, 1 << 20).astype(np.int64)
        known = np.zeros_like(latents)
        for number in np.flatnonzero(counts)[::-1].tolist():
            count = int(counts[number])
            before = known
            known = BASE * known
            plane = Plane(number, before[:count], known[:count])
            wanted = Plane(number, plane.before, coarsened(latents[:count], number))
            directions = wanted.directions
            signs = wanted.signs
            for start, stop in pairwise([*(edge for edge in self._contexts.edges if edge < count), count]):
                own = slice(start, stop)
                hidden = layers[1](layers[0](self._contexts.features(plane, own, levels)).clip(0))
                weights = layers[2](hidden.clip(0)) + table[self._contexts.rows(plane, own, levels)]
                # Three Gaussians so narrow that each stands for one sign.
                mixtures = np.empty((signs[own].size, 3, BASE), np.int64)
                mixtures[:, 0] = weights.reshape(-1, BASE)
                mixtures[:, 1] = (-256, 0, 256)
                mixtures[:, 2] = 256 * SCALES[0]
                coded = code_mixtures(stream, lookups, mixtures, signs[own].ravel()).clip(-1, 1)
                known[own] += coded.reshape(signs[own].shape) * directions[own]
        return known[:, 0]
