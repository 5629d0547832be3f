"""Augmentation in the wavelet domain (Chamain, section 3.2.1).

Flipping or shifting subbands as if they were images gives a wrong picture. With A the transform along one axis,
a change H of the pixels is the change A H A⁻¹ of the coefficients, and that is applied here to rows and columns.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...nn.wavelets import apart, matrices, side_by_side


def _moves(source: int, target: int, centres: Tensor, zooms: Tensor) -> Tensor:
    """(n, target, source): A H A⁻¹ for views around `centres`. A negative zoom flips. Edges are mirrored."""
    places = centres[:, None] + (torch.arange(target) - (target - 1) / 2) * zooms[:, None]
    places = (source - 1) - (places.abs() - (source - 1)).abs()
    resample = (1 - (places[..., None] - torch.arange(source)).abs()).clamp(min=0)
    return matrices(target)[0] @ resample @ matrices(source)[1]


def view(subbands: Tensor, cells: int, centres: Tensor, zooms: Tensor, transposed: Tensor) -> Tensor:
    """Views (n, bands, 4, cells, cells). `centres` and `zooms` are (n, 2), for rows and columns, in pixels."""
    side = subbands.shape[-1]
    whole = side_by_side(subbands)
    rows = _moves(2 * side, 2 * cells, centres[:, 0], zooms[:, 0]).to(subbands.device)[:, None]
    columns = _moves(2 * side, 2 * cells, centres[:, 1], zooms[:, 1]).to(subbands.device)[:, None]
    whole = rows @ whole @ columns.mT
    return apart(torch.where(transposed.to(subbands.device)[:, None, None, None], whole.mT, whole))


def middle_views(subbands: Tensor, cells: int, shift: int = 0) -> Tensor:
    """The middle `cells` × `cells` of each example, moved down and right by `shift` pixels."""
    centres = torch.full((len(subbands), 2), subbands.shape[-1] - 0.5 + shift)
    ones = torch.ones(len(subbands), 2)
    return view(subbands, cells, centres=centres, zooms=ones, transposed=torch.zeros(len(subbands), dtype=torch.bool))


def random_views(subbands: Tensor, cells: int, twice: int, colour: float, lossy: Tensor | None = None) -> Tensor:
    """A view of each example, then a second, shifted view of each of the first `twice`.

    `colour` is the strength of changes to the balance and haze of the bands. Half of the views are of `lossy`, the
    same examples after compression, if that is given.
    """
    count = len(subbands)
    side = subbands.shape[-1]
    device = subbands.device
    reach = max(side - cells - cells // 6, 0) + cells // 8
    centres = side - 0.5 + torch.randint(-reach, reach + 1, (count, 2))
    zooms = torch.where(torch.rand(count, 1) < 0.25, torch.empty(count, 1).uniform_(0.75, 1.15), 1.0)
    zooms = zooms * (2 * torch.randint(2, (count, 2)) - 1)
    transposed = torch.rand(count) < 0.5
    shifted = centres[:twice] + torch.randint(-cells // 3, cells // 3 + 1, (twice, 2))
    again = torch.cat([torch.arange(count), torch.arange(twice)])
    sources = subbands[again.to(device)]
    if lossy is not None:
        sources = torch.where(torch.rand(len(again), 1, 1, 1, 1, device=device) < 0.5, lossy[again.to(device)], sources)
    views = view(
        sources, cells, centres=torch.cat([centres, shifted]), zooms=zooms[again], transposed=transposed[again]
    )

    def noise(bands: int) -> Tensor:
        """Mostly shared by the two views of a place, so that its colour still helps to tell it."""
        values = torch.randn(count, bands)[again] + 0.15 * torch.randn(len(again), bands)
        return values.to(device)[..., None, None, None]

    low, details = (views * torch.exp(colour * noise(views.shape[1]))).split([1, 3], dim=2)
    low = low + low.mean((3, 4), keepdim=True) * torch.expm1(2.5 * colour * noise(1))
    # Lossy archives drop faint details, and rounding to integers adds some.
    typical = details.abs().mean((2, 3, 4), keepdim=True)
    floor, grain = torch.rand(2, len(again), 1, 1, 1, 1).to(device)
    details = details * (details.abs() > typical * (3 * floor - 2))
    return torch.cat([low, details + torch.randn_like(details) * typical * (grain - 0.65).clamp(min=0)], 2)
