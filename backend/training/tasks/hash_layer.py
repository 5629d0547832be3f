"""Fits a hash layer to descriptors that are already learned, so that near codes mean near descriptors."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from ....definitions.options import CODE_LENGTHS
from ...nn.hashing import ACTIVATIONS
from . import hash_losses as losses

STEPS = 500
BATCH = 256
TEMPERATURE = 0.1
LABEL_WEIGHT = 0.1


def hashing_losses(values: Tensor, labels: Tensor, lengths: tuple[int, ...]) -> Tensor:
    """Xiang's pairwise, quantisation and balance losses, on prefixes of each length. `labels` is −1 for none."""
    codes = ACTIVATIONS["greedy"](values)
    known = labels >= 0
    hot = functional.one_hot(labels[known]).float()
    pairwise = torch.stack([losses.soft_pairwise(codes[known, :bits], hot) for bits in lengths]).mean()
    return 3 * pairwise + 0.1 * losses.quantisation(values, codes, discrete=True) + 0.1 * losses.balance(codes)


def _neighbours(vectors: Tensor) -> Tensor:
    """For each, the logarithm of a distribution over the others."""
    units = functional.normalize(vectors)
    return (units @ units.T / TEMPERATURE).fill_diagonal_(-1e4).log_softmax(1)


def fitted_hash_layer(descriptors: Tensor, labels: Tensor, bits: int) -> nn.Linear:
    """It starts as random orthogonal planes through the mean, which suit descriptors of any imagery."""
    torch.manual_seed(0)
    centre = descriptors.mean(0)
    lengths = tuple(length for length in CODE_LENGTHS if length <= bits)
    planes = nn.init.orthogonal_(torch.empty(bits, descriptors.shape[1])).requires_grad_()
    optimiser = torch.optim.Adam([planes], 1e-3)
    for _ in range(STEPS):
        rows = torch.randperm(len(descriptors))[:BATCH]
        values = (descriptors[rows] - centre) @ planes.T
        values = values / values.std(0)
        wanted = _neighbours(descriptors[rows]).exp()
        kept = [-(wanted * _neighbours((2 * values[:, :length]).tanh())).sum(1).mean() for length in lengths]
        optimiser.zero_grad()
        (torch.stack(kept).mean() + LABEL_WEIGHT * hashing_losses(values, labels[rows], lengths)).backward()
        optimiser.step()
    layer = nn.Linear(descriptors.shape[1], bits).requires_grad_(False)
    layer.weight.copy_(planes.detach())
    layer.bias.copy_(-planes.detach() @ centre)
    return layer
