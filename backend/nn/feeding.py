"""Prepares samples for networks, which take no nodata and only certain sizes."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..raster.block import Block, Raster, valid_samples
from ..raster.grid import TileGrid
from ..raster.profile import Profile
from ..transforms.fill import fill


def padded_to(array: np.ndarray, stride: int) -> np.ndarray:
    """Mirrored at the bottom and the right, to sides that are multiples of `stride`."""
    return np.pad(array, [(0, 0)] * (array.ndim - 2) + [(0, -side % stride) for side in array.shape[-2:]], "symmetric")


def filled(profile: Profile, block: Block, bands: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The `bands` as float64 with their invalid samples filled smoothly, and which samples are valid."""
    image = block.planes[bands].astype(np.float64)
    valid = valid_samples(profile, block)[bands]
    for plane, where in zip(image, valid):
        fill(plane, where)
    return image, valid


def mosaic(images: Tensor, columns: int) -> Tensor:
    """(bands, height, width) from images (n, bands, side, side), row by row. The last row is filled with repeats."""
    rows = -(-len(images) // columns)
    whole = images[torch.arange(rows * columns) % len(images)].unflatten(0, (rows, columns))
    return whole.permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)


def patches_of(image: Tensor, side: int) -> Tensor:
    """The inverse of `mosaic`."""
    return image.unflatten(2, (-1, side)).unflatten(1, (-1, side)).permute(1, 3, 0, 2, 4).flatten(0, 1)


def scene_scale(raster: Raster, bands: list[int]) -> tuple[np.ndarray, float]:
    """The mean (bands, 1, 1) of a raster and its spread, from tiles all over it."""
    grid = TileGrid(raster.profile.width, raster.profile.height, 256)
    samples = []
    tiles = np.unique(np.linspace(0, len(grid) - 1, 25).astype(int)).tolist()
    for _, block in raster.read_tiles(grid, tiles):
        planes = block.planes[bands]
        has_data = valid_samples(raster.profile, block)[bands].all(0) & planes.any(0)
        samples.append(planes[:, has_data][:, ::7])
    values = np.concatenate(samples, axis=1, dtype=np.float64)
    if not values.size:
        return np.zeros((len(bands), 1, 1)), 1.0
    centre = values.mean(1, keepdims=True)
    return centre[..., None], float(np.std(values - centre)) or 1.0
