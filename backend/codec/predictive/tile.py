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
from ...entropy.context import begin_subband, limit, new_grid, new_guides, next_component
from ...entropy.engine import Engine, hint_for
from ...entropy.layout import GUIDES, UNIT
from ...entropy.passes import Subband
from ...jit import kernel, signed
from ...transforms.lifting import level_shapes, subband_shape
from ..parts import HINTED_SIZE, part_of
from .cells import UNKNOWN, claim, find_cells, share
from .least_squares import FINE_BITS, ONE, WEIGHT_LIMIT, fit

SAMPLE_LIMIT = 1 << 26  # samples lie in [0, SAMPLE_LIMIT), which keeps every sum exact in float64
CORNERS = ((1, 1), (0, 1), (1, 0))
# For each subband, the offsets of neighbours that are known on both sides. The first two are the nearest.
PAIRS = np.array(
    [
        [(1, 1), (1, -1), (1, 3), (1, -3), (3, 1), (3, -1), (3, 3), (3, -3), (1, 5), (5, 1)],
        [(0, 1), (1, 0), (1, 2), (1, -2), (2, 1), (2, -1), (0, 3), (3, 0), (2, 3), (2, -3)],
        [(1, 0), (0, 1), (2, 1), (2, -1), (1, 2), (1, -2), (3, 0), (0, 3), (1, 1), (1, -1)],
    ]
)
REACH = 5
SPATIAL = PAIRS.shape[1] - 1
EARLIER_BANDS = 32  # whose sample at the same place is a regressor
EARLIER_NEIGHBOURHOODS = 2  # whose neighbours are too
# Sensors see a cloud in each band at a slightly different place. The slopes of earlier bands make up for that.
SLOPES = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (1, -2), (2, 1), (2, -1))
FITTED_SIZE = 48  # smaller subbands are predicted by the plain mean


@kernel
def _neighbours(
    image: np.ndarray, pairs: np.ndarray, down: int, right: int, regressors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fills a subband's spatial `regressors`. Returns the sum of the four nearest samples, and two slopes."""
    shape = regressors.shape[1:]
    height, width = image.shape
    columns = np.empty(width + 2 * REACH + 1, np.uint32)
    for x in range(len(columns)):
        columns[x] = _mirror(x - REACH, width)
    # The mirrored image, split by the parity of the column so that a subband's samples are adjacent.
    split = np.empty((2, height + 2 * REACH, len(columns) // 2))
    for y in range(split.shape[1]):
        row = image[_mirror(y - REACH, height)]
        for x in range(split.shape[2]):
            split[0, y, x], split[1, y, x] = row[columns[2 * x]], row[columns[2 * x + 1]]
    nearest, slopes = np.zeros(shape), np.empty((2, *shape))
    for y in range(shape[0]):
        for turn in range(len(pairs) + 1):  # the second pair comes twice: for the sum, then as a regressor
            p = turn - (turn > 1)
            ahead, behind = REACH + right + pairs[p, 1], REACH + right - pairs[p, 1]
            one = split[ahead & 1, REACH + 2 * y + down + pairs[p, 0], ahead >> 1 :]
            other = split[behind & 1, REACH + 2 * y + down - pairs[p, 0], behind >> 1 :]
            if turn < 2:
                for x in range(shape[1]):
                    nearest[y, x] += one[x] + other[x]
                    slopes[p, y, x] = one[x] - other[x]
            else:
                for x in range(shape[1]):
                    regressors[p - 1, y, x] = 2 * (one[x] + other[x]) - nearest[y, x]
    return nearest, slopes


@kernel
def _mirror(index: int, size: int) -> int:
    period = max(2 * size - 2, 1)
    index %= period
    return min(index, period - index)


@kernel
def _predict(
    nearest: np.ndarray, slopes: np.ndarray, tilt: np.ndarray, pool: np.ndarray, weights: np.ndarray, spacing: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first prediction in 1/UNIT of a sample, and the guides in 1/UNIT of `spacing`."""
    height, width = nearest.shape
    base, guides = np.empty((height, width)), new_guides(height, width)
    for y in range(height):
        row = base[y]
        for x in range(width):
            row[x] = nearest[y, x] * ONE
        for r in range(len(weights)):
            weight = weights[r]
            if weight:
                for x in range(width):
                    row[x] += weight * pool[r, y, x]
        for x in range(width):
            row[x] = min(max(np.floor(row[x] * (UNIT / 4 / ONE) + 0.5), 0.0), SAMPLE_LIMIT * UNIT)
        for guide in range(GUIDES):
            for x in range(width):
                lift = nearest[y, x] * (UNIT / 4) - row[x]
                if guide < 2:
                    value = lift + tilt[y, x] * (UNIT / 4) * (2 * guide - 1)
                elif guide < 4:
                    value = slopes[guide - 2, y, x] * (UNIT / 2)
                else:
                    value = lift if guide == 4 else nearest[y, x]
                guides[guide, y, x] = limit(signed(np.floor(value / spacing)))
    return base, guides


def _slopes(padded: np.ndarray, down: int, right: int, out: np.ndarray) -> None:
    """Differences across each sample of a subband. `padded` is an image that is mirrored by 2 on each side."""
    height, width = out.shape[1:]
    for plane, (dy, dx) in zip(out, SLOPES):
        ahead, behind = (padded[2 + down + way * dy :: 2, 2 + right + way * dx :: 2] for way in (1, -1))
        np.subtract(ahead[:height, :width], behind[:height, :width], out=plane)


class _Pool:
    """The regressors of one subband, for the current band and those before it, in a ring."""

    def __init__(self, shape: tuple[int, int], bands: int, parallax: bool) -> None:
        self._details = min(bands, EARLIER_BANDS)
        self._first_slope = self._details + SPATIAL * min(bands, EARLIER_NEIGHBOURHOODS + 1)
        self._slope_bands = EARLIER_NEIGHBOURHOODS if parallax else 0
        self.planes = np.empty((self._first_slope + len(SLOPES) * self._slope_bands, *shape))

    def slopes(self, band: int) -> slice:
        start = self._first_slope + len(SLOPES) * (band % EARLIER_NEIGHBOURHOODS)
        return slice(start, start + len(SLOPES))

    def detail(self, band: int) -> int:
        """The plane for how far the band's samples lie from the mean of their neighbours."""
        return band % self._details

    def spatial(self, band: int) -> slice:
        start = self._details + SPATIAL * (band % (EARLIER_NEIGHBOURHOODS + 1))
        return slice(start, start + SPATIAL)

    def order(self, band: int) -> np.ndarray:
        """The planes that predict `band`, in the order of their weights."""
        planes = [self.detail(band - back) for back in range(1, min(band, EARLIER_BANDS) + 1)]
        for back in range(min(band, EARLIER_NEIGHBOURHOODS) + 1):
            planes += range(len(self.planes))[self.spatial(band - back)]
        for back in range(1, min(band, self._slope_bands) + 1):
            planes += range(len(self.planes))[self.slopes(band - back)]
        return np.array(planes)


class PredictiveTile:
    """One tile. `live` is bool (bands, height, width), False where a sample is not to be coded.

    A band with bound E has spacing 2E + 1. Images are float64 arrays of integers.
    """

    def __init__(
        self,
        engine: Engine,
        streams: list[Stream],
        live: np.ndarray,
        spacings: list[int],
        parallax: bool = False,
        copies: list[np.ndarray] | None = None,
    ) -> None:
        self._parallax, self._cells = parallax, [find_cells(band) for band in copies or ()]
        self._known = np.full((len(self._cells), live[0].size), UNKNOWN, np.int32)  # the value of each cell
        self._engine, self._streams, self._live, self._spacings = engine, streams, live, spacings
        self._shapes = level_shapes((live.shape[1], live.shape[2]))
        self._shifts, self._hints, self._hint = AdaptiveIntCoder(), AdaptiveIntCoder(), 0
        self._weights = [AdaptiveIntCoder() for _ in range(4)]

    def encode(self, image: np.ndarray) -> np.ndarray:
        """Write `image`, and return what a decoder will make of it."""
        return self._walk(0, image)

    def decode(self, level: int) -> np.ndarray:
        return self._walk(min(level, len(self._shapes) - 1), None)

    def _walk(self, stop: int, source: np.ndarray | None) -> np.ndarray:
        first = None if source is None else np.diff(source[:, 0, 0], prepend=0)
        image = AdaptiveIntCoder().many(self._streams[0], len(self._live), first).cumsum()
        image = image.clip(0, SAMPLE_LIMIT).astype(np.float64).reshape(-1, 1, 1)
        if self._cells:
            self._known[:, 0] = image.ravel()
        for level in range(len(self._shapes) - 2, stop - 1, -1):
            height, width = self._shapes[level]
            # Places that are not yet known start as a copy of the coarser sample, for images one sample thick.
            coarse, image = image, np.empty((len(image), height, width))
            for down, right in ((0, 0), *CORNERS):
                rows, columns = subband_shape((height, width), (down, right))
                image[:, down::2, right::2] = coarse[:, :rows, :columns]
            self._level(level, image, None if source is None else source[:, :: 1 << level, :: 1 << level])
        return image

    def _level(self, level: int, image: np.ndarray, source: np.ndarray | None) -> None:
        stream, coarse = self._streams[part_of(level)], self._shapes[level + 1]
        grid, model = new_grid(coarse, level), self._engine.model
        pools = [_Pool(subband_shape(self._shapes[level], corner), len(image), self._parallax) for corner in CORNERS]
        for band, spacing in enumerate(self._spacings):
            earlier = np.pad(image[band - 1], 2, "reflect") if band and self._parallax else None
            for orientation, ((down, right), pool) in enumerate(zip(CORNERS, pools)):
                shape, own = pool.planes.shape[1:], pool.planes[pool.spatial(band)]
                if 0 in shape:
                    continue
                samples = np.s_[down << level :: 2 << level, right << level :: 2 << level]
                live = self._live[band][samples].copy()
                if self._cells:
                    claim(cells := self._cells[band][samples].copy(), self._known[band], live)
                values = np.zeros(shape) if source is None else source[band, down::2, right::2].copy()
                nearest, slopes = _neighbours(image[band], PAIRS[orientation], down, right, own)
                if earlier is not None:
                    _slopes(earlier, down, right, pool.planes[pool.slopes(band - 1)])
                weights = np.zeros(len(pool.planes))
                if np.count_nonzero(live) >= FITTED_SIZE:
                    weights[pool.order(band)] = self._code_weights(stream, pool, 4 * values - nearest, live, band)
                base, guides = _predict(nearest, slopes, own[0], pool.planes, weights, spacing)
                guess = np.floor(base / UNIT + 0.5)
                hint = 0
                if coarse[0] * coarse[1] >= HINTED_SIZE:
                    hint = self._code_hint(stream, values, guess, live, spacing)
                if hint >= 0:
                    begin_subband(grid, guides, hint)
                    stream.reserve(3 * values.size)
                    place = grid, Subband(values, base, live, spacing, 0.0), 4 * orientation, band
                    self._engine.code(stream.tape, stream.registers, model.weights, model.tables, *place)
                    np.copyto(guess, values.clip(0, SAMPLE_LIMIT), where=live)
                if self._cells:
                    share(cells, self._known[band], live, guess)
                image[band, down::2, right::2] = guess
                pool.planes[pool.detail(band)] = 4 * guess - nearest
            if band + 1 < len(image):
                next_component(grid, band + 1, False, model.weights.regressed)

    def _code_weights(self, stream: Stream, pool: _Pool, target: np.ndarray, live: np.ndarray, band: int) -> np.ndarray:
        order = pool.order(band)
        count = len(order)
        shift, weights = 0, np.zeros(count, np.int64)
        if stream.writing:
            planes = pool.planes.reshape(-1, live.size)
            shift, weights = fit(planes, order, target.ravel(), live.ravel(), float(self._spacings[band]))
        shift = self._shifts.one(stream, 14 - shift if weights.any() else 0)
        if shift == 0:
            return weights
        if not 0 < shift <= 14:
            raise ArchiveError("a predictor's precision is out of range")
        shifts = np.full(count, 14 - shift)
        shifts[0] = max(14 - shift - FINE_BITS, 0)
        multiples, earlier = weights >> shifts, max(min(band, EARLIER_BANDS), 1)
        edges = (0, 1, earlier, min(earlier + SPATIAL, count), count)
        for numbers, start, end in zip(self._weights, edges, edges[1:]):
            multiples[start:end] = numbers.many(stream, end - start, multiples[start:end])
        weights = multiples << shifts
        if np.abs(weights).max() > WEIGHT_LIMIT:
            raise ArchiveError("a predictor's weight is out of range")
        return weights

    def _code_hint(self, stream: Stream, values: np.ndarray, guess: np.ndarray, live: np.ndarray, spacing: int) -> int:
        """The subband's hint, or −1 if the first prediction is already within the bound."""
        hint = 0
        if stream.writing:
            errors = np.abs(values - guess)[live]
            hint = hint_for(errors.mean() * UNIT / spacing) if errors.max(initial=0) > spacing // 2 else 0
        self._hint += self._hints.one(stream, hint - self._hint)
        if not 0 <= self._hint <= 40:
            raise ArchiveError("a subband's hint is out of range")
        return self._hint or -1
