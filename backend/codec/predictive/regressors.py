"""What a sample is first predicted from: its known neighbours, and earlier bands. Regressors are int32."""

from __future__ import annotations

import numpy as np

from ...entropy.constants import GUIDES, UNIT
from ...entropy.context import limit, new_guides
from ...jit import borrowed, kernel, signed
from .least_squares import ONE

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


@kernel
def neighbours(
    image: np.ndarray, pairs: np.ndarray, down: int, right: int, regressors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fills a subband's spatial `regressors`. Returns the sum of the four nearest samples, and two slopes."""
    image, regressors = borrowed((image, regressors))
    shape = regressors.shape[1:]
    height, width = image.shape
    columns = np.empty(width + 2 * REACH + 1, np.uint32)
    for x in range(len(columns)):
        columns[x] = _mirror(x - REACH, width)
    # The mirrored image, split by the parity of the column so that a subband's samples are adjacent.
    split = np.empty((2, height + 2 * REACH, len(columns) // 2), np.int32)
    for y in range(split.shape[1]):
        row = image[_mirror(y - REACH, height)]
        for x in range(len(columns) - (len(columns) & 1)):
            split[x & 1, y, x >> 1] = row[columns[x]]
    nearest = np.zeros(shape, np.int32)
    slopes = np.empty((2, *shape), np.int32)
    for y in range(shape[0]):
        for turn in range(len(pairs) + 1):  # the second pair comes twice: for the sum, then as a regressor
            p = turn - (turn > 1)
            ahead = REACH + right + pairs[p, 1]
            behind = REACH + right - pairs[p, 1]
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
def predict(
    nearest: np.ndarray,
    slopes: np.ndarray,
    tilt: np.ndarray,
    pool: np.ndarray,
    weights: np.ndarray,
    spacing: int,
    guided: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The first prediction in 1/UNIT of a sample, and if `guided` the guides in 1/UNIT of `spacing`."""
    height, width = nearest.shape
    base = np.empty((height, width))
    guides = new_guides(height * guided, width)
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
        for guide in range(GUIDES * guided):
            for x in range(width):
                lift = nearest[y, x] * (UNIT / 4) - row[x]
                if guide < 2:
                    value = lift + tilt[y, x] * (UNIT / 4) * (2 * guide - 1)
                elif guide < 4:
                    value = slopes[guide - 2, y, x] * (UNIT / 2)
                else:
                    value = lift if guide == 4 else nearest[y, x]
                guides[guide, y, x] = limit(signed(value if spacing == 1 else np.floor(value / spacing)))
    return base, guides


def fill_slopes(padded: np.ndarray, down: int, right: int, out: np.ndarray) -> None:
    """Differences across each sample of a subband. `padded` is an image that is mirrored by 2 on each side."""
    height, width = out.shape[1:]
    for plane, (dy, dx) in zip(out, SLOPES):
        ahead, behind = (padded[2 + down + way * dy :: 2, 2 + right + way * dx :: 2] for way in (1, -1))
        np.subtract(ahead[:height, :width], behind[:height, :width], out=plane, casting="unsafe")


class Pool:
    """The regressors of one subband, for the current band and those before it, in a ring."""

    def __init__(self, shape: tuple[int, int], bands: int, parallax: bool) -> None:
        self._details = min(bands, EARLIER_BANDS)
        self._first_slope = self._details + SPATIAL * min(bands, EARLIER_NEIGHBOURHOODS + 1)
        self._slope_bands = EARLIER_NEIGHBOURHOODS if parallax else 0
        self.planes = np.empty((self._first_slope + len(SLOPES) * self._slope_bands, *shape), np.int32)

    def slopes(self, band: int) -> slice:
        """The planes for the band's SLOPES. They exist only with parallax."""
        start = self._first_slope + len(SLOPES) * (band % EARLIER_NEIGHBOURHOODS)
        return slice(start, start + len(SLOPES))

    def detail(self, band: int) -> int:
        """The plane for how far the band's samples lie from the mean of their neighbours."""
        return band % self._details

    def spatial(self, band: int) -> slice:
        """The planes for the sums of the band's PAIRS of neighbours."""
        start = self._details + SPATIAL * (band % (EARLIER_NEIGHBOURHOODS + 1))
        return slice(start, start + SPATIAL)

    def order(self, band: int) -> np.ndarray:
        """The planes that predict `band`, in the order of their weights."""
        numbers = range(len(self.planes))
        planes = [self.detail(band - back) for back in range(1, min(band, EARLIER_BANDS) + 1)]
        for back in range(min(band, EARLIER_NEIGHBOURHOODS) + 1):
            planes += numbers[self.spatial(band - back)]
        for back in range(1, min(band, self._slope_bands) + 1):
            planes += numbers[self.slopes(band - back)]
        return np.array(planes)
