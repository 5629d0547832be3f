"""What a lossy codec is. Callers ask what one can do, and never which one they hold."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from ...definitions.errors import ArchiveError
from ...definitions.registry import CODECS, load
from ..entropy.ans import Stream
from ..models.codecs import UserModel
from .layout import LossyLayout, Scale


class Capabilities(NamedTuple):
    """What the encoder and the readers may expect of a codec."""

    bands: int = 0  # the number that it takes; 0 for any
    max_tile: int = 2048  # pixels a side
    memory_factor: int = 1  # its tiles have at most 1 / this of the usual samples
    fixed_step: float = 0  # in sample units, if it has only one rate
    step_range: tuple[float, float] | None = None  # its finest step, and how many times coarser the coarsest is
    region_gains: bool = False  # it quantises a region more finely, by `Scale.gains`
    lossless_fallback: bool = False  # the lossless codec may take its place, where that does better
    picture: Literal["full", "rough", "none"] = "full"
    features: Literal["", "subbands", "latents"] = ""  # the method of its `TileCoder` that works without making pixels


class TileCoder(ABC):
    """Codes the lossy bands of one tile. Images are float64 (bands, height, width), centred, in 1/UNIT of the step."""

    @abstractmethod
    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image`, which holds integers, and return what a decoder will make of it."""

    @abstractmethod
    def decode(self, level: int) -> np.ndarray:
        """Read the image at 1 / 2**level of its size. Only the first PARTS − `level` streams are there."""

    def subbands(self, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Read the low-pass image and the three details that the image at `level` would be synthesised from.

        Only for a codec whose `Capabilities.features` are "subbands". They are those of `transforms.lifting`.
        """
        raise ArchiveError("its codec has no subbands")

    def latents(self) -> np.ndarray:
        """Read a network's latents (channels, rows, columns). Only for a codec whose features are "latents"."""
        raise ArchiveError("its codec has no latents")


# From the tile's streams, coarse to fine; the number of bands; height and width; and its step and gains.
NewTile = Callable[[list[Stream], int, tuple[int, int], Scale], TileCoder]


class LossyCodec(ABC):
    """Makes a `TileCoder` for each tile of a raster. A line in `definitions.registry.CODECS` names each subclass."""

    capabilities = Capabilities()

    def __init__(self, model: UserModel | None) -> None:
        self.model = model

    @abstractmethod
    def open(self, layout: LossyLayout, device: str) -> NewTile:
        """Load what an archive's tiles need. The result is called for each tile, from several threads."""

    def model_hash(self, effort: str) -> str:
        """Sixteen hexadecimal digits that archives store, to name the weights that decoding needs."""
        return self.model.hash if self.model else "0" * 16

    def check(self, layout: LossyLayout, tile: int) -> None:  # noqa: B027  (most codecs take anything)
        """Raise ModelError, before any work, if the raster does not suit the codec."""

    def for_many_tiles(self) -> LossyCodec:
        """The setting of the encoder for a raster whose tiles meet at seams. It decodes alike."""
        return self

    def variant(self) -> LossyCodec | None:
        """The next setting of the encoder that decodes alike. Rate control tries it when no step hits the target."""
        return None


def make_codec(name: str, model: UserModel | None) -> LossyCodec:
    """Load the codec that archives call `name`. Raises ArchiveError if there is none, or `model` is another's."""
    if name not in CODECS:
        raise ArchiveError(f"it needs the codec {name!r}. Upgrade Terrafold")
    if model and model.config.codec != name:
        raise ArchiveError("its model does not fit its codec")
    codec_type: type[LossyCodec] = load("codec", CODECS[name].entry)
    return codec_type(model)
