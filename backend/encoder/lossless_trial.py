"""Finds out whether a lossless archive is as small as a lossy one may be, at little cost where it is far larger.

Two optimistic estimates from the survey's sample rule out ordinary imagery. What they let through is encoded a few
tiles at a time, for as long as it can still fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import accumulate

import numpy as np

from ..codec.exact.palette import COLOURS
from .draft import Draft
from .sample import NEAR_ROWS, BandSample, joined
from .survey import Survey

CONTEXT_GAIN = 2.0  # how many times better than the entropy of differences the exact coder may do
CORNER_BITS = 2.0  # in a band of flat patches, for a pixel that differs from both of its neighbours
FREE_BITS = 1.0  # a sample, by which the exact coder may beat a uniform quantiser's rate at no error
RANKED_PAIRS = 4096
FEW_SLOPES = 16
FIRST_TILES = 3
MARGIN = 1.15  # a projection has to exceed the limit by this factor to end the trial


def _entropy(symbols: np.ndarray) -> float:
    shares = np.unique(symbols, return_counts=True)[1] / max(len(symbols), 1)
    return float(-(shares * np.log2(shares)).sum())


def _spacings(sample: BandSample) -> tuple[float, float]:
    """The usual distance between adjacent values of the band, and of the sample, which may have missed most."""
    gaps = np.diff(sample.distinct)
    if not len(gaps):
        return math.inf, math.inf
    counts = np.diff(sample.ordered.searchsorted(sample.distinct, "right"), prepend=0)
    sampled = float(np.exp(np.average(np.log(gaps), weights=counts[1:] + counts[:-1])))
    is_complete = np.count_nonzero(counts == 1) < 0.25 * len(sample.ordered)
    return sampled if is_complete else float(np.quantile(gaps, 0.01)), sampled


def _slope_bits(sample: BandSample, row: int) -> float:
    """The entropy of the differences along one axis, which is small on a ramp; infinite if the sample cannot tell."""
    own, others = sample.pairs(slice(row, row + 1))
    slopes = np.abs(own.astype(np.float64) - others)
    return _entropy(slopes) if len(np.unique(slopes)) <= FEW_SLOPES < len(slopes) / 8 else math.inf


def _bits_by_neighbours(sample: BandSample) -> float:
    """A sample's cost if those that equal a neighbour were free, and the others cost the entropy of their step."""
    if len(sample.distinct) < 2:
        return 0.0
    is_new = ~((sample.values[NEAR_ROWS] == sample.values[0]) & sample.valid[NEAR_ROWS]).any(0)
    own, others = sample.pairs(NEAR_ROWS)
    if np.count_nonzero(own == others) > 0.5 * len(own):
        return float(is_new.mean()) * CORNER_BITS
    bits = _entropy(sample.ordered)
    if len(own):
        every = slice(None, None, len(own) // RANKED_PAIRS + 1)
        bits = min(
            bits, _entropy(sample.distinct.searchsorted(own[every]) - sample.distinct.searchsorted(others[every]))
        )
    spacing, sampled = _spacings(sample)
    bits += max(math.log2(sampled / spacing), 0)
    return float(is_new.mean()) * min(bits, _slope_bits(sample, 1), _slope_bits(sample, 2))


def _bits_beyond(lossy: Draft, survey: Survey, planes: list[int]) -> Iterator[float]:
    """What a sample costs on top of its lossy rate: a bit for each halving of the step, down to the values' spacing."""
    errors = lossy.errors()
    coded_errors = lossy.coded_errors()
    log_steps = {plane: group.step for group in lossy.groups if group.log for plane in group.bands}
    for plane in planes:
        sample = survey.samples[plane]
        squares = errors.squares[plane]
        if plane in log_steps:
            sample = sample.logarithm()
            squares = coded_errors.squares[plane] * log_steps[plane] ** 2
        step = math.sqrt(12 * squares / max(errors.count[plane], 1))
        yield max(math.log2(max(step / _spacings(sample)[0], 1)) - FREE_BITS, 0)


def _stays_within(bits: Iterable[float], samples: np.ndarray, limit: float) -> bool:
    """Whether planes with so many `samples` take at most `limit` bytes. It stops at the first plane too many."""
    return all(size <= limit for size in accumulate(rate * count / 8 for rate, count in zip(bits, samples)))


def _has_palette(survey: Survey, planes: list[int]) -> bool:
    if len(planes) < 2 or any(len(survey.samples[plane].distinct) > COLOURS for plane in planes):
        return False
    pixels = joined([tile.drawn for tile in survey.tiles.values()]).planes[planes, 0]
    return len({pixel.tobytes() for pixel in pixels.T[:: pixels.shape[1] // (16 * COLOURS) + 1]}) <= COLOURS


def may_fit(lossy: Draft, survey: Survey, limit: float) -> bool:
    """Whether a lossless archive of at most `limit` bytes is conceivable, given the finished draft `lossy`."""
    inexact = np.flatnonzero(lossy.errors().squares).tolist()
    planes = list({survey.samples[plane].values.tobytes(): plane for plane in inexact}.values())  # copies are free
    if _has_palette(survey, planes):
        return True
    samples = survey.valid[planes] * (1 - survey.repeated_share)
    if _stays_within(_bits_beyond(lossy, survey, planes), samples, MARGIN * limit - lossy.size):
        return True
    alone = (_bits_by_neighbours(survey.samples[plane]) for plane in planes)
    return _stays_within(alone, samples, CONTEXT_GAIN * limit)


def lossless_within(empty: Draft, lossy: Draft, limit: float) -> Draft | None:
    """`empty`, which has a lossless plan, with all of its tiles; or None if that takes more than `limit` bytes."""
    weights = lossy.sizes().clip(1)
    # Tiles come from all over the raster, and the sooner the more bytes they took.
    order = np.argsort(((np.arange(len(weights)) * 0.6180339887 + 0.5) % 1) / weights, kind="stable")
    draft = empty
    while (done := len(draft.tiles)) < len(order):
        batch = order[done : max(2 * done, FIRST_TILES)]
        draft = draft.encode(np.sort(batch), None, 0.6 * len(batch) / (len(order) - done))
        tried, ahead = np.split(order, [len(draft.tiles)])
        sizes = draft.sizes()[tried]
        projected = sizes.sum() + np.quantile(sizes / weights[tried], 0.25) * weights[ahead].sum()
        if sizes.sum() > limit or projected > MARGIN * limit:
            return None
    return draft if draft.size <= limit else None
