"""Analysis by synthesis. A learned decoder only roughly undoes its encoder, least of all on unfamiliar imagery."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Transform = Callable[[Tensor], Tensor]


def refined(
    latents: Tensor, images: Tensor, decode: Transform, linear_encode: Transform, rounds: int, axes: tuple[int, ...]
) -> Tensor:
    """`latents` that decode closer to `images`: each round adds the linear transform of what is still missing.

    A round is kept only where it lowers the squared error, summed over `axes`.
    """
    missing = images - decode(latents)
    for _ in range(rounds):
        tried = latents + linear_encode(missing)
        left = images - decode(tried)
        better = left.square().sum(axes, keepdim=True) < missing.square().sum(axes, keepdim=True)
        latents = torch.where(better, tried, latents)
        missing = torch.where(better, left, missing)
    return latents
