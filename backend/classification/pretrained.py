"""DINOv2 and the bundled search model as the features that examples are classified by."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..features.encoder import Encoder
from ..features.subbands import Reader
from ..raster.block import Raster
from ..raster.profile import Profile


class EncoderFeatures:
    """Has what `by_examples` uses of a `FeatureModel`."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self.name = encoder.name
        self.patch = encoder.patch
        self.on_latents = encoder.takes == "latents"
        self.patches_at_once = encoder.patches_at_once

    def bands_of(self, profile: Profile, given: Sequence[int] | None, name: str) -> tuple[list[int], str]:
        """The indices of the bands that the encoder is shown, and a note on that choice, which may be empty."""
        return self._encoder.bands_of(profile, given, name)

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        """Reads these bands in the form that `hidden` takes."""
        return self._encoder.reader(raster, bands, patch)

    def hidden(self, patches: np.ndarray) -> Tensor:
        """The encoder's descriptors (n, length), without its codes."""
        return torch.from_numpy(self._encoder.encode(patches)[1]).float()
