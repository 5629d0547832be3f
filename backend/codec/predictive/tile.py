"""The predictive codec: integers, losslessly or within a bound, predicted from coarse to fine.

Level n is every 2**n-th sample. Each level adds three subbands of samples to the one above. A sample is first
predicted by least squares from its known neighbours and from earlier bands; the context network refines that
prediction and gives the distribution of what is left.
"""

from __future__ import annotations

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.constants import UNIT
from ...entropy.context import begin_subband, new_grid, next_component
from ...entropy.engine import Engine, hint_for
from ...entropy.passes import Subband
from ...jit import kernel, signed, unsigned
from ...transforms.lifting import level_shapes, subband_shape
from ..parts import HINTED_SIZE, part_of
from .cells import UNKNOWN, claim, find_cells, share
from .least_squares import FINE_BITS, WEIGHT_LIMIT, Target, fit
from .regressors import CORNERS, EARLIER_BANDS, PAIRS, SAMPLE_LIMIT, SPATIAL, Pool, fill_slopes, neighbours, predict

FITTED_SIZE = 48  # smaller subbands are predicted by the plain mean


@kernel
def _misses(values: np.ndarray, base: np.ndarray, live: np.ndarray) -> tuple[int, int]:
    """The sum and the largest of the first prediction's errors. Arrays are flat."""
    total = 0
    largest = 0
    for i in range(len(values)):
        miss = abs(signed(values[i]) - ((signed(base[i]) + UNIT // 2) >> 6)) * live[i]
        total = total + miss
        largest = max(largest, miss)
    return total, largest


@kernel
def _settle(values: np.ndarray, base: np.ndarray, live: np.ndarray, is_coded: bool) -> None:
    """Clip the decoded `values`, and give the others their first prediction. Arrays are flat."""
    for i in range(len(values)):
        guess = np.floor(base[i] * (1 / UNIT) + 0.5)
        decoded = min(max(values[i], 0.0), SAMPLE_LIMIT)
        values[i] = decoded if live[i] & is_coded else guess


@kernel
def _store(
    values: np.ndarray, nearest: np.ndarray, image: np.ndarray, down: int, right: int, detail: np.ndarray
) -> None:
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            detail[y, x] = 4 * np.int32(values[y, x]) - nearest[y, x]
        for x in range(values.shape[1]):
            image[2 * y + down, unsigned(2 * x + right)] = values[y, x]


class PredictiveTile:
    """One tile. `live` is bool (bands, height, width), False where a sample is not to be coded.

    A band with bound E has spacing 2E + 1. Images hold integers, and decoded ones are int32.
    """

    def __init__(
        self,
        engine: Engine,
        streams: list[Stream],
        live: np.ndarray,
        spacings: list[int],
        parallax: bool = False,
        copies: list[np.ndarray] | None = None,
        in_haste: bool = False,
    ) -> None:
        """`copies` are as in `exact.copies`. An encoder that is `in_haste` fits its weights to fewer samples."""
        self._in_haste = in_haste
        self._is_whole = [bool(band.all()) for band in live]
        self._parallax = parallax
        self._cells = [find_cells(band) for band in copies or ()]
        self._known = np.full((len(self._cells), live[0].size), UNKNOWN, np.int32)  # the value of each cell
        self._engine = engine
        self._streams = streams
        self._live = live
        self._spacings = spacings
        self._shapes = level_shapes((live.shape[1], live.shape[2]))
        self._shifts = AdaptiveIntCoder()
        self._hints = AdaptiveIntCoder()
        self._hint = 0
        self._weights = [AdaptiveIntCoder() for _ in range(4)]

    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image`, and return what a decoder will make of it."""
        return self._walk(0, image)

    def decode(self, level: int) -> np.ndarray:
        """Read every 2**level-th sample."""
        return self._walk(min(level, len(self._shapes) - 1), None)

    def _walk(self, stop: int, source: np.ndarray | None) -> np.ndarray:
        first = None if source is None else np.diff(source[:, 0, 0], prepend=0)
        image = AdaptiveIntCoder().many(self._streams[0], len(self._live), first).cumsum()
        image = image.clip(0, SAMPLE_LIMIT).astype(np.int32).reshape(-1, 1, 1)
        if self._cells:
            self._known[:, 0] = image.ravel()
        for level in range(len(self._shapes) - 2, stop - 1, -1):
            height, width = self._shapes[level]
            # Places that are not yet known start as a copy of the coarser sample, for images one sample thick.
            coarse = image
            image = np.empty((len(image), height, width), np.int32)
            for down, right in ((0, 0), *CORNERS):
                rows, columns = subband_shape((height, width), (down, right))
                image[:, down::2, right::2] = coarse[:, :rows, :columns]
            self._level(level, image, None if source is None else source[:, :: 1 << level, :: 1 << level])
        return image

    def _level(self, level: int, image: np.ndarray, source: np.ndarray | None) -> None:
        stream = self._streams[part_of(level)]
        coarse = self._shapes[level + 1]
        model = self._engine.model
        stream.reserve(3 * image.size // 2)  # about enough, so that the words are seldom copied as they grow
        grid = new_grid(coarse, level, model.weights.guided, model.weights.regressed)
        pools = [Pool(subband_shape(self._shapes[level], corner), len(image), self._parallax) for corner in CORNERS]
        for band, spacing in enumerate(self._spacings):
            earlier = np.pad(image[band - 1], 2, "reflect") if band and self._parallax else None
            for orientation, ((down, right), pool) in enumerate(zip(CORNERS, pools)):
                shape = pool.planes.shape[1:]
                own = pool.planes[pool.spatial(band)]
                if 0 in shape:
                    continue
                samples = np.s_[down << level :: 2 << level, right << level :: 2 << level]
                live = np.ones(shape, bool) if self._is_whole[band] else self._live[band][samples].copy()
                if self._cells:
                    cells = self._cells[band][samples].copy()
                    claim(cells, self._known[band], live)
                values = np.zeros(shape) if source is None else source[band, down::2, right::2].astype(np.float64, "C")
                nearest, slopes = neighbours(image[band], PAIRS[orientation], down, right, own)
                if earlier is not None:
                    fill_slopes(earlier, down, right, pool.planes[pool.slopes(band - 1)])
                weights = np.zeros(len(pool.planes))
                count = int(np.count_nonzero(live))
                if count >= FITTED_SIZE:
                    order = pool.order(band)
                    target = Target(values.ravel(), nearest.ravel(), live.ravel())
                    weights[order] = self._code_weights(stream, pool, order, target=target, band=band)
                base, guides = predict(nearest, slopes, own[0], pool.planes, weights, spacing, model.weights.guided)
                flat = (values.ravel(), base.ravel(), live.ravel())
                hint = 0
                if coarse[0] * coarse[1] >= HINTED_SIZE:
                    misses = _misses(*flat) if stream.writing else (0, 0)
                    hint = self._code_hint(stream, misses, count, spacing)
                if hint >= 0:
                    begin_subband(grid, guides, hint)
                    stream.reserve(3 * values.size)
                    subband = Subband(values, base, live, spacing=spacing, rate_weight=0.0)
                    self._engine.code(stream, grid, subband, first=4 * orientation, component=band)
                _settle(*flat, hint >= 0)
                if self._cells:
                    share(cells, self._known[band], live, values)
                _store(values, nearest, image[band], down, right, pool.planes[pool.detail(band)])
            if band + 1 < len(image):
                next_component(grid, band + 1, False, model.weights.regressed)

    def _code_weights(self, stream: Stream, pool: Pool, order: np.ndarray, target: Target, band: int) -> np.ndarray:
        count = len(order)
        shift = 0
        weights = np.zeros(count, np.int64)
        if stream.writing:
            planes = pool.planes.reshape(len(pool.planes), -1)
            shift, weights = fit(planes, order, target, noise=float(self._spacings[band]), in_haste=self._in_haste)
        shift = self._shifts.one(stream, 14 - shift if weights.any() else 0)
        if shift == 0:
            return weights
        if not 0 < shift <= 14:
            raise ArchiveError("a predictor's precision is out of range")
        shifts = np.full(count, 14 - shift)
        shifts[0] = max(14 - shift - FINE_BITS, 0)
        multiples = weights >> shifts
        earlier = max(min(band, EARLIER_BANDS), 1)
        edges = (0, 1, earlier, min(earlier + SPATIAL, count), count)
        for numbers, start, end in zip(self._weights, edges, edges[1:]):
            multiples[start:end] = numbers.many(stream, end - start, multiples[start:end])
        weights = multiples << shifts
        if np.abs(weights).max() > WEIGHT_LIMIT:
            raise ArchiveError("a predictor's weight is out of range")
        return weights

    def _code_hint(self, stream: Stream, misses: tuple[int, int], count: int, spacing: int) -> int:
        """The subband's hint, or −1 if the first prediction is already within the bound."""
        hint = hint_for(misses[0] / count * UNIT / spacing) if misses[1] > spacing // 2 else 0
        self._hint += self._hints.one(stream, hint - self._hint)
        if not 0 <= self._hint <= 40:
            raise ArchiveError("a subband's hint is out of range")
        return self._hint or -1
