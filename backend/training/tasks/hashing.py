"""Trains the hashing network on pools of examples, with or without labels."""

from __future__ import annotations

import torch
from torch import Tensor

from ....definitions.options import CODE_LENGTHS
from ...nn.hashing import ACTIVATIONS, HashingNetwork
from ..data.augment import middle_views, random_views
from ..data.pools import Pool
from ..loop import Group, decayed
from . import hash_losses as losses
from .multitask import COMBINERS, backward

NEIGHBOURS = 8  # of the precision that validation measures


class HashingTask:
    """Trains codes and descriptors together, with the gradients of their losses joined by a combiner."""

    def __init__(
        self,
        network: HashingNetwork,
        pools: list[Pool],
        cells: int,
        device: torch.device,
        activation: str = "greedy",
        combiner: str = "pcgrad",
        validation: float = 0.1,
        learning_rate: float = 5e-3,
    ) -> None:
        """Validation is on the first pool. `cells` is the side of a view."""
        self.module: torch.nn.Module = network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._network = network
        self._cells = cells
        self._device = device
        self._activation = activation
        self._combiner = COMBINERS[combiner]()
        self.learning_rate = learning_rate
        first, self._validation = pools[0].split(validation)
        self._pools = [first, *pools[1:]]
        self.measure = "shifted views found again" if first.labels is None else "precision of the nearest neighbours"
        self.fingerprint = repr((network.config, activation, combiner, [pool.digest for pool in pools]))

    def groups(self) -> list[Group]:
        """The network's, with decay on its weights."""
        return decayed(self._network.parameters())

    def inputs(self, views: Tensor) -> Tensor:
        """What the network is given of these subbands."""
        return views

    def _batch(self) -> tuple[Tensor, Tensor, Tensor]:
        """Views, their labels (zero where there are none), and the pairs of rows that show one place."""
        views = []
        labels = []
        pairs = []
        start = 0
        for pool in self._pools:
            rows = pool.draw()
            twice = min(pool.twice, len(rows))
            lossy = None if pool.lossy is None else pool.lossy[rows].to(self._device)
            views.append(
                random_views(
                    pool.subbands[rows].to(self._device), self._cells, twice=twice, colour=pool.colour, lossy=lossy
                )
            )
            unlabelled = torch.zeros(len(rows), len(self._network.config.classes))
            known = unlabelled if pool.labels is None else pool.labels[rows]
            labels += [known, known[:twice]]
            pairs.append(start + torch.arange(twice)[:, None] + torch.tensor([0, len(rows)]))
            start += len(rows) + twice
        return torch.cat(views), torch.cat(labels), torch.cat(pairs)

    def losses(self, hidden: Tensor, labels: Tensor, pairs: Tensor) -> list[Tensor]:
        """The weighted terms for the combiner. `pairs` (m, 2) are the rows of `hidden` that show one place."""
        heads = self._network.heads
        discrete = self._activation in ("greedy", "bihalf")
        values = heads["hash"](hidden)
        detail = heads["detail"](hidden)
        codes = ACTIVATIONS[self._activation](values)
        rows = labels.any(1).nonzero()[:, 0]
        prefixes = [codes[:, :bits] for bits in CODE_LENGTHS if bits <= codes.shape[1]]
        # Labels decide the codes of the places that have them. The others only have to keep their own.
        unlabelled = pairs[~labels[pairs[:, 0]].any(1)]
        terms = [0.5 * losses.same_place(detail[pairs[:, 0]], detail[pairs[:, 1]], 0.12)]
        if len(unlabelled):
            first, second = unlabelled.T
            kept = sum(losses.same_place(prefix[first], prefix[second], 0.25) for prefix in prefixes)
            terms[0] = terms[0] + 0.2 * kept / len(prefixes)
        if len(rows):
            known = labels[rows].to(self._device)
            rows = rows.to(self._device)
            terms.append(3 * torch.stack([losses.soft_pairwise(prefix[rows], known) for prefix in prefixes]).mean())
            terms.append(losses.classification(heads["classes"](hidden[rows]), known))
        terms.append(0.1 * losses.quantisation(values, codes, discrete))
        if self._activation != "bihalf":
            terms.append(0.1 * losses.balance(codes))
        return terms

    def gradients(self) -> Tensor:
        """Draw a batch from every pool and fill the gradients. Returns the sum of the losses."""
        views, labels, pairs = self._batch()
        hidden = self._network(self.inputs(views))
        cut = hidden.detach().requires_grad_()
        terms = self.losses(cut, labels, pairs)
        backward(self._combiner, terms, shared=hidden, cut=cut, heads=list(self._network.heads.parameters()))
        return torch.stack(terms).detach().sum()

    def backward(self, done: float) -> float:
        """The value of `gradients`. The losses are the same throughout a run."""
        return float(self.gradients())

    def _descriptors(self, shift: int) -> Tensor:
        parts = []
        pool = self._validation
        for chunk in (pool.subbands if pool.lossy is None else pool.lossy).split(128):
            views = middle_views(chunk.to(self._device), self._cells, shift)
            parts.append(self._network.describe(self.inputs(views))[1].cpu())
        return torch.cat(parts)

    def validate(self) -> float:
        """With labels, the precision of the neighbours (equation 4.8); else how often a shifted view is found."""
        descriptors = self._descriptors(0)
        labels = self._validation.labels
        if labels is None:
            found = (self._descriptors(self._cells // 4) @ descriptors.T).argmax(1)
            return float((found == torch.arange(len(found))).float().mean())
        count = max(min(NEIGHBOURS, int(labels.sum(0).max()) // 2), 1)
        nearest = labels[(descriptors @ descriptors.T).fill_diagonal_(-2).topk(count).indices]
        return float(((nearest * labels[:, None]).sum(2) / nearest.sum(2)).mean())
