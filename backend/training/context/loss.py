"""What the network of a context model is trained to keep low."""

from __future__ import annotations

import torch
from torch import Tensor

from ...entropy.constants import UNIT
from ...entropy.trellis import RATE_WEIGHT
from ...nn.context import ContextNetwork, cdf
from .recording import LOSSLESS, TARGET, WEIGHT
from .tables import DEAD_ZONE

BATCH = 512  # for each of the twelve passes


def _bits(near: Tensor, far: Tensor, scale: Tensor, tail: Tensor) -> Tensor:
    """The code length of an interval, given by the distances of its ends from the mean."""
    return -torch.log2((cdf(-near / scale, tail) - cdf(-far / scale, tail)).clamp(min=0) + 1e-7)


def loss(network: ContextNetwork, batch: Tensor, trellis: bool, is_filter: bool = False) -> Tensor:
    """Weighted bits an example; with a trellis, plus the error of values quantised to zero. For a filter, its error."""
    features = network.centre.shape[2]
    mean, scale, tail = network(batch[..., :features], batch[..., features:TARGET])
    distance = (batch[..., TARGET] - mean).abs() / UNIT
    if is_filter:
        return (distance.square() * batch[..., WEIGHT]).mean()
    half, zero = (1.0, DEAD_ZONE) if trellis else (0.5, 0.5)
    # Bins are centred on the mean, so the true code length has no gradient for it. A bin centred on the value
    # supplies one. In lossless coding that second form is the true one.
    lossless = batch[..., LOSSLESS] > 0
    soft_scale = torch.where(lossless, scale, scale.detach().clamp(min=0.6 * half))
    soft = _bits(distance - half, distance + half, soft_scale, torch.where(lossless, tail, tail.detach()))
    count = ((distance.detach() - zero) / (2 * half)).floor() + 1
    far = zero + 2 * half * count
    hard = _bits(torch.where(count > 0, far - 2 * half, -far), far, scale, tail)
    total = torch.where(lossless, soft, hard + soft - soft.detach())
    if trellis:
        total = total + distance.square().clamp(max=1.5) * (0.7 / RATE_WEIGHT) / (1 + (scale.detach() / 0.7) ** 4)
    return (total * batch[..., WEIGHT]).mean()
