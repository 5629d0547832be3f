"""A classifier on subbands (Chamain, chapter 3), and its zero-shot form (attribute label embedding, section 7.2.1)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..models.classifiers import ClassifierConfig
from .backbone import HIDDEN, Backbone


class AttributeHead(nn.Module):
    """Predicts attributes from the hidden features."""

    mean: Tensor
    span: Tensor

    def __init__(self, attributes: int) -> None:
        super().__init__()
        self.linear = nn.Linear(HIDDEN, attributes)
        self.register_buffer("mean", torch.zeros(attributes))  # this and the span are over the classes of training
        self.register_buffer("span", torch.ones(attributes))

    def fit(self, table: Tensor) -> None:
        """Note each attribute's mean and span in the table (classes, attributes) of the training classes."""
        self.mean.copy_(table.mean(0))
        self.span.copy_(table.amax(0) - table.amin(0))

    def directions(self, table: Tensor) -> Tensor:
        """From (classes, attributes), all on one scale. An attribute that never varied has not been learned."""
        return nn.functional.normalize((table - self.mean) * (self.span > 0))

    def forward(self, hidden: Tensor, table: Tensor) -> Tensor:
        """Equation 7.1's score of each class."""
        return self.linear(hidden) @ self.directions(table).T


class Classifier(Backbone):
    """The backbone with one head: "attributes" for zero-shot, and else "classes". Calling it applies neither."""

    def __init__(self, config: ClassifierConfig) -> None:
        super().__init__(config.bands, config.rgb, config.size == "paper")
        self.config = config
        self.heads = nn.ModuleDict()
        if config.attributes:
            self.heads["attributes"] = AttributeHead(len(config.attributes))
        else:
            self.heads["classes"] = nn.Linear(HIDDEN, len(config.classes))
