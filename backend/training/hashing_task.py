"""Trains the hashing network on pools of examples, with or without labels."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..networks.hashing import ACTIVATIONS, HashingNetwork
from ..options import CODE_LENGTHS
from . import hash_losses as losses
from .augment import random_views, view
from .loop import Group
from .multitask import COMBINERS, backward

NEIGHBOURS = 8  # of the precision that validation measures


@dataclass(frozen=True)
class Pool:
    """Examples of one size. Neighbours in the pool are often neighbours on the ground."""

    subbands: Tensor  # (n, bands, 4, side, side)
    labels: Tensor | None  # multi-hot (n, classes)
    batch: int  # examples a step
    twice: int  # of which this many are seen in two views, and have to be told from all others
    colour: float = 0.02
    lossy: Tensor | None = None  # the subbands after compression

    def split(self, share: float) -> tuple[Pool, Pool]:
        """For training and for validation."""
        order = torch.randperm(len(self.subbands), generator=torch.Generator().manual_seed(0))
        held = min(max(round(share * len(order)), 2), 1000)
        train, validation = (
            replace(self, **{name: value[rows] for name, value in vars(self).items() if isinstance(value, Tensor)})  # type: ignore[arg-type]
            for rows in (order[held:].sort().values, order[:held])
        )
        return train, validation

    def draw(self) -> Tensor:
        count = len(self.subbands)
        if self.labels is not None or count <= 16 * self.batch:
            return torch.randperm(count)[: self.batch]
        # Places of one scene are the hardest to tell apart, so they come in groups.
        starts = torch.randint(count, (-(-self.batch // 6), 1))
        return ((starts + torch.randperm(64)[:6]) % count).flatten()[: self.batch]


def _fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported()
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


class HashingTask:
    def __init__(
        self,
        network: HashingNetwork,
        pools: list[Pool],
        cells: int,
        device: torch.device,
        activation: str = "greedy",
        combiner: str = "pcgrad",
        held_back: float = 0.1,
        learning_rate: float = 5e-3,
    ) -> None:
        """Validation is on the first pool. `cells` is the side of a view."""
        self.module: torch.nn.Module = network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._network, self._cells, self._device, self._activation = network, cells, device, activation
        self._combiner, self.learning_rate = COMBINERS[combiner](), learning_rate
        first, self._validation = pools[0].split(held_back)
        self._pools = [first, *pools[1:]]
        sums = [
            (
                p.subbands.shape,
                float(p.subbands[:, :, 0, 0].double().sum()),
                p.labels is None or p.labels.argmax(1).tolist(),
            )
            for p in pools
        ]
        self.fingerprint = hashlib.sha256(repr((network.config, activation, combiner, sums)).encode()).hexdigest()

    def groups(self) -> list[Group]:
        own = list(self._network.parameters())
        return [Group([p for p in own if p.ndim > 1], 1.0, 0.08), Group([p for p in own if p.ndim <= 1], 1.0, 0.0)]

    def inputs(self, views: Tensor) -> Tensor:
        """What the network is given of these subbands."""
        return views

    def _batch(self) -> tuple[Tensor, Tensor, Tensor]:
        """Views, their labels (zero where there are none), and the pairs of rows that show one place."""
        views, labels, pairs, start = [], [], [], 0
        for pool in self._pools:
            rows = pool.draw()
            twice = min(pool.twice, len(rows))
            lossy = None if pool.lossy is None else pool.lossy[rows].to(self._device)
            views.append(random_views(pool.subbands[rows].to(self._device), self._cells, twice, pool.colour, lossy))
            known = (
                torch.zeros(len(rows), len(self._network.config.classes)) if pool.labels is None else pool.labels[rows]
            )
            labels += [known, known[:twice]]
            pairs.append(start + torch.arange(twice)[:, None] + torch.tensor([0, len(rows)]))
            start += len(rows) + twice
        return torch.cat(views), torch.cat(labels), torch.cat(pairs)

    def losses(self, hidden: Tensor, labels: Tensor, pairs: Tensor) -> list[Tensor]:
        heads, discrete = self._network.heads, self._activation in ("greedy", "bihalf")
        values, detail = heads["hash"](hidden), heads["detail"](hidden)
        codes, rows = ACTIVATIONS[self._activation](values), labels.any(1).nonzero()[:, 0]
        prefixes = [codes[:, :bits] for bits in CODE_LENGTHS if bits <= codes.shape[1]]
        # Labels decide the codes of the places that have them. The others only have to keep their own.
        bare = pairs[~labels[pairs[:, 0]].any(1)]
        terms = [0.5 * losses.same_place(detail[pairs[:, 0]], detail[pairs[:, 1]], 0.12)]
        if len(bare):
            terms[0] = terms[0] + 0.2 * sum(
                losses.same_place(c[bare[:, 0]], c[bare[:, 1]], 0.25) for c in prefixes
            ) / len(prefixes)
        if len(rows):
            known, rows = labels[rows].to(self._device), rows.to(self._device)
            terms.append(3 * torch.stack([losses.soft_pairwise(prefix[rows], known) for prefix in prefixes]).mean())
            terms.append(losses.classification(heads["classes"](hidden[rows]), known))
        terms.append(0.1 * losses.quantisation(values, codes, discrete))
        if self._activation != "bihalf":
            terms.append(0.1 * losses.balance(codes))
        return terms

    def gradients(self) -> Tensor:
        views, labels, pairs = self._batch()
        hidden = self._network(self.inputs(views), half=_fast_bfloat16(self._device))
        cut = hidden.detach().requires_grad_()
        terms = self.losses(cut, labels, pairs)
        backward(self._combiner, terms, hidden, cut, list(self._network.heads.parameters()))
        return torch.stack(terms).detach().sum()

    def backward(self, done: float) -> float:
        return float(self.gradients())

    def _descriptors(self, shift: int) -> Tensor:
        parts = []
        pool = self._validation
        for chunk in (pool.subbands if pool.lossy is None else pool.lossy).split(128):
            centres, ones = torch.full((len(chunk), 2), chunk.shape[-1] - 0.5 + shift), torch.ones(len(chunk), 2)
            views = view(chunk.to(self._device), self._cells, centres, ones, torch.zeros(len(chunk), dtype=torch.bool))
            parts.append(self._network.describe(self.inputs(views))[1].cpu())
        return torch.cat(parts)

    def validate(self) -> float:
        """With labels, the precision of the neighbours (equation 4.8); else how often a shifted view is found."""
        descriptors, labels = self._descriptors(0), self._validation.labels
        if labels is None:
            found = (self._descriptors(self._cells // 4) @ descriptors.T).argmax(1)
            return float((found == torch.arange(len(found))).float().mean())
        count = max(min(NEIGHBOURS, int(labels.sum(0).max()) // 2), 1)
        nearest = labels[(descriptors @ descriptors.T).fill_diagonal_(-2).topk(count).indices]
        return float(((nearest * labels[:, None]).sum(2) / nearest.sum(2)).mean())
