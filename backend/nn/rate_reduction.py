"""The MCR² loss (Chamain, equation 7.3): each group should be cheap to code, and all of them together costly."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

DISTORTION = 0.5  # ε²


def rate_reduction_loss(features: Tensor, membership: Tensor) -> Tensor:
    """Rᶜ − R in nats, for features (n, length) and their shares in each group (n, groups). Rows of those sum to 1."""
    units = functional.normalize(features)
    count, length = features.shape
    shares = torch.cat([membership, membership.new_ones(count, 1)], 1).T  # the last group is everything
    sizes = shares.sum(1)
    weighted = shares.sqrt()[..., None] * units
    scatter = weighted @ weighted.mT if count < length else weighted.mT @ weighted  # their determinants agree
    scatter = scatter * (length / DISTORTION / sizes.clamp(min=1e-6))[:, None, None]
    factors = torch.linalg.cholesky_ex(scatter + torch.eye(scatter.shape[1], device=features.device)).L
    rates = factors.diagonal(dim1=1, dim2=2).log().sum(1) * sizes / count
    return rates[:-1].sum() - rates[-1]
