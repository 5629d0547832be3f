"""A toy codec: each sample is rounded to the step, and its difference from the one before is coded."""

import numpy as np

from terrafold.backend.codec.protocol import Capabilities, LossyCodec, TileCoder
from terrafold.backend.entropy.adaptive import AdaptiveIntCoder
from terrafold.backend.entropy.constants import UNIT


class DeltaTile(TileCoder):
    def __init__(self, streams, bands, shape, scale):
        self._stream = streams[0]
        self._shape = (bands, *shape)

    def _code(self, differences):
        coded = AdaptiveIntCoder().many(self._stream, int(np.prod(self._shape)), differences)
        return coded.cumsum().reshape(self._shape) * float(UNIT)

    def encode(self, image):
        return self._code(np.diff(np.rint(image / UNIT).ravel(), prepend=0))

    def decode(self, level):
        return self._code(None)[:, :: 1 << level, :: 1 << level]


class DeltaCodec(LossyCodec):
    capabilities = Capabilities(max_tile=128)

    def open(self, layout, device):
        return DeltaTile
