"""The default codec, with a bundled context model or one from `train adapt`."""

from __future__ import annotations

from ...models.codecs import UserModel
from ...resources import LOSSY_MODELS
from ..engines import make_engine
from ..layout import LossyLayout
from ..protocol import Capabilities, LossyCodec, NewTile
from .seams import SeamlessTile

# The size jumps at the step where a subband stops being left out as empty. Each scale puts that jump elsewhere.
NEXT_SKIP_SCALE = {1.0: 1.25, 1.25: 0.8}


class WaveletCodec(LossyCodec):
    capabilities = Capabilities(region_gains=True, lossless_fallback=True, features="subbands")

    def __init__(self, model: UserModel | None, subband_skip_scale: float = 1.0, is_tiled: bool = False) -> None:
        super().__init__(model)
        self._skip_scale, self._is_tiled = subband_skip_scale, is_tiled

    def open(self, layout: LossyLayout, device: str) -> NewTile:
        engine = make_engine(self.model.context_model if self.model else layout.model, device)
        return lambda streams, bands, shape, scale: SeamlessTile(
            engine, streams, bands, shape, scale.gains, layout.subbands, self._skip_scale, has_neighbours=self._is_tiled
        )

    def for_many_tiles(self) -> WaveletCodec:
        return WaveletCodec(self.model, self._skip_scale, is_tiled=True)

    def model_hash(self, effort: str) -> str:
        return self.model.hash if self.model else LOSSY_MODELS[effort]

    def variant(self) -> WaveletCodec | None:
        scale = NEXT_SKIP_SCALE.get(self._skip_scale)
        return WaveletCodec(self.model, scale, self._is_tiled) if scale else None
