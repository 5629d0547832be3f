"""The default codec's wavelet as matrices, for networks that need its gradient. Sides are even.

Subbands are (n, bands, 4, rows, columns), scaled as `features.subbands.transform` scales them.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..transforms.lifting import analyse, low_pass_gain


@cache
def matrices(side: int) -> tuple[Tensor, Tensor]:
    """The transform of `side` pixels along one axis, with its low-pass rows first, and its inverse."""
    low, details = analyse(np.eye(side)[:, None, :] * 2.0**24)
    matrix = np.concatenate([low[:, 0], details[0][:, 0]], axis=1).T / 2.0**24 / low_pass_gain([(1, side)], 1)
    with torch.inference_mode(False):  # or training could not use what coding had cached
        return torch.tensor(matrix).float(), torch.tensor(np.linalg.inv(matrix)).float()


def side_by_side(subbands: Tensor) -> Tensor:
    """The four subbands as the quarters of one image (n, bands, 2 × rows, 2 × columns), low-pass at top left."""
    count, bands, _, rows, columns = subbands.shape
    return subbands.unflatten(2, (2, 2)).permute(0, 1, 2, 4, 3, 5).reshape(count, bands, 2 * rows, 2 * columns)


def apart(whole: Tensor) -> Tensor:
    """The inverse of `side_by_side`."""
    return whole.unflatten(3, (2, -1)).unflatten(2, (2, -1)).permute(0, 1, 2, 4, 3, 5).flatten(2, 3)


def _product(images: Tensor, which: int) -> Tensor:
    down, across = (matrices(side)[which].to(images.device) for side in images.shape[2:])
    return down @ images @ across.T


def subbands_of(images: Tensor) -> Tensor:
    """One level of the transform of images (n, bands, height, width)."""
    return apart(_product(images, 0))


def pixels(subbands: Tensor) -> Tensor:
    """The inverse of `subbands_of`."""
    return _product(side_by_side(subbands), 1)
