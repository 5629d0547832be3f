"""Finds runs of fill codes, such as MODIS's 249 to 255, that a gap cuts off from a band's measurements.

The survey's sample only shows where a run may lie. The tiles that reach there are read, so no code is too rare.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..raster.block import markers_of, nodata_of, valid_samples
from .classes import DEEP
from .fill import USUAL_MARKERS
from .survey import Survey

LONGEST_RUN = 1024  # from its first code to its last
WIDEST_STEP = 8  # between two codes of a run, since a raster need not use them all
SHORT_RUN = 16
STRAYS = 2  # values that may lie further out than a run
LEAST_GAP = 5  # in a band of integers
NARROW_GAP, WIDE_GAP, BROAD_GAP = 0.05, 0.15, 0.5  # of the range of the measurements
EDGE_VALUES = 8  # the measurements next to a gap, whose spacing it is compared with
TEXTURE_PIXELS = 1024  # of a tile, whose neighbours are looked at
EXACT_INTEGERS = 2.0**53  # beyond it, the survey's floats cannot tell codes apart


@dataclass
class _End:
    """One end of a band's range. Values are multiplied by `sign`, so that outwards is always upwards."""

    band: int
    sign: int
    values: np.ndarray  # the valid ones that are known to occur, sorted
    sampled: np.ndarray  # those of them that the sample has
    markers: np.ndarray  # nodata and the fill that is known, which count as codes of a run
    anchors: np.ndarray  # nodata and the values with which runs tend to end; not zero, at which data is often clipped
    is_whole: bool
    is_in_a_cube: bool
    floor: float = -math.inf  # values below it may have been missed, so gaps there mean nothing
    neighbours: list[np.ndarray] = field(default_factory=list)  # (2, pairs): values beyond a gap, and those beside them

    def _gap(self, cut: int) -> float:
        return float(self.values[cut] - self.values[cut - 1])

    def _gap_share(self, cut: int) -> float:
        """Of the range of the values below it."""
        return self._gap(cut) / max(float(self.values[cut - 1] - self.values[0]), 1e-300)

    def _is_abrupt(self, cut: int) -> bool:
        """Whether the gap is far wider than those between the last measurements, as that in a long tail is not."""
        edge = self.values[max(cut - EDGE_VALUES - 1, 0) : cut]
        return bool(self._gap(cut) >= 4 * np.diff(edge).mean())

    def _is_anchored(self, values: np.ndarray) -> bool:
        return bool((np.abs(self.anchors - values[-1]) < WIDEST_STEP).any())

    def _may_be_cut(self, cut: int) -> bool:
        """What holds for a run even if most of its codes are still unknown."""
        outer = self.values[cut:]
        near = outer[outer < outer[0] + LONGEST_RUN]
        if not len(near):  # values so large that adding to them changes nothing
            return False
        strays = len(outer) - len(near)
        is_lesser_side = len(near) < cut or 2 * self.sampled.searchsorted(outer[0]) > len(self.sampled)
        if strays > STRAYS or not is_lesser_side or (near != np.rint(near)).any():
            return False
        if self.is_whole and self._gap(cut) < (near[-1] - near[0]) / 2:
            return False
        if self._gap_share(cut) >= WIDE_GAP:
            return True
        if strays:
            return False
        return self._is_anchored(near) or (self._gap_share(cut) >= NARROW_GAP and self._is_abrupt(cut))

    def cuts(self) -> list[int]:
        """The indices of the values at which a run may start, the innermost first."""
        outermost = self.values[-min(STRAYS + 1, len(self.values))]
        first = max(int(self.values.searchsorted(outermost - LONGEST_RUN, "right")), 2)
        below = self.values[first - 1 : -1]
        gaps = self.values[first:] - below
        is_wide = gaps >= (BROAD_GAP if self.is_in_a_cube else NARROW_GAP) * (below - self.values[0])
        if self._is_anchored(self.values):
            is_wide |= gaps >= (self.values[-1] - below) / 3
        is_wide &= (gaps >= (LEAST_GAP if self.is_whole else 0.5)) & (below >= self.floor)
        return [cut for cut in (first + np.flatnonzero(is_wide)).tolist() if self._may_be_cut(cut)]

    def add(self, plane: np.ndarray, valid: np.ndarray, cut: int) -> None:
        """Take in a tile's values from a little below the gap at `cut` on."""
        outwards = self.sign * plane.astype(np.float64)
        edge = self.values[max(cut - EDGE_VALUES - 1, 0)]
        self.floor = self.values[cut - 1]
        self.values = np.union1d(self.values, outwards[valid & (outwards > edge)])
        places = np.argwhere(valid & (outwards > self.floor))
        places = places[:: len(places) // TEXTURE_PIXELS + 1]
        for offset in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            beside = (places + offset) % plane.shape
            self.neighbours.append(np.stack([outwards[tuple(places.T)], outwards[tuple(beside.T)]]))

    def _texture(self, run: np.ndarray) -> tuple[float, float]:
        """The shares of the neighbours of a run's pixels that have the same code, and that have another of the run."""
        own, beside = np.concatenate(self.neighbours, axis=1)
        is_code = np.isin(own, run)
        same = np.count_nonzero(is_code & (own == beside))
        other = np.count_nonzero(is_code & (own != beside) & np.isin(beside, run))
        count = int(is_code.sum()) or 1
        return same / count, other / count

    def _is_a_bell(self, run: np.ndarray) -> bool:
        """Whether both ends of a run are rare beside its middle, as with noise around one level."""
        own = np.concatenate(self.neighbours, axis=1)[0]
        counts = np.bincount(run.searchsorted(own[np.isin(own, run)]), minlength=len(run))
        return bool(len(run) >= 5 and 4 * max(counts[0], counts[-1]) < counts.max())

    def _run_at(self, cut: int) -> np.ndarray:
        """The values and markers that follow each other closely from `cut` on."""
        codes = np.union1d(self.values[cut:], self.markers[self.markers > self.values[cut] - self._gap(cut) / 2])
        chains = np.split(codes, np.flatnonzero(np.diff(codes) > WIDEST_STEP) + 1)
        return next(chain for chain in chains if self.values[cut] in chain)

    def _starts_a_run(self, cut: int) -> bool:
        """The less its values look like codes, the wider the gap has to be.

        A bright roof or a bad detector gives a cluster of values too, but those vary from pixel to pixel.
        """
        run = self._run_at(cut)
        if len(run) < 2 or np.count_nonzero(self.values > run[-1]) > STRAYS:
            return False
        share = self._gap_share(cut)
        span = run[-1] - run[0] + 1
        is_dense = len(run) >= max(3, 0.6 * span)
        is_unbroken = len(run) >= max(4, 0.85 * span)
        is_anchored = np.isin(run, self.anchors).any()
        same, other = self._texture(run)
        is_in_patches = same >= max(0.4, 3 * other)
        is_scattered = other < 0.15
        if other > 0.5 and not is_anchored and self._is_a_bell(run):  # a calm surface, such as water in the infrared
            return False
        if self.is_in_a_cube and not is_anchored:  # among so many bands, some have a cluster by chance
            return share >= 3 or bool(is_in_patches and is_dense and 0 not in run)
        if share >= 1 or (is_unbroken and (share >= WIDE_GAP or self._gap(cut) >= 8 * span)):
            return True
        if is_anchored and is_unbroken:
            has_marker = np.isin(run, self.markers).any()
            return bool(has_marker or is_in_patches or is_scattered or self._gap(cut) >= 2 * span)
        if share < NARROW_GAP:
            return bool(is_in_patches and (is_dense or self._gap(cut) >= 8 * span))
        if is_in_patches:
            return bool(is_dense or is_anchored or share >= WIDE_GAP)
        if np.isin(run[run != 0], self.markers).any() and span <= SHORT_RUN:
            return True
        if is_scattered:
            return bool(is_unbroken or (is_dense and share >= WIDE_GAP) or (len(run) == span and share >= BROAD_GAP))
        return bool(is_dense and share >= BROAD_GAP)

    def codes(self) -> list[float]:
        """The run and what lies beyond it, as the band has them; nothing if there is no run."""
        cut = next((cut for cut in self.cuts() if self._starts_a_run(cut)), len(self.values))
        return (self.sign * self.values[cut:] + 0.0).tolist()  # adding zero turns −0 into 0


def _ends(survey: Survey, band: int) -> list[_End]:
    sample = survey.samples[band]
    extremes = np.array([(tile.low[band], tile.high[band]) for tile in survey.tiles.values() if tile.valid[band]])
    values = np.union1d(sample.distinct, extremes)
    markers = np.array(markers_of(survey.profile, band), np.float64)
    anchors = {*USUAL_MARKERS, nodata_of(survey.profile, band) or 0}
    if "int" in survey.profile.type:
        anchors |= {np.iinfo(survey.profile.type).min, np.iinfo(survey.profile.type).max}
    return [
        _End(
            band=band,
            sign=sign,
            values=sign * values[::sign],
            sampled=sign * sample.distinct[::sign],
            markers=sign * markers,
            anchors=sign * np.array(sorted(anchors - {0}), np.float64),
            is_whole=sample.is_whole,
            is_in_a_cube=len(survey.profile.bands) > DEEP,
        )
        for sign in (1, -1)
    ]


def _read_beyond_gaps(survey: Survey, ends: list[_End]) -> None:
    """Add to each end the values that the sample missed. An end whose gap closes needs no more tiles."""
    cuts = [end.cuts() for end in ends]
    for number, facts in survey.tiles.items():
        reaches = {1: facts.high, -1: -facts.low}
        wanted = [n for n, end in enumerate(ends) if cuts[n] and reaches[end.sign][end.band] >= end.values[cuts[n][0]]]
        if not wanted:
            continue
        block = survey.raster.read_block(survey.grid.window(number))
        valid = valid_samples(survey.profile, block)
        for index in wanted:
            end = ends[index]
            end.add(block.planes[end.band], valid[end.band], cuts[index][0])
            cuts[index] = end.cuts()


def find_code_runs(survey: Survey, bands: list[int]) -> dict[int, list[float]]:
    """For each of `bands` that has runs of codes, those codes that the survey still takes for valid."""
    ends = [end for band in bands if survey.low[band] < survey.high[band] for end in _ends(survey, band)]
    ends = [end for end in ends if end.cuts()]
    _read_beyond_gaps(survey, ends)
    found: dict[int, list[float]] = {}
    for end in ends:
        if codes := end.codes():
            found[end.band] = sorted([*found.get(end.band, []), *codes])
    return found


def has_huge_codes(survey: Survey, band: int) -> bool:
    """Whether 64-bit integers too large to be listed as fill lie far from the band's other values."""
    if not survey.profile.type.endswith("int64") or max(-survey.low[band], survey.high[band]) < EXACT_INTEGERS:
        return False
    sampled = np.abs(survey.samples[band].distinct)
    ordinary = sampled[sampled < EXACT_INTEGERS]
    return bool(len(ordinary) and ordinary.max() < EXACT_INTEGERS / 2)
