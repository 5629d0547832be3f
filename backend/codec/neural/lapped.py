"""The linear transform that every trained codec starts from: a KLT across bands, and a lapped DCT in space.

The lapped transform filters across the borders of blocks before their DCT (Tran et al., 2003), so it has no more
coefficients than pixels and leaves no block edges.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

COMPONENTS = 16


def _cosines(side: int, shift: float) -> Tensor:
    """Orthonormal rows: the DCT-II for a shift of 0, and the DCT-IV for ½."""
    steps = torch.arange(side, dtype=torch.float64)
    return functional.normalize(torch.cos(math.pi / side * (steps[:, None] + shift) * (steps + 0.5)))


def _prefilter(side: int) -> Tensor:
    half = side // 2
    same = torch.eye(half, dtype=torch.float64)
    flip = torch.eye(half, dtype=torch.float64).flip(0)
    butterfly = torch.cat([torch.cat([same, flip], 1), torch.cat([flip, -same], 1)])
    stretch = same.clone()
    stretch[0, 0] = 2**0.5
    rotation = flip @ _cosines(half, 0).T @ stretch @ _cosines(half, 0.5) @ flip
    return butterfly @ torch.block_diag(same, rotation) @ butterfly / 2


def _across_borders(image: Tensor, matrix: Tensor) -> Tensor:
    half = len(matrix) // 2
    for _ in range(2):
        if image.shape[3] > len(matrix):
            inner = (image[..., half:-half].unflatten(3, (-1, len(matrix))) @ matrix.T).flatten(3)
            image = torch.cat([image[..., :half], inner, image[..., -half:]], 3)
        image = image.mT
    return image


def mixed(matrix: Tensor, image: Tensor) -> Tensor:
    """`matrix` (outputs, bands) times the spectrum of each pixel of (n, bands, height, width)."""
    return functional.conv2d(image, matrix[..., None, None])


def principal_axes(images: Tensor, count: int) -> Tensor:
    """(count, bands), strongest first. Fitted mostly to differences between neighbours, which take most bits."""
    spectra = (images.diff(dim=3) + 0.1 * images[..., 1:]).transpose(0, 1).flatten(1).double().cpu()
    return torch.linalg.eigh(spectra @ spectra.T)[1].flip(1).T[:count].float()


class Lapped(nn.Module):
    """Keeps the `channels` strongest coefficients of each block, strongest first."""

    chosen: Tensor
    cosines: Tensor
    prefilter: Tensor
    postfilter: Tensor

    def __init__(self, bands: int, side: int, channels: int) -> None:
        super().__init__()
        self.side = side
        count = min(bands, COMPONENTS)
        self.channels = min(channels, count * side * side)
        self.axes = nn.Parameter(torch.eye(count, bands))
        self.inverse = nn.Parameter(torch.eye(bands, count))
        self.gains = nn.Parameter(torch.ones(2, self.channels, 1, 1))  # of analysis and of synthesis
        self.register_buffer("chosen", torch.arange(self.channels))
        self.register_buffer("cosines", _cosines(side, 0).float())
        self.register_buffer("prefilter", _prefilter(side).float())
        self.register_buffer("postfilter", _prefilter(side).inverse().float())

    def _all(self, image: Tensor) -> Tensor:
        blocks = _across_borders(mixed(self.axes, image), self.prefilter)
        blocks = blocks.unflatten(3, (-1, self.side)).unflatten(2, (-1, self.side))
        return torch.einsum("uy,vx,nchywx->ncuvhw", self.cosines, self.cosines, blocks).flatten(1, 3)

    @torch.no_grad()
    def fit(self, images: Tensor) -> None:
        """Set the spectral axes from `images`, and choose the coefficients with the largest mean magnitude."""
        self.axes.copy_(principal_axes(images, len(self.axes)))
        self.inverse.copy_(self.axes.T)
        self.chosen.copy_(self._all(images).abs().mean((0, 2, 3)).argsort(descending=True)[: self.channels])

    def analyse(self, image: Tensor) -> Tensor:
        """From (n, bands, height, width) to (n, channels, height / side, width / side)."""
        return self._all(image).index_select(1, self.chosen) * self.gains[0]

    def synthesise(self, latents: Tensor) -> Tensor:
        """The way back from `analyse`. Coefficients that are not kept count as zero."""
        count, _, rows, columns = latents.shape
        blocks = latents.new_zeros(count, len(self.axes) * self.side**2, rows, columns)
        blocks = blocks.index_add(1, self.chosen, latents * self.gains[1]).unflatten(1, (-1, self.side, self.side))
        image = torch.einsum("uy,vx,ncuvhw->nchywx", self.cosines, self.cosines, blocks).flatten(4).flatten(2, 3)
        return mixed(self.inverse, _across_borders(image, self.postfilter))
