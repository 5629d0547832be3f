"""A trained network as a codec. Its configuration says what it can do, so only coding loads torch."""

from __future__ import annotations

from typing import Literal

from ....definitions.errors import ModelError
from ...addon import require_torch
from ...entropy.ans import Stream
from ...models.codecs import CodecConfig, UserModel
from ..layout import LossyLayout, Scale
from ..protocol import Capabilities, LossyCodec, NewTile, TileCoder


def _picture(config: CodecConfig) -> Literal["full", "rough", "none"]:
    if config.network != "task-codec":
        return "full"
    return "rough" if config.decoder else "none"


class NeuralCodec(LossyCodec):
    """Runs whichever network a user's model holds."""

    model: UserModel

    def __init__(self, model: UserModel | None) -> None:
        if model is None:
            raise ModelError("The neural codec needs a model. Train one, and give it.")
        super().__init__(model)
        config = model.config
        usual_step = config.step * config.spread
        self.capabilities = Capabilities(
            bands=config.bands,
            max_tile=512,
            memory_factor=2,  # feature maps take far more memory than samples
            fixed_step=usual_step if config.fixed else 0,
            step_range=(usual_step / 32, 2**14),  # far from its usual step, a network gains nothing more
            region_gains=config.takes_gains,
            picture=_picture(config),
            features="latents",
        )

    def open(self, layout: LossyLayout, device: str) -> NewTile:
        """Load torch, and put the network on `device`."""
        require_torch("A trained codec")
        from .loading import ready_codec
        from .tile import NeuralTile

        network = ready_codec(self.model, device)

        def new_tile(streams: list[Stream], bands: int, shape: tuple[int, int], scale: Scale) -> TileCoder:
            return NeuralTile(network, streams[0], shape, scale=scale, middle=layout.middle)

        return new_tile

    def check(self, layout: LossyLayout, tile: int) -> None:
        """Raise ModelError if a patch exceeds a tile, or the values are far from those of the training."""
        config = self.model.config
        name = self.model.name
        if config.network == "task-codec" and config.patch > tile:
            raise ModelError(f"The patches of {name} are too large for so many bands. Train it with {tile}.")
        low = min(config.centre) - 3 * config.spread
        high = max(config.centre) + 3 * config.spread
        gap = max(layout.low - high, low - layout.high)
        if not 0.02 < (layout.high - layout.low) / (high - low) < 50 or gap > 3 * (high - low):
            raise ModelError(
                f"{name} was trained on values from about {low:.4g} to {high:.4g}, and the raster's run from "
                f"{layout.low:.4g} to {layout.high:.4g}. Scale it alike, or use another model."
            )
