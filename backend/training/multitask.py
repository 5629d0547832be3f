"""Combines the gradients of several losses (Xiang, section 2.3).

Gradients are taken at the shared features and the layers after them. The layers before get the combined gradient,
so a step costs one pass back through them however many losses there are.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class PCGrad:
    """Gradient surgery (Yu et al., 2020): each gradient loses its component against any that it conflicts with."""

    def combine(self, gradients: Tensor, losses: Tensor) -> Tensor:
        """`gradients` is (tasks, n)."""
        result = gradients.clone()
        for task, gradient in enumerate(result):
            for other in torch.randperm(len(gradients)).tolist():
                if other != task:
                    rival = gradients[other]
                    gradient -= (gradient @ rival).clamp(max=0) / (rival @ rival + 1e-20) * rival
        return result.sum(0)


class DWA:
    """Dynamic weight averaging (equation 2.2): losses that fall slowly weigh more. A step is `period` batches."""

    def __init__(self, temperature: float = 2.0, period: int = 20) -> None:
        self._temperature, self._period = temperature, period
        self._history: list[Tensor] = []
        self._means: list[Tensor] = []

    def combine(self, gradients: Tensor, losses: Tensor) -> Tensor:
        weights = torch.ones_like(losses)
        if len(self._means) == 2:
            weights = len(losses) * torch.softmax(self._means[1] / (self._means[0] + 1e-12) / self._temperature, 0)
        self._history.append(losses)
        if len(self._history) == self._period:
            self._means, self._history = [*self._means[-1:], torch.stack(self._history).mean(0)], []
        return weights @ gradients


COMBINERS: dict[str, type[PCGrad] | type[DWA]] = {"pcgrad": PCGrad, "dwa": DWA}


def backward(
    combiner: PCGrad | DWA, losses: Sequence[Tensor], shared: Tensor, cut: Tensor, heads: list[Tensor]
) -> None:
    """Fill every `.grad`. The losses were computed from `cut`, a detached copy of `shared`, through `heads`."""
    leaves, rows = [cut, *heads], []
    for loss in losses:
        parts = torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
        rows.append(torch.cat([part.flatten() for part in parts]))
    combined = combiner.combine(torch.stack(rows), torch.stack(list(losses)).detach())
    first, *rest = (part.view_as(leaf) for part, leaf in zip(combined.split([leaf.numel() for leaf in leaves]), leaves))
    for parameter, gradient in zip(heads, rest):
        parameter.grad = gradient
    shared.backward(first)
