"""Meets a size or a PSNR with the exact coder, where that does better than the lossy codec.

It does on rasters that were reprojected by nearest neighbour, since only it can copy irregular repeats. At the finest
steps it can too: there it finds the lattice and the rules that a raster's values follow.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..archive.header import Header
from ..codec.layout import RegionLayout
from .draft import Draft
from .sample import FAR_ROWS, NEAR_ROWS, BandSample
from .survey import Survey

LEAST_COPIES = 0.15  # the share of a band's pixels that repeat a neighbour, beyond chance
HIGH_PSNR = 80
LEAST_GAIN = 0.05  # of the bytes, at the same error; lossy archives are quicker to decode and to search
TRIAL_TILES = 4
ROUNDS = 7  # of the search for a bound
ATTEMPTS = 3  # passes over the whole raster


def _copied_share(sample: BandSample) -> float:
    """Flat areas do not count. By chance, an integer equals its neighbour about as often as it is one above it.

    Twice that is taken off, since smooth rasters of few values equal their neighbours more often still.
    """
    own = sample.values[0]
    near = sample.values[NEAR_ROWS]
    busy = (sample.values[FAR_ROWS] != own).all(0) & sample.valid.all(0)
    copies, chance = ((near == own + gap).any(0) & busy for gap in (0, 1))
    return (int(copies.sum()) - 2 * int(chance.sum())) / max(int(busy.sum()), 1)


def is_promising(lossy: Draft, survey: Survey) -> bool:
    """Whether a search is worth its trials. The survey's sample does not show repeats on a true grid."""
    copied = np.median([_copied_share(survey.samples[band]) for band in lossy.plan.lossy_planes])
    return bool(copied > LEAST_COPIES or lossy.psnr() > HIGH_PSNR)


class BoundSearch:
    """Tries error bounds on a few tiles, against the finished draft `lossy`. `base_header` plans a lossless one."""

    def __init__(self, lossy: Draft, base_header: Header) -> None:
        self._lossy = lossy
        self._bands = lossy.plan.lossy_planes
        self._is_whole = "int" in base_header.profile.type
        self._base_header = replace(base_header, region=RegionLayout() if lossy.plan.region else None)
        sizes = lossy.sizes().cumsum()
        self._tiles = np.unique(sizes.searchsorted((np.arange(TRIAL_TILES) + 0.5) / TRIAL_TILES * sizes[-1]))
        self._trials: dict[float, Draft] = {}

    def _rounded(self, bound: float) -> float:
        return float(math.floor(bound) if self._is_whole else f"{bound:.3g}")

    def _like_lossy(self) -> float:
        """The bound that leaves the same squared error. One bound cannot follow a region, or steps that differ."""
        if self._lossy.plan.region or self._lossy.groups:
            return 0.0
        errors = self._lossy.errors()
        mean_square = errors.squares[self._bands].sum() / max(errors.count[self._bands].sum(), 1)
        return self._rounded(math.sqrt(3 * mean_square + 0.25) - 0.5 if self._is_whole else math.sqrt(3 * mean_square))

    def _trial(self, bound: float) -> Draft:
        if bound not in self._trials:
            bounds: list[float | None] = [bound if own is None else 0.0 for own in self._lossy.plan.plane_bounds]
            empty = replace(self._lossy, plan=replace(self._base_header, bounds=bounds), tiles={})
            self._trials[bound] = empty.encode(self._tiles, None, 0.05)
        return self._trials[bound]

    def _likely_size(self, bound: float) -> float:
        return float(self._lossy.size * self._trial(bound).sizes().sum() / self._lossy.sizes()[self._tiles].sum())

    def _whole(self, bound: float) -> Draft:
        trial = self._trial(bound)
        return trial.encode((tile for tile in range(len(trial.plan.grid)) if tile not in trial.tiles), None, 0.6)

    def _may_gain(self, bound: float, size: float) -> bool:
        """Whether `bound` is likely to take LEAST_GAIN less than `size` bytes. Lossless only has to fit."""
        gain = LEAST_GAIN if bound else 0
        return self._likely_size(bound) <= (1 - gain) * size

    def _least_bound(self, size: float, high: float) -> float:
        """That is likely to fit into `size` bytes, which `high` does."""
        if self._likely_size(0.0) <= size:
            return 0.0
        low = high / 256
        for _ in range(ROUNDS):
            middle = math.sqrt(low * high)
            if self._likely_size(self._rounded(middle)) <= size:
                high = middle
            else:
                low = middle
        return self._rounded(high)

    def within_size(self, budget: float) -> Draft | None:
        """A draft of at most `budget` bytes with less error than the lossy one, if there is one."""
        high = self._like_lossy()
        size = budget
        if not self._may_gain(high, budget):
            return None
        for _ in range(ATTEMPTS):
            bound = self._least_bound(size, high)
            draft = self._whole(bound)
            if draft.size <= budget:
                return draft if draft.psnr() > self._lossy.psnr() else None
            if bound == high:
                break
            size = 0.99 * self._likely_size(bound) * budget / draft.size
        return None

    def within_psnr(self, decibels: float) -> Draft | None:
        """A draft of at least `decibels` that is smaller than the lossy one, if there is one."""
        bound = self._like_lossy()
        passing = [self._lossy]
        if not self._may_gain(bound, self._lossy.size):
            return None
        for _ in range(ATTEMPTS):
            draft = self._whole(bound)
            if (excess := draft.psnr() - decibels) >= 0:
                passing.append(draft)
            tried = bound
            bound = self._rounded(bound * 10 ** ((min(excess, 6) - 0.1) / 20))
            if 0 <= excess <= 0.2 or bound == tried:
                break
        best = min(passing, key=lambda draft: draft.size)
        return None if best is self._lossy else best
