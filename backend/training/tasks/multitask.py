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
        """The sum of `gradients` (tasks, n) after surgery. The losses play no part."""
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
        self._temperature = temperature
        self._period = period
        self._history: list[Tensor] = []
        self._means: list[Tensor] = []

    def combine(self, gradients: Tensor, losses: Tensor) -> Tensor:
        """The weighted sum of `gradients` (tasks, n). Weights are equal until two periods have passed."""
        weights = torch.ones_like(losses)
        if len(self._means) == 2:
            weights = len(losses) * torch.softmax(self._means[1] / (self._means[0] + 1e-12) / self._temperature, 0)
        self._history.append(losses)
        if len(self._history) == self._period:
            self._means = [*self._means[-1:], torch.stack(self._history).mean(0)]
            self._history = []
        return weights @ gradients


COMBINERS: dict[str, type[PCGrad] | type[DWA]] = {"pcgrad": PCGrad, "dwa": DWA}


def backward(
    combiner: PCGrad | DWA, losses: Sequence[Tensor], shared: Tensor, cut: Tensor, heads: list[Tensor]
) -> None:
    """Fill every `.grad`. The losses were computed from `cut`, a detached copy of `shared`, through `heads`."""
    leaves = [cut, *heads]
    rows = []
    for loss in losses:
        parts = torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
        rows.append(torch.cat([part.flatten() for part in parts]).detach())  # torch 2.2 tracks the zeros it fills in
    combined = combiner.combine(torch.stack(rows), torch.stack(list(losses)).detach())
    first, *rest = (part.view_as(leaf) for part, leaf in zip(combined.split([leaf.numel() for leaf in leaves]), leaves))
    for parameter, gradient in zip(heads, rest):
        parameter.grad = gradient
    shared.backward(first)


def mgda_weight(first: Tensor, second: Tensor) -> Tensor:
    """Equation 3.14: the share of `first` in the shortest mixture of two gradients."""
    gap = second - first
    return (gap @ second / (gap @ gap + 1e-30)).clamp(0, 1)


def mgda_backward(distortion: Tensor, rate: Tensor, parameters: list[Tensor], distortion_only: bool = False) -> None:
    """Add to each `.grad`. Parameters that only one of the two losses depends on get that one's gradient whole."""
    firsts = torch.autograd.grad(distortion, parameters, retain_graph=True, allow_unused=True)
    seconds = torch.autograd.grad(rate, parameters, allow_unused=True)
    shared = [(a.flatten(), b.flatten()) for a, b in zip(firsts, seconds) if a is not None and b is not None]
    weight = 1.0 if distortion_only or not shared else mgda_weight(*map(torch.cat, zip(*shared)))
    for parameter, a, b in zip(parameters, firsts, seconds):
        if a is None:
            gradient = b
        elif b is None:
            gradient = a
        else:
            gradient = torch.lerp(b, a, weight)
        if gradient is not None:
            parameter.grad = gradient if parameter.grad is None else parameter.grad + gradient
