"""Runs the real encoders on crops, and records what the context network saw and what it should have said."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...codec.parts import PARTS
from ...codec.predictive.tile import PredictiveTile
from ...codec.wavelet.tile import WaveletTile
from ...entropy import constants, network
from ...entropy.ans import Stream
from ...entropy.context import Grid
from ...entropy.engine import Engine, SteppedEngine
from ...entropy.model import ContextModel
from ...entropy.passes import Subband, positions
from ...transforms.lifting import analyse
from .tables import SymbolCounts

Encode = Callable[[Engine, list[Stream], np.ndarray, np.random.Generator], None]
# The columns of an example after its features and predictors.
TARGET = -3
WEIGHT = -2
LOSSLESS = -1


def encode_lossy(engine: Engine, streams: list[Stream], image: np.ndarray, rng: np.random.Generator) -> None:
    """Code a crop (bands, height, width) with the wavelet codec, at a random step relative to its detail."""
    detail = np.abs(analyse(image * 16)[1][0]).mean() / 16 + 0.2
    octaves = rng.uniform(-5.5, -1) if len(image) > 32 else rng.uniform(-3.2, 1.8)
    step = max(detail * 2 ** (octaves - 4 if rng.random() < 0.04 else octaves), 0.3)
    scaled = np.rint((image - image.mean()) * (constants.UNIT / step))
    WaveletTile(engine, streams, len(image), (image.shape[1], image.shape[2])).encode(scaled)


def encode_exact(engine: Engine, streams: list[Stream], image: np.ndarray, rng: np.random.Generator) -> None:
    """Code a crop of integers with the predictive codec: about half losslessly, and the rest within a random bound."""
    detail = np.abs(np.diff(image)).mean()
    bound = 0 if rng.random() < 0.5 else int(np.ceil(detail * 2 ** rng.uniform(-4.5, 1)))
    if rng.random() < 0.06:  # deep samples, as floats have
        gain = 2 ** rng.uniform(1, 8)
        image = np.rint((image + rng.random(image.shape)) * gain)
        bound = 0
    PredictiveTile(engine, streams, np.ones(image.shape, bool), [2 * bound + 1] * len(image)).encode(image)


class Recorder(SteppedEngine):
    """Tallies every symbol, and keeps about `share` of the positions of twelve networks from `first` on as examples."""

    def __init__(self, model: ContextModel, rng: np.random.Generator, share: float, first: int = 0) -> None:
        super().__init__(model)
        self.tally = SymbolCounts()
        self.examples: list[list[np.ndarray]] = [[] for _ in range(constants.PASSES)]
        self._rng = rng
        self._share = share
        self._first = first
        self._originals: dict[int, np.ndarray] = {}

    def record(self, encode: Encode, image: np.ndarray) -> float:
        """Encode one crop. Returns its bits per sample."""
        streams = [Stream() for _ in range(PARTS)]
        starts = [len(examples) for examples in self.examples]
        encode(self, streams, image, self._rng)
        rate = 8 * sum(len(stream.finish()) for stream in streams) / image.size
        # Codecs are compared by ratios of sizes, so a bit counts for more in a small file.
        importance = (2e5 / image.size) ** 0.5 / (rate + 0.25) ** 0.8
        for examples, start in zip(self.examples, starts):
            for block in examples[start:]:
                block[:, WEIGHT] *= importance
        return rate

    def predict(self, grid: Grid, band: Subband, index: int) -> None:
        """Predict pass `index` as the engine would, and keep some of its positions as examples."""
        weights = self.model.weights
        cells, places = positions(grid, band, index)
        target = band.values.ravel()[places]
        if index >= constants.PASSES:  # the filter is to find what coding lost
            target = self._originals[index - constants.PASSES] - target
        self._originals[index] = target
        if band.spacing:
            target = (target * constants.UNIT - band.base.ravel()[places]) / band.spacing
        network.predict(grid, weights, index)
        self._residuals = target - grid.means[cells]
        if self._share and 0 <= index - self._first < constants.PASSES:
            # Positions that are all but certain to be zero teach little: keep fewer, and weight them up.
            scale = grid.tables[cells] // (constants.SHAPES * constants.VARIANTS)
            chance = np.clip((scale - 8) / 24, 0.2, 1) if index < constants.PASSES else np.ones(len(cells))
            kept = self._rng.random(len(cells)) < chance * self._share
            sums = network.inputs(grid.stack, grid.stride, weights, index, len(grid.means))[cells[kept]]
            extra = [target[kept], 1 / chance[kept], np.full(len(sums), band.spacing == 1)]
            self.examples[index - self._first].append(np.column_stack([sums, *extra]).astype(np.float32))

    def coded(self, grid: Grid, tables: np.ndarray, symbols: np.ndarray) -> None:
        """Tally the symbols of the pass that was just predicted."""
        self.tally.add(tables, symbols, self._residuals)
