"""The network of the bundled search model: the subband backbone with near infrared, distilled from DINOv2.

subbands → convolutions ┬ kind:  the labelled classes, by the hashing losses     ┐
                        ├ scene: what the teacher sees                           ├ descriptor → hash layer → code
                        ├ place: the shapes, whatever the season or the haze     │
                        └ cover: water and vegetation; measured, given infrared  ┘

`spectral` makes its inputs and joins its outputs. `distilled_numpy` runs the same weights without torch.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..models.search import DistilledConfig
from .backbone import FEATURES, HIDDEN, Backbone
from .spectral import MEASURES, network_inputs

PART = 64  # the length of kind, scene and place
LENGTH = 3 * PART + 2 * MEASURES
INPUT_BANDS = 6  # the backbone takes four channels for each


def _centred(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs, affine=False))


class DistilledNetwork(Backbone):
    """The backbone with a head for each part of a descriptor, and the hash layer that makes a code of them."""

    def __init__(self, config: DistilledConfig) -> None:
        super().__init__(INPUT_BANDS, rgb=True)
        self.config = config
        both = HIDDEN + 2 * FEATURES
        self.heads = nn.ModuleDict(
            {
                "kind": _centred(HIDDEN, PART),
                "scene": nn.Linear(both, PART),
                "place": _centred(both, PART),
                "cover": nn.Linear(both, MEASURES),
                "hash": nn.Linear(LENGTH, config.bits),
            }
        )

    def inputs(self, subbands: Tensor) -> Tensor:
        """From (n, 4, 4, rows, columns) on the CPU."""
        return torch.from_numpy(network_inputs(subbands.numpy())).permute(0, 3, 1, 2).to(self.centre.device)

    def parts(self, maps: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """From the last feature maps: the hidden features, and the output of each head but the hash layer."""
        pooled = torch.cat([maps.mean((2, 3)), maps.amax((2, 3))], 1)
        hidden = self.hidden(pooled)
        both = torch.cat([hidden, pooled], 1)
        parts = {name: self.heads[name](both) for name in ("scene", "place", "cover")}
        return hidden, {"kind": self.heads["kind"](hidden), **parts}

    @torch.no_grad()
    def outputs(self, patches: np.ndarray) -> dict[str, np.ndarray]:
        """Each head's output but the hash layer's, by name, for patches (n, 4, 4, rows, columns)."""
        parts = self.parts(self.features(self.inputs(torch.from_numpy(patches))))[1]
        return {name: part.cpu().numpy() for name, part in parts.items()}
