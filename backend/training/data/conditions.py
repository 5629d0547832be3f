"""Views of a tile as another pass might show it: turned, shifted, hazy, with other gains, in another season."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...nn.wavelets import subbands_of

HAZE_TINT = (0.6, 0.9, 1.4, 0.35)  # scattering is strongest in blue


def _chance(count: int, share: float) -> Tensor:
    return (torch.rand(count, 1, 1, 1) < share).float()


def frames(centres: Tensor, sizes: Tensor, tile: int, askew: float) -> Tensor:
    """Affine maps (n, 2, 3) from a view to its tile of `tile` pixels, with `centres` and `sizes` in those pixels.

    Each is flipped and turned by right angles at random, and a share `askew` by any angle.
    """
    count = len(centres)
    angles = torch.randint(4, (count,)) * math.pi / 2 + torch.rand(count) * math.pi / 2 * (torch.rand(count) < askew)
    flips = 2 * torch.randint(2, (count,)) - 1
    turns = torch.stack([angles.cos() * flips, -angles.sin(), angles.sin() * flips, angles.cos()], 1).view(-1, 2, 2)
    return torch.cat([turns * (sizes / tile)[:, None, None], (2 * centres / tile)[:, :, None]], 2)


def sampled(images: Tensor, maps: Tensor, side: int) -> Tensor:
    """The view of each image, `side` pixels a side, through the `maps` that `frames` gives. Edges are mirrored."""
    grid = functional.affine_grid(maps, [len(maps), 1, side, side], align_corners=False)
    return functional.grid_sample(images, grid, padding_mode="reflection", align_corners=False)


def in_another_season(images: Tensor, strength: Tensor) -> Tensor:
    """Each kind of surface changes its colour in a way of its own, and not alike all over the image.

    `images` is (n, 4, side, side). At a `strength` (n, 1, 1, 1) of one, the change is as large as the contrast.
    """
    count, _, side, _ = images.shape
    centred = images - images.mean((2, 3), keepdim=True)
    spread = centred.abs().mean((2, 3), keepdim=True)
    drift = functional.interpolate(torch.randn(count, 3, 4, 4), (side, side), mode="bilinear")
    standard = (centred / (spread + 1e-30)).flatten(2)
    surfaces = torch.tanh(
        0.5 * torch.randn(count, 3, 4) @ standard + (0.7 * drift).flatten(2) + torch.randn(count, 3, 1)
    )
    changes = torch.randn(count, 4, 3) * torch.tensor([0.35, 0.35, 0.25, 1.0])[:, None]
    changes[:, :3] += 0.7 * torch.randn(count, 1, 3)
    changed = images + strength * spread * (changes @ surfaces).view_as(images)
    return torch.maximum(changed, 0.5 * images.amin((2, 3), keepdim=True))


def in_other_light(images: Tensor, strength: Tensor) -> Tensor:
    """With a gain for each band, and more or less haze. Raw Landsat numbers lie at a `strength` of about one."""
    count = len(images)
    darkest = images.amin((2, 3), keepdim=True).clamp(min=0)
    brightness = images[:, :3].abs().mean((1, 2, 3), keepdim=True)
    amount = strength * torch.randn(count, 1, 1, 1)
    tint = torch.tensor(HAZE_TINT)[:, None, None] ** (1.5 * torch.rand(count, 1, 1, 1))
    haze = torch.where(amount > 0, amount * brightness * tint, amount.clamp(min=-0.85) * darkest)
    return (images + haze) * torch.exp(0.2 * strength * torch.randn(count, 4, 1, 1))


def varied(images: Tensor, light: float, season: float) -> Tensor:
    """The subbands of `images` (n, 4, side, side) under other conditions. Two in five lose their infrared."""
    count = len(images)
    infrared = images[:, 3:].flatten(1).any(1)[:, None, None, None] * _chance(count, 0.6)
    single = (images[:, 0] == images[:, 1]).flatten(1).all(1)[:, None, None, None]
    if season:
        strength = season * torch.rand(count, 1, 1, 1) * _chance(count, 0.75)
        images = in_another_season(images, torch.where(single, 0.3 * strength, strength))
    images = in_other_light(images, light * torch.rand(count, 1, 1, 1))
    grey = single | (_chance(count, 0.04 * (season > 0)) > 0)
    colours = torch.where(grey, images[:, :1], images[:, :3])
    low, details = subbands_of(torch.cat([colours, images[:, 3:] * infrared], 1)).split([1, 3], dim=2)
    # Rounding to integers adds faint details, which the bands of a grey image share.
    grain = details.abs().mean((2, 3, 4), keepdim=True) * (torch.rand(count, 1, 1, 1, 1) - 0.6).clamp(min=0)
    noise = torch.randn(4, *details.shape[2:])
    return torch.cat([low, details + grain * torch.where(grey[..., None], noise[:1], noise)], 2)
