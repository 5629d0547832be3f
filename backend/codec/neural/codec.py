"""A trained network as a codec. Its configuration says what it can do, so only coding loads torch."""

from __future__ import annotations

from ....definitions.errors import ModelError
from ...addon import require_torch
from ...models.codecs import UserModel
from ..layout import LossyLayout
from ..protocol import Capabilities, LossyCodec, NewTile


class NeuralCodec(LossyCodec):
    model: UserModel

    def __init__(self, model: UserModel | None) -> None:
        if model is None:
            raise ModelError("The neural codec needs a model. Train one, and give it.")
        super().__init__(model)
        config = model.config
        usual_step = model.config.step * model.config.spread
        self.capabilities = Capabilities(
            bands=config.bands,
            max_tile=512,
            memory_factor=2,  # feature maps take far more memory than samples
            fixed_step=usual_step if config.fixed else 0,
            step_range=(usual_step / 32, 2**14),  # far from its usual step, a network gains nothing more
            region_gains=config.takes_gains,
            picture="full" if config.network != "task-codec" else "rough" if config.decoder else "none",
            features="latents",
        )

    def open(self, layout: LossyLayout, device: str) -> NewTile:
        require_torch("A trained codec")
        from .loading import ready_codec
        from .tile import NeuralTile

        network = ready_codec(self.model, device)
        return lambda streams, bands, shape, scale: NeuralTile(network, streams[0], shape, scale, layout.middle)

    def check(self, layout: LossyLayout, tile: int) -> None:
        config = self.model.config
        name = self.model.name
        if config.network == "task-codec" and config.patch > tile:
            raise ModelError(f"The patches of {name} are too large for so many bands. Train it with {tile}.")
        low, high = min(config.centre) - 3 * config.spread, max(config.centre) + 3 * config.spread
        gap = max(layout.low - high, low - layout.high)
        if not 0.02 < (layout.high - layout.low) / (high - low) < 50 or gap > 3 * (high - low):
            raise ModelError(
                f"{name} was trained on values from about {low:.4g} to {high:.4g}, and the raster's run from "
                f"{layout.low:.4g} to {layout.high:.4g}. Scale it alike, or use another model."
            )
