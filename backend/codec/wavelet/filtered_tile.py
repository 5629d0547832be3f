"""The wavelet codec with the post-filter after it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...entropy.ans import Stream
from ...transforms import lifting
from ...transforms.klt import Basis
from .post_filter import COMPONENTS, Evaluate, TileFilter
from .projection import projection_correction
from .seams import SeamlessTile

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
        return super()._level(stream, level, basis, low, details)

    def principal_basis(self, limit: int) -> Basis:
        """The axes of the finest level, then those that only the next coarser ones have: at most `limit`."""
        return Basis(self._reflections[:limit])


class FilteredTile(BasisKeepingTile):
    """Filters the half-size image before the last synthesis, and the whole image after it.

    Both belong to the last part. So coarser levels, and the subbands that search reads, need no network.
    """

    def __init__(self, evaluate: Evaluate, *arguments: Any, has_neighbours: bool = False) -> None:
        super().__init__(*arguments, has_neighbours=has_neighbours)
        self._evaluate = evaluate
        self._half_size: np.ndarray | None = None  # the encoder's, before coding

    def _filter(self, level: int) -> TileFilter:
        basis = self.principal_basis(COMPONENTS)
        gains = self._gains[level] if self._gains else None
        return TileFilter(self._evaluate, self._streams[-1], basis, self._shapes[level], gains, self._top)

    def _corrections(self, image: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return [*super()._corrections(image), (image, projection_correction(image, self._gains, self._top))]

    def _image(self, level: int, *arguments: Any) -> np.ndarray:
        if level or len(self._shapes) == 1:
            return super()._image(level, *arguments)
        low, details = self._walk(0, *arguments)
        self._filter(1).apply(low, self._half_size)
        self._half_size = None
        return lifting.synthesise(low, details, self._shapes[0])

    def encode(self, image: np.ndarray) -> np.ndarray:
        self._half_size = lifting.analyse(image)[0]
        decoded = super().encode(image)
        self._filter(0).apply(decoded, image)
        return decoded

    def decode(self, level: int) -> np.ndarray:
        decoded = super().decode(level)
        if level == 0:
            self._filter(0).apply(decoded)
        return decoded

    def subbands(self, level: int) -> tuple[np.ndarray, list[np.ndarray]]:
        subbands = super().subbands(level)
        for filtered in (1, 0) if level == 0 and len(self._shapes) > 1 else ():  # a stream is checked at its end
            self._filter(filtered).code_mixtures()
        return subbands
