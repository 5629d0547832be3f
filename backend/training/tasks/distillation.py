"""Trains the distilled search network: on the teacher's tokens, on labels, and on two views of a place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...nn.backbone import FEATURES, HIDDEN
from ...nn.distilled import PART, DistilledNetwork
from ...nn.spectral import cover_shares, descriptors_of, has_infrared, with_four_bands
from ...nn.wavelets import subbands_of
from ..data.conditions import frames, sampled, varied
from ..loop import Group, decayed
from . import hash_losses as losses
from .hash_layer import hashing_losses

TARGET_GRID = 4  # the teacher's tokens a side of a view
NEIGHBOURS = 8
LATE = 0.74  # the other losses blur the classes, so the labels weigh more after this share of the run
LATE_LABEL_WEIGHT = 3


@dataclass(frozen=True)
class Stream:
    """Tiles of one size, and how views are drawn from them."""

    images: Tensor  # (n, 3 or 4, side, side)
    lossy: Tensor
    targets: Tensor  # (m, PART, rows, columns): the teacher's tokens for the first m, reduced
    batch: int  # tiles a step
    twice: int = 0  # of which this many are seen in two views
    labels: Tensor | None = None  # (n,) class numbers
    places: Tensor | None = None  # (n,): tiles with one number show one place at different times
    side: int = 64  # pixels of a view
    light: float = 1.0  # the strength of haze and gain
    season: float = 0.0
    askew: float = 0.0  # the share of views that are zoomed and turned by any angle


class Views(NamedTuple):
    """One stream's part of a batch, with what each head should give for it."""

    subbands: Tensor
    labels: Tensor  # −1 where there is none
    targets: Tensor  # (n, PART, TARGET_GRID, TARGET_GRID); zero where the teacher did not look
    cover: Tensor  # NaN where the tile has no infrared
    pairs: Tensor  # (n,): 1 for the first views of places that are seen twice, 2 for their second views, else 0


def _rows(stream: Stream) -> Tensor:
    """The tile of each view: the batch, and then the second views."""
    count = len(stream.images)
    if stream.labels is None:  # places of one scene are the hardest to tell apart, so they come in groups
        starts = torch.randint(count, (-(-stream.batch // 4), 1))
        rows = ((starts + torch.randperm(min(count, 12))[:4]) % count).flatten()[: stream.batch]
    else:
        rows = torch.randperm(count)[: stream.batch]
    second = rows[: stream.twice]
    if stream.places is not None:
        second = torch.multinomial((stream.places[second, None] == stream.places).float(), 1)[:, 0]
    return torch.cat([rows, second])


def draw_views(stream: Stream) -> Views:
    """Draw tiles at random and view them under other conditions, with the teacher's tokens moved alike."""
    rows = _rows(stream)
    tile = stream.images.shape[-1]
    side = stream.side
    count = len(rows) - stream.twice
    again = torch.cat([torch.arange(count), torch.arange(stream.twice)])
    reach = max((tile - side) // 2, side // 16)
    centres = torch.randint(-reach, reach + 1, (count, 2))[again]
    shifts = torch.randint(-side // 6, side // 6 + 1, (stream.twice, 2))
    centres[count:] += shifts * (torch.rand(stream.twice, 1) < 0.6)
    zooms = torch.where(torch.rand(count) < stream.askew, torch.empty(count).uniform_(0.7, 1.4), 1.0)[again]
    maps = frames(centres.float(), side * zooms, tile, stream.askew)
    sources = torch.stack([(stream.lossy if torch.rand(()) < 0.4 else stream.images)[row] for row in rows])
    images = functional.pad(sampled(sources, maps, side), (0, 0, 0, 0, 0, 4 - sources.shape[1]))

    targets = torch.zeros(len(rows), PART, TARGET_GRID, TARGET_GRID)
    taught = rows < len(stream.targets)
    if taught.any():
        targets[taught] = sampled(stream.targets[rows[taught]], maps[taught], TARGET_GRID)
    coarse = functional.avg_pool2d(images, 2)[:, :, None].numpy()
    cover = torch.from_numpy(np.where(has_infrared(coarse)[:, None], cover_shares(coarse), np.float32("nan")))
    pairs = torch.zeros(len(rows), dtype=torch.long)
    pairs[: stream.twice] = 1
    pairs[count:] = 2
    labels = torch.full((len(rows),), -1) if stream.labels is None else stream.labels[rows]
    return Views(
        subbands=varied(images, stream.light, stream.season), labels=labels, targets=targets, cover=cover, pairs=pairs
    )


def _cosine_loss(found: Tensor, wanted: Tensor) -> Tensor:
    return 1 - functional.cosine_similarity(found, wanted).mean()


def neighbour_precision(descriptors: Tensor, labels: Tensor, count: int = NEIGHBOURS) -> float:
    """The share of each descriptor's `count` nearest others that have its label."""
    nearest = (descriptors @ descriptors.T).fill_diagonal_(-2).topk(count).indices
    return float((labels[nearest] == labels[:, None]).float().mean())


def described(network: DistilledNetwork, subbands: Tensor) -> Tensor:
    """The descriptors (n, length) that indexing would give these patches."""
    batches = (with_four_bands(batch.numpy()) for batch in subbands.split(32))
    return torch.cat([torch.from_numpy(descriptors_of(b, network.outputs(b), network.config.shares)) for b in batches])


class DistillationTask:
    """Trains every head of the network but the hash layer, on a batch from each stream at every step."""

    measure = "precision of the nearest neighbours"

    def __init__(
        self, network: DistilledNetwork, streams: list[Stream], validation: tuple[Tensor, Tensor], learning_rate: float
    ) -> None:
        """`validation` is images and their classes."""
        self._network = network
        self._streams = streams
        self._validation = validation
        self._classes = nn.Linear(HIDDEN, len(network.config.classes))
        self._tokens = nn.Conv2d(FEATURES, PART, 1)
        modules = nn.ModuleList([network, self._classes, self._tokens])
        self.module: nn.Module = modules.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.learning_rate = learning_rate
        self.fingerprint = repr((network.config.classes, [stream.images.shape for stream in streams]))

    def groups(self) -> list[Group]:
        """The network's, and those of two layers that serve only in training."""
        return decayed(self.module.parameters())

    def _maps(self, views: list[Views], small: bool) -> Tensor:
        """Small views leave the statistics of batch normalisation alone, since theirs are mostly of the border."""
        self._network.features.train(not small)
        maps = self._network.features(self._network.inputs(torch.cat([view.subbands for view in views])))
        return functional.interpolate(maps, (TARGET_GRID, TARGET_GRID)) if small else maps

    def backward(self, done: float) -> float:
        """Fill the gradients of the weighted losses on kind, scene, place and cover, and return their sum."""
        large = [draw_views(stream) for stream in self._streams if stream.side >= 64]
        small = [draw_views(stream) for stream in self._streams if stream.side < 64]
        maps = torch.cat([self._maps(large, small=False), self._maps(small, small=True)])
        labels, targets, cover, pairs = (torch.cat(part) for part in list(zip(*large, *small))[1:])
        hidden, parts = self._network.parts(maps)
        known = labels >= 0
        taught = targets.flatten(1).any(1)
        measured = ~cover[:, 0].isnan()
        first = pairs == 1
        second = pairs == 2

        loss = hashing_losses(parts["kind"], labels, (32, PART))
        loss += functional.cross_entropy(self._classes(hidden[known]), labels[known], label_smoothing=0.05)
        loss = loss * (LATE_LABEL_WEIGHT if done >= LATE else 1)
        loss += 0.5 * _cosine_loss(parts["kind"][first].tanh(), parts["kind"][second].tanh())
        loss += 3 * _cosine_loss(parts["scene"][taught], targets[taught].mean((2, 3)))
        loss += 2 * _cosine_loss(self._tokens(maps[taught]), targets[taught])
        loss += 0.7 * losses.same_place(parts["place"][first], parts["place"][second], 0.1)
        loss += 3 * (parts["cover"][measured] - cover[measured]).square().mean()
        loss.backward()
        return float(loss.detach())

    def validate(self) -> float:
        """`neighbour_precision` on the validation images."""
        images, labels = self._validation
        return neighbour_precision(described(self._network, subbands_of(images)), labels)
