"""The wavelet codec with the post-filter after it."""

from __future__ import annotations

import numpy as np

from ...entropy.ans import Stream
from ...entropy.engine import Engine
from ...models.subband_steps import SubbandSteps
from ...transforms import lifting
from ...transforms.klt import Basis
from .post_filter import COMPONENTS, Evaluate, TileFilter
from .projection import projection_correction
from .seams import SeamlessTile
from .tile import USUAL_TUNING, Pyramid, Tuning

BASIS_LEVELS = 3


class BasisKeepingTile(SeamlessTile):
    """Remembers the spectral axes that its finest levels were coded along."""

    _reflections = np.zeros((0, 0), np.int64)

    def _level(
        self, stream: Stream, level: int, basis: Basis, low: np.ndarray, details: list[np.ndarray] | None
    ) -> list[np.ndarray]:
        rows = basis.reflections
        earlier = self._reflections
        is_extended = level < BASIS_LEVELS and len(earlier) > len(rows)
        self._reflections = np.concatenate([rows, earlier[len(rows) :]]) if is_extended else rows
        return super()._level(stream, level, basis, low=low, details=details)

    def principal_basis(self, limit: int) -> Basis:
        """The axes of the finest level, then those that only the next coarser ones have: at most `limit`."""
        return Basis(self._reflections[:limit])


class FilteredTile(BasisKeepingTile):
    """Filters the half-size image before the last synthesis, and the whole image after it.

    Both belong to the last part. So coarser levels, and the subbands that search reads, need no network.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        engine: Engine,
        streams: list[Stream],
        bands: int,
        shape: tuple[int, int],
        gains: np.ndarray | None = None,
        subbands: SubbandSteps | None = None,
        tuning: Tuning = USUAL_TUNING,
    ) -> None:
        """`evaluate` runs the filter's network. The rest is as for `WaveletTile`."""
        super().__init__(engine, streams, bands, shape, gains=gains, subbands=subbands, tuning=tuning)
        self._evaluate = evaluate
        self._half_size: np.ndarray | None = None  # the encoder's, before coding

    def _filter(self, level: int) -> TileFilter:
        basis = self.principal_basis(COMPONENTS)
        gains = self._gains[level] if self._gains else None
        return TileFilter(
            self._evaluate, self._streams[-1], basis, shape=self._shapes[level], gains=gains, top=self._top
        )

    def _corrections(self, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return [*super()._corrections(image), (image, projection_correction(image, self._gains, self._top))]

    def _image(self, level: int, means: np.ndarray, pyramid: Pyramid, bases: dict[int, Basis]) -> np.ndarray:
        if level or len(self._shapes) == 1:
            return super()._image(level, means, pyramid, bases)
        low, details = self._walk(0, means, pyramid, bases)
        self._filter(1).apply(low, self._half_size)
        self._half_size = None
        return lifting.synthesise(low, details, self._shapes[0])

    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image`, and the mixtures that bring its decoding closest to it. Returns it as filtered."""
        self._half_size = lifting.analyse(image)[0]
        decoded = super().encode(image)
        self._filter(0).apply(decoded, image)
        return decoded

    def decode(self, level: int) -> np.ndarray:
        """The image at 1 / 2**level of its size. Only level 0 is filtered."""
        decoded = super().decode(level)
        if level == 0:
            self._filter(0).apply(decoded)
        return decoded

    def subbands(self, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """They are not filtered. The mixtures are read all the same, since a stream is checked at its end."""
        subbands = super().subbands(level)
        if level == 0 and len(self._shapes) > 1:
            self._filter(1).code_mixtures()
            self._filter(0).code_mixtures()
        return subbands
