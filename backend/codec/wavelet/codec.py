"""The default codec, with a bundled context model or one from `train adapt`."""

from __future__ import annotations

from functools import partial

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
from .tile import USUAL_TUNING, Tuning

# The size jumps at the step where a subband stops being left out as empty. Each scale puts that jump elsewhere.
NEXT_SKIP_SCALE = {1.0: 1.25, 1.25: 0.8}


class WaveletCodec(LossyCodec):
    """CDF 9/7 in space, a KLT across bands and a learned context model; at some efforts, a post-filter too."""

    capabilities = Capabilities(region_gains=True, lossless_fallback=True, features="subbands")

    def __init__(self, model: UserModel | None, tuning: Tuning = USUAL_TUNING) -> None:
        super().__init__(model)
        self._tuning = tuning

    def open(self, layout: LossyLayout, device: str) -> NewTile:
        """Load the user's context model, or the bundled one and any post-filter that `layout.model` names."""
        post_filter = None if self.model else find_post_filter(layout.model)
        bundled = post_filter.context_model if post_filter else layout.model
        engine = make_engine(self.model.context_model if self.model else bundled, device)
        # Subband steps serve a classifier, and the filter knows only one step for all subbands.
        evaluate = make_evaluator(post_filter, device) if post_filter and not layout.subbands else None
        coder = SeamlessTile if evaluate is None else partial(FilteredTile, evaluate)

        def new_tile(streams: list[Stream], bands: int, shape: tuple[int, int], scale: Scale) -> TileCoder:
            return coder(
                engine, streams, bands, shape, gains=scale.gains, subbands=layout.subbands, tuning=self._tuning
            )

        return new_tile

    def for_many_tiles(self) -> WaveletCodec:
        """The same, but it evens out the error at the borders of tiles."""
        return WaveletCodec(self.model, self._tuning._replace(has_neighbours=True))

    def model_hash(self, effort: str) -> str:
        """Of the user's model; or of the effort's post-filter if it has one, and else of its context model."""
        if self.model:
            return self.model.hash
        return BUNDLED_HASHES[POST_FILTERS[effort]] if effort in POST_FILTERS else LOSSY_MODELS[effort]

    def variant(self) -> WaveletCodec | None:
        """The same with the next threshold for leaving out subbands. There are three."""
        scale = NEXT_SKIP_SCALE.get(self._tuning.subband_skip_scale)
        return WaveletCodec(self.model, self._tuning._replace(subband_skip_scale=scale)) if scale else None
