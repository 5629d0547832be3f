"""Finds bands that are the digits of one number, as those of Mapbox Terrain-RGB and Terrarium are.

Where a digit changes between neighbours, the digit below it wraps around if the number changes slowly, and is uniform
noise if it changes fast. Either way it often jumps by half its base, which a band of imagery hardly ever does.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..raster.block import special_samples
from ..raster.profile import Profile
from .classes import DEEP, SOME_CODES
from .sample import NEAR_ROWS, joined
from .survey import Survey

BASES = sorted({*(2**n for n in range(4, 17)), *(10**n for n in range(1, 5))})
MOST_DIGITS = 4
LEAST_JUMPS = 0.17  # of the pairs in which the higher digit changes; uniform noise has 0.25
LEAST_CARRIES = 3
ENOUGH_STEPS = 200  # of the higher digit; with fewer in the sample, whole tiles are read
CLOSE_TILES = 4
CLOSE_PAIRS = 1 << 14  # of a tile, with a step and without
NO_DIGIT = -1
LOWLAND_TOP_DIGITS = (1, 127, 128)  # near sea level, in Mapbox Terrain-RGB and in Terrarium


class Pairs(NamedTuple):
    """One band's values in pairs of neighbouring pixels, as int32. NO_DIGIT stands for what cannot be a digit."""

    first: np.ndarray
    second: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        """Where both values can be digits."""
        return (self.first != NO_DIGIT) & (self.second != NO_DIGIT)

    @property
    def steps(self) -> np.ndarray:
        """The differences; 0 in pairs that are not usable."""
        return (self.second - self.first) * self.usable

    @property
    def base(self) -> int:
        """The least usual base that has all of the values as digits."""
        highest = max(self.first.max(initial=0), self.second.max(initial=0))
        return next(base for base in BASES if base > highest)

    @property
    def jumps(self) -> np.ndarray:
        """Where the difference is at least half the base."""
        return np.abs(self.steps) >= self.base / 2

    def where(self, chosen: np.ndarray) -> Pairs:
        """The pairs that a mask or indices choose."""
        return Pairs(self.first[chosen], self.second[chosen])


@np.errstate(invalid="ignore")
def _as_digits(profile: Profile, planes: np.ndarray) -> np.ndarray:
    values = planes.view(np.uint8) if planes.dtype == np.int8 else planes
    digits = values.astype(np.int32)
    is_marker = special_samples(profile, planes) & (digits > 255)  # a byte that is tagged as nodata is a digit too
    is_digit = (digits == values) & (digits >= 0) & (digits < BASES[-1]) & ~is_marker
    return np.where(is_digit, digits, np.int32(NO_DIGIT))


def _carries(high: Pairs, low: Pairs, base: int) -> bool:
    """`low` wraps where `high` steps by one, and the number that they form is as smooth there as elsewhere."""
    high_steps = high.steps
    low_steps = low.steps.astype(np.float64)
    by_one = np.abs(high_steps) == 1
    number_steps = base + high_steps[by_one] * low_steps[by_one]
    carried = number_steps[number_steps <= base / 2]
    if len(carried) < max(LEAST_CARRIES, 0.5 * len(number_steps)):
        return False
    # A step carries in proportion to its size, so it is the size-biased mean that those with a carry should have.
    plain = np.abs(low_steps[high_steps == 0])
    usual = np.square(plain).sum() / max(plain.sum(), 1)
    return bool(np.median(carried) <= 3 * usual + base / 16)


def _is_smooth(band: Pairs) -> bool:
    """Neighbours are more alike than pixels that are far apart."""
    distant = np.roll(band.first, len(band.first) // 3 + len(band.first) // 50)
    return bool(np.abs(band.steps).mean() < 0.7 * np.abs(band.first - distant).mean())


def _is_noise_below(high: Pairs, low: Pairs) -> bool:
    """Where the smooth band `high` changes, `low` is spread over all digits, and does not jump along with it."""
    base = low.base
    changes = high.steps != 0
    changed = low.where(changes)
    if len(changed.first) < ENOUGH_STEPS:
        return False
    quarters = np.bincount(np.concatenate(changed) * 4 // base, minlength=4) / (2 * len(changed.first))
    along = np.sign(high.steps[changes]) * changed.steps
    rises = np.count_nonzero(along >= base / 2)
    falls = np.count_nonzero(along <= -base / 2)
    is_noise = quarters.min() > 0.1 and rises + falls >= LEAST_JUMPS * len(along)
    return bool(is_noise and rises - falls < 4 * np.sqrt(rises + falls) and _is_smooth(high))


def _off_the_ground(high: Pairs, low: Pairs) -> np.ndarray:
    """The pairs without the commonest number. The edge of a sea or a collar has steps that do not carry."""
    first, second = (upper.astype(np.int64) * BASES[-1] + lower for upper, lower in zip(high, low))
    numbers, counts = np.unique(first, return_counts=True)
    ground = numbers[counts.argmax()]
    return (first != ground) & (second != ground)


def _wraps_below(high: Pairs, low: Pairs) -> bool:
    if _carries(high, low, low.base):
        return True
    inland = _off_the_ground(high, low)
    return _carries(high.where(inland), low.where(inland), low.base)


def _candidates(bands: list[Pairs]) -> list[tuple[int, int]]:
    """The higher and lower bands in which jumps and steps meet often enough to be worth the full test."""
    changes = np.array([band.steps != 0 for band in bands], np.float32)
    jumps = np.array([band.jumps for band in bands], np.float32)
    together = changes @ jumps.T
    # Half of what a digit has leaves room for the steps at a coast.
    is_likely = together >= np.maximum(LEAST_JUMPS / 2 * changes.sum(1, keepdims=True), LEAST_CARRIES)
    return [(high, low) for high, low in np.argwhere(is_likely).tolist() if high != low]


def _spread(indices: np.ndarray, most: int) -> np.ndarray:
    return indices[:: len(indices) // most + 1]


def _close_pairs(survey: Survey, high: int) -> Iterator[list[Pairs]]:
    """For some tiles in which band `high` varies: the pairs of all bands where it steps, and some where it does not."""
    tiles = np.array([number for number, tile in survey.tiles.items() if tile.low[high] < tile.high[high]], np.intp)
    for _, block in survey.raster.read_tiles(survey.grid, _spread(tiles, CLOSE_TILES).tolist()):
        plane = block.planes[high]
        width = plane.shape[1]
        across = np.flatnonzero(np.diff(plane, axis=1, append=plane[:, -1:]))
        down = np.flatnonzero(np.diff(plane, axis=0))
        across = np.union1d(_spread(across, CLOSE_PAIRS), _spread(np.arange(plane.size - 1), CLOSE_PAIRS))
        across = across[across % width < width - 1]
        down = _spread(down, CLOSE_PAIRS)
        places = np.stack([np.concatenate([across, down]), np.concatenate([across + 1, down + width])])
        values = block.planes.reshape(len(block.planes), -1)[:, places]
        yield [Pairs(*band) for band in _as_digits(survey.profile, values)]


def _steps_too_rarely(survey: Survey, high: int, band: Pairs) -> bool:
    """Whether band `high` varies, but so seldom that the sample may have missed its carries."""
    is_flat = np.count_nonzero(band.steps) < max(ENOUGH_STEPS, len(band.first) / 20)
    has_few_steps = np.count_nonzero(np.abs(band.steps) == 1) < ENOUGH_STEPS
    return bool(survey.low[high] < survey.high[high] and is_flat and has_few_steps)


def _linked(bands: list[Pairs]) -> set[int]:
    """The bands that are the higher or the lower of two digits."""
    candidates = {}
    for high, low in _candidates(bands):
        usable = bands[high].usable & bands[low].usable
        candidates[high, low] = bands[high].where(usable), bands[low].where(usable)
    links = [link for link, pairs in candidates.items() if _wraps_below(*pairs)]
    # Noise would pass for the digit below any smooth band, so a band that carries into one is not tried with others.
    wrapping = {low for _, low in links}
    links += [link for link, pairs in candidates.items() if link[1] not in wrapping and _is_noise_below(*pairs)]
    return {band for link in links for band in link}


def _lowland_digits(survey: Survey) -> set[int]:
    """Three byte bands of which only one varies, and so shows no carry, if another is a known top digit."""
    colours = [index for index, band in enumerate(survey.profile.bands) if not band.is_alpha]
    constants = [survey.low[index] for index in colours if survey.low[index] == survey.high[index]]
    is_lowland = len(colours) == 3 and len(constants) == 2 and np.isin(constants, LOWLAND_TOP_DIGITS).any()
    return set(colours) if is_lowland and survey.profile.type == "uint8" else set()


def find_digits(survey: Survey) -> list[int]:
    """The bands that are digits of a number, in whatever order and base."""
    bands = survey.profile.bands
    if not 2 <= len(bands) <= DEEP:
        return []
    drawn = _as_digits(survey.profile, joined([tile.plain for tile in survey.tiles.values()]).planes)
    sampled = [Pairs(np.tile(band[0], 2), band[NEAR_ROWS].ravel()) for band in drawn]
    found = _linked(sampled) | _lowland_digits(survey)
    is_whole = [bool(band.usable.any()) and sample.is_whole for band, sample in zip(sampled, survey.samples)]
    for high, band in enumerate(sampled):
        if high not in found and is_whole[high] and _steps_too_rarely(survey, high, band):
            for close in _close_pairs(survey, high):
                found |= _linked(close)
    if found and len(bands) <= MOST_DIGITS:
        # A top digit that seldom or never changes shows no carry, and neither does noise below noise.
        for index, (band, sample) in enumerate(zip(sampled, survey.samples)):
            is_noise = np.count_nonzero(band.jumps) >= LEAST_JUMPS * np.count_nonzero(band.steps)
            if is_whole[index] and (len(sample.distinct) <= SOME_CODES or is_noise):
                found.add(index)
    return sorted(band for band in found if not bands[band].is_alpha)
