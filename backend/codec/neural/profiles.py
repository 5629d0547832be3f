"""Learned groups of latent vectors with a coding profile each (Chamain, chapter 8), and their context model (5.3.3).

A profile is a centre, a step and a probability model. A vector's symbols are coded in slices, each under mixtures
that follow from its group and the slices before it.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import LabelMapCoder
from ...entropy.ans import Stream
from ...entropy.mixture import LookupTables, code_mixtures
from ...nn.layers import conv, straight_through, zeroed
from .exact_prior import ExactLayer
from .prior import add_lookups, code_length, lookups_of, quantised

SLICES = 4


def _slices(length: int) -> list[slice]:
    return [slice(length * n // SLICES, length * (n + 1) // SLICES) for n in range(SLICES)]


class Profiles(nn.Module):
    """Chooses a group for each vector of (n, length), and quantises it by that group's profile."""

    def __init__(self, length: int, groups: int, width: int) -> None:
        super().__init__()
        self.groups = groups
        self.chooser = nn.Linear(length, groups)
        self.centres = nn.Parameter(torch.zeros(groups, length))
        self.octaves = nn.Parameter(torch.zeros(groups, length))
        self.contexts = nn.ModuleList(
            nn.Sequential(conv(groups + s.start, width, 1), nn.ReLU(), zeroed(conv(width, 9 * (s.stop - s.start), 1)))
            for s in _slices(length)
        )
        with torch.no_grad():
            for context in self.contexts:
                context.get_parameter("2.bias").view(3, 3, -1)[2] = torch.tensor([[-1.5], [-0.5], [0.5]])
        add_lookups(self)

    def quantise(self, vectors: Tensor, membership: Tensor) -> tuple[Tensor, Tensor]:
        """Latents, and the bits of their symbols. `membership` is one-hot."""
        centres = membership @ self.centres
        steps = torch.exp2(membership @ self.octaves)
        values = (vectors - centres) / steps
        symbols = quantised(values)
        known = torch.cat([4 * membership, symbols.detach()], 1)[..., None, None]
        mixtures = [
            context(known[:, : self.groups + part.start]).unflatten(1, (3, 3, -1))
            for context, part in zip(self.contexts, _slices(vectors.shape[1]))
        ]
        bits = code_length(torch.cat(mixtures, 3), values[..., None, None], symbols[..., None, None])
        return centres + symbols * steps, bits

    def forward(self, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The latents, the bits of each, and the scores of the groups."""
        scores = self.chooser(vectors)
        chosen = functional.one_hot(scores.argmax(1), self.groups).float()
        latents, bits = self.quantise(vectors, straight_through(scores.softmax(1), chosen))
        return latents, bits + np.log2(self.groups), scores

    def chosen(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """The group and the symbols of each."""
        groups = self.chooser(vectors).argmax(1)
        return groups, quantised((vectors - self.centres[groups]) / torch.exp2(self.octaves[groups])).nan_to_num()

    def restored(self, groups: Tensor, symbols: Tensor) -> Tensor:
        """The latents that the result of `chosen` stands for."""
        return self.centres[groups] + symbols * torch.exp2(self.octaves[groups])


class ExactProfiles:
    """Codes in integers, as `ExactPrior` does."""

    def __init__(self, profiles: Profiles) -> None:
        self.lookups: LookupTables = lookups_of(profiles)
        self._groups = profiles.groups
        self._layers = [[ExactLayer(context.get_submodule(name)) for name in "02"] for context in profiles.contexts]

    def code(self, stream: Stream, groups: np.ndarray, symbols: np.ndarray) -> None:
        """Write, or fill, int64 `groups` (n,) and `symbols` (n, length)."""
        if self._groups > 1:
            depth = (self._groups - 1).bit_length()
            wanted = groups[None].astype(np.uint8) if stream.writing else None
            groups[:] = LabelMapCoder((1, len(groups))).code(stream, depth, wanted)[0]
            if groups.max() >= self._groups:
                raise ArchiveError("a patch's group is out of range")
        membership = 4 * np.eye(self._groups, dtype=np.int64)[groups]
        for (first, last), part in zip(self._layers, _slices(symbols.shape[1])):
            known = 256 * np.concatenate([membership, symbols[:, : part.start]], axis=1)
            mixtures = np.moveaxis(last(first(known).clip(0)).reshape(len(groups), 3, 3, -1), 3, 1).reshape(-1, 3, 3)
            coded = code_mixtures(stream, self.lookups, mixtures, symbols[:, part].ravel())
            symbols[:, part] = coded.reshape(len(groups), -1)
