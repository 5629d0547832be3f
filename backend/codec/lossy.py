"""The lossy layer of a tile: between samples and the whole numbers of the wavelet codec."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..addon import require_torch
from ..archive.header import Lossy
from ..entropy.adaptive import Numbers
from ..entropy.ans import Stream
from ..entropy.engine import make_engine
from ..entropy.layout import UNIT
from ..errors import ArchiveError
from .emphasis import GAIN_LIMIT, NEUTRAL, with_edges
from .fill import fill
from .lifting import level_shapes, low_pass_gain, stacked
from .models import UserModel
from .parts import PARTS
from .samples import avoid_nodata
from .wavelet import WaveletTile

if TYPE_CHECKING:
    from .neural import NeuralTile

PRIORITIES = 15  # a region's pixels have a priority from 1 to this; the background has 0
BANDS_TOGETHER = 512
STEPS_IN_RANGE = 1 << 18  # finer steps would overflow the whole numbers; the exact codec takes over


class Steps(NamedTuple):
    """The quantiser's step in sample units: in the background, and at the highest priority of the region."""

    background: float
    region: float
    thrift: float = 1.0  # see `WaveletTile`


class Scale(NamedTuple):
    """As stored: the step of the whole numbers that the codec takes, and the gain of each pixel if they differ."""

    step: float
    gains: np.ndarray | None
    thrift: float  # only the encoder has it

    @property
    def steps(self) -> np.ndarray | float:
        """Of each pixel."""
        return self.step if self.gains is None else self.step * self.gains.max() / self.gains


def _code_gains(stream: Stream, numbers: Numbers, ratio: float, priorities: np.ndarray) -> np.ndarray:
    used = np.flatnonzero(np.bincount(priorities.ravel())[1:]) + 1
    gains = np.full(PRIORITIES + 1, NEUTRAL)
    gains[used] = numbers.many(stream, len(used), np.rint(NEUTRAL * ratio ** (used / PRIORITIES)).clip(0, GAIN_LIMIT))
    if not NEUTRAL <= gains.min() <= gains.max() <= GAIN_LIMIT:
        raise ArchiveError("a region's gain is out of range")
    return gains[priorities]


def code_scale(stream: Stream, steps: Steps | None, priorities: np.ndarray | None, filled: np.ndarray) -> Scale:
    """`filled` is True for the pixels that lack a sample."""
    numbers = Numbers()
    mantissa, exponent = math.frexp(steps.background if steps else 1.0)
    exponent = numbers.one(stream, exponent)
    whole = 1024 + int(stream.raw(np.array([10]), np.array([int(mantissa * 2048) - 1024]))[0])
    if abs(exponent) > 900:
        raise ArchiveError("a tile's step is out of range")
    step, gains = math.ldexp(whole, exponent - 11), np.array(NEUTRAL)
    if priorities is not None and priorities.any():
        gains = _code_gains(stream, numbers, max(step / steps.region, 1) if steps else 1, priorities)
    if filled.any():
        gains = with_edges(gains, filled)
    top = int(gains.max())
    return Scale(step * NEUTRAL / top, gains if top > NEUTRAL else None, steps.thrift if steps else 1)


class LossyLayer:
    def __init__(self, lossy: Lossy, nodata: list[float | None], device: str, model: UserModel | None) -> None:
        self._lossy, self._nodata, self._middle = lossy, nodata, (lossy.low + lossy.high) / 2
        self.codec, self.model_hash = lossy.codec, lossy.model
        if lossy.codec not in ("wavelet", "neural"):
            raise ArchiveError(f"it needs the codec {lossy.codec!r}. Upgrade Terrafold")
        if (model.config.bands if model and model.config.neural else 0) != (lossy.codec == "neural") * len(nodata):
            raise ArchiveError("its model does not fit its codec and bands")
        if model and model.config.neural:
            require_torch("A trained codec")
            from ..networks.codecs import ready_codec

            self._network = ready_codec(model, device)
        else:
            self._engine = make_engine(model.context_model if model else lossy.model, device)

    def _neural_tile(self, stream: Stream, shape: tuple[int, int], scale: Scale) -> NeuralTile:
        from .neural import NeuralTile

        return NeuralTile(self._network, stream, shape, scale.gains, scale.step, self._middle)

    def _tile(
        self, streams: list[Stream], bands: int, shape: tuple[int, int], scale: Scale
    ) -> WaveletTile | NeuralTile:
        if self.codec == "neural":
            return self._neural_tile(streams[0], shape, scale)
        tile = WaveletTile(self._engine, streams, bands, shape, scale.gains, self._lossy.subbands)
        tile.thrift = scale.thrift
        return tile

    def code(
        self,
        streams: list[Stream],
        scale: Scale,
        shape: tuple[int, int],
        out: list[np.ndarray],
        source: tuple[np.ndarray, np.ndarray] | None,
    ) -> None:
        """Write `source` (samples, and which of them matter), or read. The planes `out` become the decoded ones."""
        for first in range(0, len(out), BANDS_TOGETHER):
            group = slice(first, first + BANDS_TOGETHER)
            tile = self._tile(streams, len(out[group]), shape, scale)
            if source is None:
                image = tile.decode(PARTS - len(streams))
            else:
                image = tile.encode(self._whole_numbers(source[0][group], source[1][group], scale.step))
            for plane, values, nodata in zip(out[group], self._as_bands(image), self._nodata[group]):
                values *= scale.step / UNIT
                values += self._middle
                np.clip(values, self._lossy.low, self._lossy.high, out=values)
                if plane.dtype.kind == "f":
                    plane[:] = values
                else:
                    np.rint(values, out=plane, casting="unsafe")
                avoid_nodata(plane, nodata, values)

    def subbands(self, streams: list[Stream], scale: Scale, shape: tuple[int, int], bands: list[int]) -> np.ndarray:
        """Read up to the last synthesis. Returns `stacked` subbands of `bands`, in sample units."""
        level, shapes = PARTS - len(streams), level_shapes(shape)
        tile = WaveletTile(self._engine, streams, len(self._nodata), shape, scale.gains, self._lossy.subbands)
        low, details = tile.subbands(level)
        gain = low_pass_gain(shapes, level + 1) * UNIT / scale.step
        result = stacked(self._as_bands(low)[bands], [self._as_bands(detail)[bands] for detail in details], gain)
        result[:, 0] += self._middle
        return result

    def is_black(self, low: np.ndarray, scale: Scale) -> np.ndarray:
        """Where a low-pass image was probably 0 in all bands. That is empty, tagged or not; but dark land is not."""
        lowest, highest = self._lossy.low, self._lossy.high
        reach = min(scale.step, (highest - lowest) / 100) if lowest <= 0 <= highest else -1
        return np.asarray((np.abs(low) <= reach).all(0))

    def latents(self, stream: Stream, scale: Scale, shape: tuple[int, int]) -> np.ndarray:
        return self._neural_tile(stream, shape, scale).latents()

    def _as_bands(self, image: np.ndarray) -> np.ndarray:
        return np.tensordot(self._lossy.subbands.axes, image, (0, 0)) if self._lossy.subbands else image

    def _whole_numbers(self, samples: np.ndarray, valid: np.ndarray, step: float) -> np.ndarray:
        image = np.subtract(samples, self._middle, dtype=np.float64)
        image *= UNIT / step
        for plane, where in zip(image, valid):
            fill(plane, where)
        if self._lossy.subbands:
            image = np.tensordot(np.linalg.pinv(self._lossy.subbands.axes), image, (0, 0))
        return np.rint(image, out=image)
