"""The default codec, with a bundled context model or one from `train adapt`."""

from __future__ import annotations

from ...entropy.ans import Stream
from ...models.codecs import UserModel
from ...models.post_filter import find_post_filter
from ...resources import BUNDLED_HASHES, LOSSY_MODELS, POST_FILTERS
from ..engines import make_engine
from ..layout import LossyLayout, Scale
from ..protocol import Capabilities, LossyCodec, NewTile, TileCoder
from .filter_devices import make_evaluator
from .filtered_tile import FilteredTile
from .seams import SeamlessTile

# The size jumps at the step where a subband stops being left out as empty. Each scale puts that jump elsewhere.
NEXT_SKIP_SCALE = {1.0: 1.25, 1.25: 0.8}


class WaveletCodec(LossyCodec):
    capabilities = Capabilities(region_gains=True, lossless_fallback=True, features="subbands")

    def __init__(self, model: UserModel | None, subband_skip_scale: float = 1.0, is_tiled: bool = False) -> None:
        super().__init__(model)
        self._skip_scale = subband_skip_scale
        self._is_tiled = is_tiled

    def open(self, layout: LossyLayout, device: str) -> NewTile:
        post_filter = None if self.model else find_post_filter(layout.model)
        bundled = post_filter.context_model if post_filter else layout.model
        engine = make_engine(self.model.context_model if self.model else bundled, device)
        # Subband steps serve a classifier, and the filter knows only one step for all subbands.
        evaluate = make_evaluator(post_filter, device) if post_filter and not layout.subbands else None

        def new_tile(streams: list[Stream], bands: int, shape: tuple[int, int], scale: Scale) -> TileCoder:
            arguments = engine, streams, bands, shape, scale.gains, layout.subbands, self._skip_scale
            if evaluate is None:
                return SeamlessTile(*arguments, has_neighbours=self._is_tiled)
            return FilteredTile(evaluate, *arguments, has_neighbours=self._is_tiled)

        return new_tile

    def for_many_tiles(self) -> WaveletCodec:
        return WaveletCodec(self.model, self._skip_scale, is_tiled=True)

    def model_hash(self, effort: str) -> str:
        if self.model:
            return self.model.hash
        return BUNDLED_HASHES[POST_FILTERS[effort]] if effort in POST_FILTERS else LOSSY_MODELS[effort]

    def variant(self) -> WaveletCodec | None:
        scale = NEXT_SKIP_SCALE.get(self._skip_scale)
        return WaveletCodec(self.model, scale, self._is_tiled) if scale else None
