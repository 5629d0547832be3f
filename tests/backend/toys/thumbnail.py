"""A toy search model: a patch is described by the brightness of its 8 × 8 blocks of pixels."""

import numpy as np

from terrafold.backend.features.encoder import Encoder
from terrafold.backend.raster.bands import choose_bands


class ThumbnailEncoder(Encoder):
    def __init__(self, model, device):
        super().__init__(model, patch=32, bits=64)

    def bands_of(self, profile, given, name):
        return choose_bands(profile, 3, rgb=True, given=given, name=name)

    def describe(self, inputs):
        count, _, height, width = inputs.shape
        blocks = inputs.reshape(count, 3, 8, height // 8, 8, width // 8).mean((1, 3, 5)).reshape(count, 64)
        blocks -= blocks.mean(1, keepdims=True)
        return blocks > 0, blocks / np.linalg.norm(blocks, axis=1, keepdims=True)
