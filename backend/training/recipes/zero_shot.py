"""`train zero-shot`: attributes from subbands, so that a class can be described instead of shown (Chamain, 7.3.1)."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from ....definitions.errors import DataError, OptionError
from ...classification.attributes import read_attributes
from ...nn.backbone import HIDDEN
from ...nn.classifier import AttributeHead, Classifier
from ...nn.rate_reduction import rate_reduction_loss
from ...nn.storing import network_bytes
from ..results import TrainResult
from ..run import Run
from ..tasks.classifier import ClassifierTask, LabelledRun
from ..tasks.hash_losses import classification

MCR = 0.03
OUTRIGHT = 2.0
LENGTH = 64  # of the discriminative representation


class _GuidingPath(nn.Module):
    """Figure 7.3's second prediction of the attributes. It is dropped after training."""

    def __init__(self, attributes: int) -> None:
        super().__init__()
        self.representation = nn.Sequential(nn.Linear(HIDDEN, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, LENGTH))
        self.attributes = nn.Linear(LENGTH, attributes)
        self.share = nn.Parameter(torch.full((attributes,), 0.1))


class ZeroShotTask(ClassifierTask):
    """Trains the network to predict the attributes that `table` (classes, attributes) gives each class."""

    measure = "accuracy on the classes of training"

    def __init__(self, network: Classifier, head: AttributeHead, table: Tensor, labelled: LabelledRun) -> None:
        self._head = head
        self._path = _GuidingPath(table.shape[1])
        super().__init__(network, labelled, nn.ModuleList([network, self._path]))
        self._weight = MCR if labelled.run.options.mcr is None else labelled.run.options.mcr
        self._table = table.to(self.device)
        self.fingerprint = self.fingerprint + repr(table.tolist())
        present = (self._table - self._table.amin(0)) / head.span.max() + 1e-6
        self._membership = present / present.sum(1, keepdim=True)  # figure 7.4

    def scores(self, views: Tensor) -> Tensor:
        """The logits (n, classes) of the training classes, by their attributes alone."""
        return self._head(self.network(views), self._table)

    def loss(self, done: float) -> Tensor:
        """Equations 7.4 to 7.6."""
        views, labels = self.views(self.training.draw())
        hidden = self.network(views)
        path = self._path
        scores = self._head(hidden, self._table)
        directions = self._head.directions(self._table)
        # Ranking a few classes leaves most attributes free, so they are also asked for outright.
        loss = OUTRIGHT * (1 - nn.functional.cosine_similarity(self._head.linear(hidden), labels @ directions)).mean()
        if self._weight:
            features = nn.functional.normalize(path.representation(hidden))
            scores = scores + (path.share * path.attributes(features.detach())) @ directions.T
            loss = loss + self._weight * rate_reduction_loss(features, labels @ self._membership)
        return loss + classification(scores, labels)


def train(run: Run) -> TrainResult:
    """Write a model of the attributes in `options.attributes`, which needs a row for every class of the examples."""
    if run.options.attributes is None:
        raise OptionError("zero-shot needs a table with a row of attributes for each class. Give attributes.")
    attributes = read_attributes(Path(run.options.attributes))
    labelled = LabelledRun(run)
    table = torch.from_numpy(attributes.rows_of(labelled.classes)).float()
    if not (table != table[0]).any():
        raise DataError(f"In {attributes.path}, every class has the same attributes. Give each its own.")
    labelled.config = replace(labelled.config, attributes=attributes.names)
    network = labelled.classifier()
    network.heads["attributes"] = head = AttributeHead(len(attributes.names))
    head.fit(table)
    result = labelled.train(ZeroShotTask(network, head, table, labelled), lambda: network_bytes(run.recipe, network))
    if flat := [name for name, span in zip(attributes.names, head.span) if not span]:
        attributes.notes.append(
            f"These attributes are the same for every class, so they were not learned: {', '.join(flat)}."
        )
    return replace(result, notes=attributes.notes + result.notes)
