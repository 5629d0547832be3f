"""The losses of the hashing network. Equation numbers are those of Xiang's thesis; sums are taken as means."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional


def soft_pairwise(codes: Tensor, labels: Tensor) -> Tensor:
    """Equation 3.7, with its first term on the hard pairs: those that share all labels or none."""
    bits = codes.shape[1]
    unit = functional.normalize(labels)
    wanted = unit @ unit.T
    inner = codes @ codes.T
    hard = (wanted < 1e-6) | (wanted > 1 - 1e-6)
    entropy = functional.softplus(5 / bits * inner) - 5 / bits * inner * wanted
    return torch.where(hard, entropy, 0.1 / bits * ((inner + bits) / 2 - wanted * bits) ** 2).mean()


def balance(codes: Tensor) -> Tensor:
    """Equation 3.8, over the squared length: a code should be half +1 and half −1."""
    return codes.mean(1).square().mean()


def classification(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy against the labels' shares. It learns in far fewer steps than equation 3.9's squared error."""
    return functional.cross_entropy(logits, labels / labels.sum(1, keepdim=True), label_smoothing=0.05)


def quantisation(values: Tensor, codes: Tensor, discrete: bool) -> Tensor:
    """Equation 4.5; or, for codes that are already ±1, the penalty whose gradient is table 4.1's U − B."""
    return (values - codes.detach()).square().mean() / 2 if discrete else (codes.detach().sign() - codes).abs().mean()


def same_place(first: Tensor, second: Tensor, temperature: float) -> Tensor:
    """InfoNCE: of all views in the batch, the nearest to each should be the other view of its place."""
    views = functional.normalize(torch.cat([first, second]))
    scores = (views @ views.T / temperature).fill_diagonal_(-1e4)
    return functional.cross_entropy(scores, torch.arange(len(views), device=views.device).roll(len(first)))
