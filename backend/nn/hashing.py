"""The hashing network of Xiang's thesis (section 3.1.2), on wavelet subbands as in Chamain's chapter 3.

subbands → convolutions → attention → hidden features ┬ hash layer            → code
                                                      ├ classification layer  → labels (training only)
                                                      └ detail layer          → tells places of one class apart
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...definitions.options import CODE_LENGTHS, PATCHES
from .backbone import HIDDEN, Backbone
from .layers import straight_through

DETAIL = 64
CLASS_SHARE = 0.5  # of a descriptor's squared length; the rest is detail


def _sign(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1.0, -1.0)


# Table 4.1: the codes that training sees. The last two are already ±1, and pass their gradient straight through.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sigmoid": lambda values: 2 * torch.sigmoid(values) - 1,
    "tanh": torch.tanh,
    "softsign": nn.functional.softsign,
    "greedy": lambda values: straight_through(values, _sign(values)),
    "bihalf": lambda values: straight_through(values, _sign(values - values.median(0).values)),
}


@dataclass(frozen=True)
class HashingConfig:
    """What the file of a hashing network says about it."""

    bands: int
    bits: int  # every shorter length down to 16 is a prefix
    patch: int  # pixels; the default for catalogs
    classes: list[str]
    rgb: bool = False  # see `Backbone`

    def is_sound(self) -> bool:
        """Whether every field is in range, so that a network can be built from it."""
        return 0 < self.bands <= 4096 and self.bits in CODE_LENGTHS and self.patch in PATCHES


class HashingNetwork(Backbone):
    """The backbone with the heads "hash", "classes" and "detail"."""

    def __init__(self, config: HashingConfig) -> None:
        super().__init__(config.bands, config.rgb)
        self.config = config
        # Centring each bit keeps it balanced, and makes zero the median that Bi-half would split at.
        hash_layer = nn.Sequential(
            nn.Linear(HIDDEN, config.bits, bias=False), nn.BatchNorm1d(config.bits, affine=False)
        )
        self.heads = nn.ModuleDict(
            {
                "hash": hash_layer,
                "classes": nn.Linear(HIDDEN, max(len(config.classes), 1)),
                "detail": nn.Linear(HIDDEN, DETAIL),
            }
        )

    def describe(self, subbands: Tensor) -> tuple[Tensor, Tensor]:
        """The code (n, bits) as bools, and a descriptor of length one that ranks patches with like codes."""
        hidden = self(subbands)
        values = self.heads["hash"](hidden)
        unit = nn.functional.normalize
        of_class = unit(values[:, :64].tanh())
        of_detail = unit(self.heads["detail"](hidden))
        parts = of_class * CLASS_SHARE**0.5, of_detail * (1 - CLASS_SHARE) ** 0.5
        return values > 0, torch.cat(parts, 1)
