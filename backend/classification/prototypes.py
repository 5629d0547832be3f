"""Classes from a few examples: each is the mean of its own, in a space that is fitted to them (Chamain, 7.3.2).

A patch is described by a network's features and by statistics of every band, which that network may not see. A linear
map of these is then learned from the examples, by the prototype loss. MCR² joins that loss (equation 7.10) only
where examples that are left out show that it helps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..nn.rate_reduction import rate_reduction_loss

SHARPNESS = 8.0
MCR = 0.03  # the weight of MCR², where it is used
ROUNDS = 30
LEARNING_RATE = 0.01
LENGTH = 64  # principal axes that are kept
FLOOR = 0.1  # the share of its part's mean variance that is added to each feature's own
LIFT = 1.0
FOLDS = 5


def means(features: Tensor, membership: Tensor) -> Tensor:
    """The prototypes (classes, length), from features (n, length) and their classes (n, classes)."""
    return membership.T @ functional.normalize(features) / membership.sum(0)[:, None].clamp(min=1e-6)


def closeness(features: Tensor, prototypes: Tensor) -> Tensor:
    """Equation 7.9's logits: the squared distances, negated, but for a constant."""
    return SHARPNESS * (2 * functional.normalize(features) @ prototypes.T - prototypes.square().sum(1))


def statistics(patches: np.ndarray) -> list[np.ndarray]:
    """From subbands (n, bands, 4, side, side): each band's mean, then the logarithms of its variation and texture."""
    low = patches[:, :, 0]
    mean = low.mean((2, 3))
    variation = np.abs(low - mean[..., None, None]).mean((2, 3))
    texture = np.abs(patches[:, :, 1:]).mean((2, 3, 4))
    floor = 2e-3 * np.abs(mean)
    return [mean, np.log(np.concatenate([variation + floor, texture + floor], axis=1) + 1e-30)]


class Prototypes:
    """A classifier fitted to a few examples: the learned space, and the mean of each class in it."""

    def __init__(self, parts: list[Tensor], labels: Tensor, classes: int, mcr: float) -> None:
        """`parts` are the kinds of description, each (n, length). Every kind gets the same weight at first."""
        membership = functional.one_hot(labels, classes).float()
        weights = 1 / membership.sum(0)[labels, None] / classes  # so that every class counts alike
        whole = torch.cat(parts, 1)
        sizes = [part.shape[1] for part in parts]
        self._centre = (weights * whole).sum(0)
        variances = (weights * (whole - self._centre) ** 2).sum(0).split(sizes)
        self._scale = torch.cat([torch.rsqrt(len(v) * (v + FLOOR * v.mean()) + 1e-30) for v in variances])
        features = (whole - self._centre) * self._scale
        axes = torch.linalg.svd(features * weights.sqrt(), full_matrices=False).Vh[:LENGTH].T
        self._axes = axes @ _fitted_map(features @ axes, membership, mcr)
        self._means = means(self._embedded(parts), membership)

    def _embedded(self, parts: list[Tensor]) -> Tensor:
        return _lifted((torch.cat(parts, 1) - self._centre) * self._scale @ self._axes)

    def scores(self, parts: list[Tensor]) -> Tensor:
        """The logits (n, classes) of patches that are described as the examples were."""
        return closeness(self._embedded(parts), self._means)


def _lifted(features: Tensor) -> Tensor:
    """With a constant, so that directions also tell how far a patch is from the centre."""
    return functional.pad(features, (0, 1), value=LIFT)


def _fitted_map(features: Tensor, membership: Tensor, mcr: float) -> Tensor:
    mapping = torch.eye(features.shape[1], requires_grad=True)
    optimiser = torch.optim.Adam([mapping], LEARNING_RATE)
    counts = membership.sum(0)
    for _ in range(ROUNDS):
        units = functional.normalize(_lifted(features @ mapping))
        scores = closeness(units, means(units, membership))
        loss = functional.cross_entropy(scores, membership, 1 / counts) * counts.mean()
        if mcr:
            loss = loss + mcr * rate_reduction_loss(units, membership)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return mapping.detach()


class Validation(NamedTuple):
    """How prototypes do on examples that are left out in turn."""

    mcr: float  # the weight that they were fitted with
    accuracy: float | None  # the mean of the classes; None if no example can be left out
    factor: float  # for the scores, under which their softmax is as sure as the accuracy bears out
    surprise: float  # the cross-entropy with that factor


def cross_validate(
    parts: list[Tensor], labels: Tensor, owners: Tensor, classes: int, mcr: float, progress: Callable[[float], None]
) -> Validation:
    """Patches with one of the `owners` are left out together."""
    folds = torch.full_like(labels, -1)
    for label in range(classes):
        own, rank = owners[labels == label].unique(return_inverse=True)
        folds[labels == label] = rank % FOLDS if len(own) > 1 else -1
    tested = folds >= 0
    if not tested.any():
        return Validation(mcr, None, 1.0, 0.0)
    scores = torch.zeros(len(labels), classes)
    for fold in folds[tested].unique().tolist():
        progress(fold / FOLDS)
        out = folds == fold
        prototypes = Prototypes([part[~out] for part in parts], labels[~out], classes, mcr)
        scores[out] = prototypes.scores([part[out] for part in parts])
    scores = scores[tested]
    labels = labels[tested]
    weights = 1 / labels.bincount(minlength=classes)[labels]
    doubt = 1 / (len(owners.unique()) + 2)

    def surprise(factor: float) -> float:
        return float(
            weights @ functional.cross_entropy(factor * scores, labels, reduction="none", label_smoothing=doubt)
        )

    accuracy = float(weights @ (scores.argmax(1) == labels).float() / weights.sum())
    factor = min(np.geomspace(0.02, 2, 21).tolist(), key=surprise)
    return Validation(mcr, accuracy, factor, surprise(factor))


def best_validation(
    parts: list[Tensor], labels: Tensor, owners: Tensor, classes: int, progress: Callable[[float], None]
) -> Validation:
    """That with MCR² if it is both more accurate and less surprised, since few examples make either a noisy judge."""
    plain = cross_validate(parts, labels, owners, classes, mcr=0, progress=lambda share: progress(share / 2))
    if plain.accuracy is None or plain.accuracy == 1:
        return plain
    other = cross_validate(parts, labels, owners, classes, mcr=MCR, progress=lambda share: progress(0.5 + share / 2))
    # Accuracies are sums of floats, so equal ones may differ in their last digits.
    return other if (other.accuracy or 0) > plain.accuracy + 1e-5 and other.surprise < plain.surprise else plain
