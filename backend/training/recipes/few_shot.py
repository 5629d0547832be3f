"""`train few-shot`: features in which a class is the mean of a few examples (Chamain, section 7.3.2)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from ...classification.prototypes import closeness, means
from ...nn.classifier import Classifier
from ...nn.rate_reduction import rate_reduction_loss
from ...nn.storing import network_bytes
from ..data.augment import middle_views
from ..results import TrainResult
from ..run import Run
from ..tasks.classifier import ClassifierTask, LabelledRun

WAYS = 8  # classes in an episode
SHOTS = 5  # examples of each that make its prototype
QUERIES = 3  # examples of each that are classified
MCR = 0.03  # the default weight of MCR²


class FewShotTask(ClassifierTask):
    """Trains on episodes, in which a few examples of each class are the prototypes for a few others."""

    measure = "five-shot accuracy"

    def __init__(self, network: Classifier, labelled: LabelledRun) -> None:
        super().__init__(network, labelled)
        self._weight = MCR if labelled.run.options.mcr is None else labelled.run.options.mcr
        members = (column.nonzero()[:, 0].cpu() for column in self.shares(self.training).T)
        self._members = {label: rows for label, rows in enumerate(members) if len(rows)}

    def loss(self, done: float) -> Tensor:
        """Equation 7.10, on an episode of a few classes."""
        members = list(self._members.values())
        chosen = [members[n] for n in torch.randperm(len(members))[:WAYS]]
        count = SHOTS + QUERIES  # a class with fewer repeats some
        rows = torch.stack([own[torch.randperm(max(len(own), count))[:count] % len(own)] for own in chosen])
        features = self.network(self.views(rows.T.flatten())[0])
        membership = torch.eye(len(chosen), device=self.device).repeat(count, 1)
        support = slice(SHOTS * len(chosen))
        queries = slice(SHOTS * len(chosen), None)
        scores = closeness(features[queries], means(features[support], membership[support]))
        loss = functional.cross_entropy(scores, membership[queries])
        if self._weight:
            loss = loss + self._weight * rate_reduction_loss(features[support], membership[support])
        return loss

    def scores(self, views: Tensor) -> Tensor:
        """The logits (n, classes), against prototypes of each class's first SHOTS training examples."""
        rows = torch.cat([own[:SHOTS] for own in self._members.values()])
        support = self.network(middle_views(self.training.subbands[rows].to(self.device), self.cells))
        return closeness(self.network(views), means(support, self.shares(self.training)[rows]))


def train(run: Run) -> TrainResult:
    """Write a model of features, which `classify` uses with a user's examples."""
    labelled = LabelledRun(run)
    network = labelled.classifier()
    return labelled.train(FewShotTask(network, labelled), lambda: network_bytes(run.recipe, network))
