"""Codecs that users have trained: their files, and how an archive finds its own. This needs no torch."""

from __future__ import annotations

import math
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from ...definitions.errors import ModelError
from ...definitions.options import CODE_LENGTHS, CONTEXTS, GROUP_LIMIT, PATCHES, SIZES, SPATIAL_STAGES, SPECTRAL_STAGES
from ...definitions.registry import CODECS, RECIPES, recipes_of
from ..entropy.constants import TOTAL, UNIT
from ..entropy.model import ContextModel, find_model
from ..resources import content_hash
from .files import parse_model, read_bytes

BAND_LIMIT = 512
TASK_PATCHES = (32, 64, 128, 256)  # they have to divide a tile
MODEL_LIMIT = 1 << 30  # bytes


@dataclass(frozen=True)
class CodecConfig:
    """The architecture of a trained codec and the scale of its samples, as its file stores them."""

    network: str  # the recipe that made the codec itself
    size: str = "small"
    bands: int = 0  # 0 if it takes any number
    band_names: list[str] = field(default_factory=list)  # a raster with these in another order is rearranged
    centre: list[float] = field(default_factory=list)  # networks see (sample − centre) / spread
    spread: float = 1.0
    step: float = 1.0  # the usual one, in spreads
    fixed: bool = False  # it has no other step
    base: str = ""  # the bundled context model that it builds on
    context: str = "masked"
    spectral: str = "klt"  # this and the next two are of "combined"
    spatial: str = "wavelet"
    components: int = 1
    code_bits: int = 0  # this and the next two are of a hash head; the last two also of "task-codec"
    patch: int = 64
    classes: list[str] = field(default_factory=list)
    rgb: bool = False  # this and the next two are of "task-codec"
    groups: int = 1
    decoder: bool = False
    coded_signs: bool = False  # of "recurrent"; release 0.1.0 stored them raw

    @property
    def codec(self) -> str:
        """The name of the codec that runs it."""
        return RECIPES[self.network].codec

    @property
    def file_version(self) -> int:
        """The first version of model files that can describe it."""
        return 2 if self.coded_signs else 1

    @property
    def takes_gains(self) -> bool:
        """Whether it can quantise a region more finely."""
        return not (self.fixed or self.network == "recurrent" or self.spatial == "jpeg2000")

    def _has_sound_bands(self) -> bool:
        return 0 < self.components <= self.bands == len(self.centre) <= BAND_LIMIT

    def is_sound(self) -> bool:
        """Whether every field is in range and the fields agree, so that a network can be built from it."""
        choices = zip(
            (self.size, self.context, self.spectral, self.spatial, self.code_bits, self.patch),
            (SIZES, CONTEXTS, SPECTRAL_STAGES, SPATIAL_STAGES, (0, *CODE_LENGTHS), PATCHES),
        )
        return (
            self.network in recipes_of("codec")
            and all(value in allowed for value, allowed in choices)
            and (not CODECS[self.codec].needs_model or self._has_sound_bands())
            and (self.network != "task-codec" or (self.patch in TASK_PATCHES and len(self.classes) > 1 and self.fixed))
            and (self.network == "recurrent" or not self.coded_signs)
            and 0 < self.groups <= GROUP_LIMIT
            and (self.bands == 3 or not self.rgb)
            and all(map(math.isfinite, self.centre))
            and 1e-30 < self.spread < 1e30
            and 1e-7 < self.step < 1e3
            and (len(self.base) == 16 and not self.base.strip("0123456789abcdef"))
        )


class UserModel:
    """A trained codec's file, parsed and checked. Archives refer to it by `hash`; errors call it `name`."""

    def __init__(self, data: bytes, name: str) -> None:
        file = parse_model(data, name, kind="codec", recipes=recipes_of("codec"), config_type=CodecConfig)
        self.data = data
        self.name = name
        self.hash = content_hash(data)
        self.tensors = file.tensors
        self.config: CodecConfig = file.config
        if not self.config.is_sound():
            raise ModelError(f"{name} is damaged: its configuration is out of range.")

    @cached_property
    def packed(self) -> bytes:
        """As an archive holds it."""
        return zlib.compress(self.data)

    @cached_property
    def context_model(self) -> ContextModel:
        """Of `adapt`. The kernels check no index, so it must have the very shape of the model that it came from."""
        own = self.tensors
        base = find_model(self.config.base).tensors
        with suppress(ValueError):
            if (
                {name: (t.shape, t.dtype) for name, t in own.items()}
                == {n: (t.shape, t.dtype) for n, t in base.items()}
                and np.array_equal(own["taps"], base["taps"])
                and own["frequencies"].min() > 0
                and (own["frequencies"].sum(1, np.int64) == TOTAL).all()
                and np.abs(own["offsets"].astype(int)).max() <= 4 * UNIT
            ):
                return ContextModel(own)
        raise ModelError(f"{self.name} is damaged: its weights do not fit its configuration.")


user_model = lru_cache(4)(UserModel)


def model_at(path: str | os.PathLike[str]) -> UserModel:
    """The trained codec in a file. Raises ModelError if it cannot be read or is none."""
    return user_model(read_bytes(Path(path)), Path(path).name)


def unpacked(packed: bytes, wanted_hash: str) -> UserModel:
    """The inverse of `UserModel.packed`. Raises ModelError unless the content has `wanted_hash`."""
    with suppress(zlib.error):
        data = zlib.decompressobj().decompress(packed, MODEL_LIMIT)
        if content_hash(data) == wanted_hash:
            return user_model(data, "The archive's model")
    raise ModelError("The model within the archive is damaged. Restore the archive from a copy.")


def linked(wanted_hash: str, places: Iterable[str | os.PathLike[str] | None]) -> UserModel | None:
    """The model with this hash in `places`, which are files and folders, or None.

    Only content counts: no name in an archive is ever opened.
    """
    for place in (Path(place) for place in places if place):
        for path in sorted(place.glob("*.safetensors")) if place.is_dir() else [place]:
            with suppress(OSError):
                if path.stat().st_size > MODEL_LIMIT:
                    continue
                data = path.read_bytes()
                if content_hash(data) == wanted_hash:
                    return user_model(data, path.name)
    return None
