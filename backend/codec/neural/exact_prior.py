"""Codes latents under a `Prior`, whose layers are evaluated in integers so that every machine agrees.

Activations are in 1/256 and weights in 1/4096. No sum reaches 2⁵³, so float64 matrix products are exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from ...entropy.ans import Stream
from ...entropy.mixture import LookupTables, code_mixtures
from .prior import Group, Prior, lookups_of

ACCUMULATOR: type = np.float64  # np.int64 gives the same results, more slowly
ACTIVATION_LIMIT = 1 << 20


def fixed_point(tensor: Tensor, unit: int, limit: int) -> np.ndarray:
    """Integers in 1/`unit`, of at most `limit`."""
    return np.rint(tensor.detach().cpu().numpy().astype(np.float64) * unit).clip(-limit, limit).astype(ACCUMULATOR)


def _weights(tensor: Tensor) -> np.ndarray:
    return fixed_point(tensor, 4096, 1 << 16)


class ExactLayer:
    """A convolution on (height, width, channels), or a 1 × 1 one on any (…, channels)."""

    def __init__(self, layer: nn.Module) -> None:
        weight = layer.get_parameter("weight")
        self._kernel = weight.shape[-1]
        self._bias = fixed_point(layer.get_parameter("bias"), 1 << 20, 1 << 36)
        self._weight = _weights(weight.flatten(1)).T

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From activations in 1/256 to the same, as int64. No activation function is applied."""
        values = values.clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).astype(ACCUMULATOR)
        if self._kernel > 1:
            values = sliding_window_view(np.pad(values, [(1, 1), (1, 1), (0, 0)]), (3, 3), (0, 1))
            values = values.reshape(*values.shape[:2], -1)
        return (values @ self._weight + self._bias + 2048).astype(np.int64) >> 12


def _shuffled(values: np.ndarray) -> np.ndarray:
    height, width, _ = values.shape
    return values.reshape(height, width, -1, 2, 2).transpose(0, 3, 1, 4, 2).reshape(2 * height, 2 * width, -1)


def _passes(context: str, shape: tuple[int, int]) -> Iterator[tuple[np.ndarray, ...]]:
    """Rows and columns that are coded together. Under the masked kernel, those on a wavefront do not see each other."""
    y, x = np.indices(shape)
    turns = {"none": 0 * x, "checkerboard": (x + y) % 2, "masked": x + 3 * y}[context]
    return (np.nonzero(turns == turn) for turn in np.unique(turns))


class _Group:
    def __init__(self, group: Group, lookups: LookupTables) -> None:
        self._channels = slice(group.start, group.stop)
        self._context = group.context
        self._lookups = lookups
        self._side, self._middle, self._last = map(ExactLayer, (group.side, group.middle, group.last))
        self._earlier = ExactLayer(group.earlier) if group.earlier else None
        if group.context != "none":
            down, right = np.nonzero(group.mask.cpu().numpy())
            self._taps = down, right
            own = _weights(group.own.weight)[..., down, right]
            self._own = own.transpose(2, 1, 0).reshape(-1, len(own))
            self._mean, self._scale = (_weights(w)[:, 0, down, right].T for w in (group.linear_mean, group.local_scale))

    def _magnitudes(self, symbols: np.ndarray) -> np.ndarray:
        return self._lookups.logs[np.abs(symbols).clip(max=4095)]

    def code(self, stream: Stream, symbols: np.ndarray, side: np.ndarray) -> None:
        """`symbols` is (height, width, channels), and is filled in when reading."""
        own = symbols[..., self._channels]
        start = self._side(side)
        if self._earlier:
            start += self._earlier(self._magnitudes(symbols[..., : self._channels.start]))
        height, width, count = own.shape
        known: np.ndarray = np.zeros((height + 4, width + 4, count), ACCUMULATOR)
        sizes: np.ndarray = np.zeros((height + 4, width + 4, count + 1), ACCUMULATOR)
        for y, x in _passes(self._context, (height, width)):
            hidden = start[y, x]
            shifts = np.zeros((len(y), 3, 1, count), np.int64)
            shifts[:, 2] -= side[y, x, :1, None]
            if self._context != "none":
                around = y[:, None] + self._taps[0], x[:, None] + self._taps[1]
                hidden = hidden + ((sizes[around].reshape(len(y), -1) @ self._own).astype(np.int64) >> 12)
                shifts[:, 1, 0] += (known[around] * self._mean).sum(1).astype(np.int64) >> 4
                shifts[:, 2, 0] += (sizes[around][..., :-1] * self._scale).sum(1).astype(np.int64) >> 12
            mixtures = self._last(self._middle(hidden.clip(0)).clip(0)).reshape(len(y), 3, 3, count) + shifts
            mixtures = np.moveaxis(mixtures, 3, 1).reshape(-1, 3, 3)
            coded = code_mixtures(stream, self._lookups, mixtures, own[y, x].ravel()).reshape(len(y), count)
            own[y, x] = coded
            known[y + 2, x + 2] = coded
            sizes[y + 2, x + 2, :-1] = self._magnitudes(coded)
            sizes[y + 2, x + 2, -1] = 256


class ExactPrior:
    """A `Prior` with its weights rounded to integers, which writes and reads streams."""

    def __init__(self, prior: Prior) -> None:
        self.lookups = lookups_of(prior)
        self._groups = [_Group(group, self.lookups) for group in prior.each_group()]
        self.hyper = prior.hyper
        if prior.hyper:
            self._mixtures = np.moveaxis(fixed_point(prior.hyper_mixtures, 256, 1 << 28), 2, 0)
            self._synthesis = [ExactLayer(prior.hyper_synthesis.get_submodule(name)) for name in ("0.0", "2.0")]

    def code(self, stream: Stream, symbols: np.ndarray, hyper: np.ndarray, levels: np.ndarray) -> None:
        """Write, or fill, int64 `symbols` and `hyper` (height, width, channels). `levels` is in 1/256 octaves."""
        side = levels[..., None]
        if self.hyper:
            mixtures = np.tile(self._mixtures, (hyper.shape[0] * hyper.shape[1], 1, 1))
            hyper = code_mixtures(stream, self.lookups, mixtures, hyper.ravel()).reshape(hyper.shape)
            features = _shuffled(self._synthesis[1](_shuffled(self._synthesis[0](256 * hyper)).clip(0)))
            side = np.concatenate([side, features[: len(levels), : levels.shape[1]]], axis=2)
        for group in self._groups:
            group.code(stream, symbols, side)
