"""The models of `train joint-hashing` as encoders: a hash head on the latents of a codec."""

from __future__ import annotations

from ...definitions.errors import ModelError
from ..codec.neural.base import LatentCodec
from ..codec.neural.loading import ready_codec
from ..models.codecs import user_model
from ..nn.hashing import HashingNetwork
from ..raster.block import Raster
from .encoder import SearchModel
from .hashing import HashingEncoder
from .latents import LatentReader
from .subbands import Reader


class JointHashingEncoder(HashingEncoder):
    """Indexes the archives of its own codec without decoding their pixels."""

    def _load(self, model: SearchModel, device: str) -> HashingNetwork:
        codec = ready_codec(user_model(model.data, model.name), device)
        if not (isinstance(codec, LatentCodec) and codec.config.code_bits):
            raise ModelError(f"{model.name} is damaged: it has no hash head. Train it again.")
        self._codec = codec
        return codec.head

    def reader(self, raster: Raster, bands: list[int], patch: int) -> Reader:
        """Reads the codec's latents, whatever the size of a patch."""
        return LatentReader(raster, bands, self._codec, self.content_hash)
