"""Decides which lossy bands are coded in the logarithm, and which share a step."""

from __future__ import annotations

import math
import re

import numpy as np

from ..codec.layout import BandGroup
from ..raster.profile import Band
from .classes import words_of
from .sample import NEAR_ROWS, BandSample
from .survey import Survey

RADAR_WORDS = {"vv", "vh", "hh", "hv", "sigma", "gamma", "beta", "backscatter"}
SPECTRAL_NAME = re.compile(
    r"((sr|toa|boa) )?(b|band|coastal|blue|green|yellow|red|rededge|nir|swir|cirrus|pan|nm|um)\b"
)
MANY_BANDS = 12  # so many are one sensor's, dim bands and all
# Ratios of spreads at which bands part: between neighbours in the order of their spreads, and over a whole group.
GAP = 10
WIDTH = 40
GAP_OF_ONE_KIND = 64
GAP_OF_UNLIKE_KINDS = 3


def spans_decades(band: Band, file_stem: str, sample: BandSample) -> bool:
    """Positive values whose noise grows with them, as that of radar power does, or that span three decades."""
    count = len(sample.ordered)
    if count < 100 or sample.quantile(0.03) <= 0 or (sample.is_whole and sample.ordered[-1] < 1 << 16):
        return False
    logs = sample.logarithm()
    low, middle, high = (math.exp(logs.quantile(share)) for share in (0.01, 0.5, 0.99))
    if high > 1000 * low and high > 20 * middle:
        # Reflectance reaches down to nothing as well, but there it is a few steps of its scale.
        return sample.is_whole or len(np.unique(logs.ordered[: count // 20])) > count // 100
    if sample.is_whole or high < 4 * low:
        return False
    if (words_of(band.name) | words_of(file_stem)) & RADAR_WORDS:
        return True
    own, others = logs.pairs(NEAR_ROWS)
    changes = np.abs(own - others)[own != others]
    levels = (own + others)[own != others]
    if len(changes) < 100 or high < 8 * low:
        return False
    # Speckle is as strong in the dark as in the bright. In optical imagery, water, shadow or cloud is smooth.
    quarters = [np.median(part) for part in np.array_split(changes[np.argsort(levels)], 4)]
    is_speckled = min(quarters) > 0.3 or (min(quarters) > 0.12 and max(quarters) < 2 * min(quarters))
    return bool(is_speckled and high - middle > 2.5 * (middle - low))


def _kind(band: Band) -> tuple[str, str]:
    """Bands whose names differ only by numbers are of one kind, and so are a sensor's spectral bands."""
    name = " ".join(re.findall("[a-z]+", band.name.lower()))
    return "spectral" if SPECTRAL_NAME.match(name) else name, band.unit


def _are_apart(survey: Survey, finer: list[int], coarser: list[int], spreads: dict[int, float]) -> bool:
    """Both lists are in the order of their spreads."""
    bands = survey.profile.bands
    samples = survey.samples
    gap = spreads[coarser[0]] / spreads[finer[-1]]
    width = spreads[coarser[-1]] / spreads[finer[0]]
    kinds = [{(*_kind(bands[n]), samples[n].is_whole) for n in side} for side in (finer, coarser)]
    if kinds[0].isdisjoint(kinds[1]):
        return gap >= GAP_OF_UNLIKE_KINDS or width >= WIDTH
    levels = [max(abs(samples[n].quantile(0.99)) for n in side) or math.nan for side in (finer, coarser)]
    is_one_kind = len(spreads) >= MANY_BANDS or any(name or unit for name, unit, _ in kinds[0] & kinds[1])
    if samples[finer[-1]].is_whole and 0.1 < levels[1] / levels[0] < 10:  # a quiet band of the same digital numbers
        return False
    if is_one_kind:  # cirrus stays with reflectance, and kelvins do not
        if max(len(samples[n].distinct) for n in finer) <= 64:  # a finer step would only keep its noise
            return False
        least = min(abs(samples[n].quantile(0.5)) for n in coarser)
        return gap >= GAP_OF_ONE_KIND or (gap >= GAP and least > 100 * levels[0])
    return gap >= GAP or width >= WIDTH


def _split(survey: Survey, bands: list[int], spreads: dict[int, float]) -> list[list[int]]:
    """`bands`, in the order of their spreads, cut at the widest gaps that part unlike bands."""
    gaps = np.diff(np.log([spreads[band] for band in bands]))
    for cut in np.argsort(-gaps)[:3].tolist():
        finer = bands[: cut + 1]
        coarser = bands[cut + 1 :]
        if gaps[cut] > math.log(2) and _are_apart(survey, finer, coarser, spreads):
            return _split(survey, finer, spreads) + _split(survey, coarser, spreads)
    return [bands]


def band_groups(survey: Survey, bands: list[int], logs: list[int], band_steps: str) -> list[BandGroup]:
    """The groups of the lossy `bands`; none if they are all coded as they are, with one step.

    A group's step is in proportion to the spread of its widest band, so that each keeps a like share of its detail.
    """
    spreads = {}
    ranges = {}
    for band in bands:
        high = float(survey.high[band])
        if band in logs:
            low = float(survey.least_positive[band])
            whole = math.log(high) - math.log(low)
            spread = survey.samples[band].logarithm().spread
        else:
            low = float(survey.low[band])
            whole = high - low
            spread = survey.samples[band].spread
        spreads[band] = max(spread, whole / 1000, 1e-200) if whole else 1.0
        ranges[band] = (low, high)
    members: list[list[int]] = []
    for alike in ([band for band in bands if band not in logs], logs):
        if alike and band_steps == "auto" and alike is not logs:
            members += _split(survey, sorted(alike, key=spreads.__getitem__), spreads)
        elif alike:
            members += [[band] for band in alike] if band_steps == "own" else [alike]
    if len(members) == 1 and not logs:
        return []
    groups = []
    for own in sorted(map(sorted, members)):
        low = min(ranges[band][0] for band in own)
        high = max(ranges[band][1] for band in own)
        widest = max(spreads[band] for band in own)
        groups.append(BandGroup(own, low, high, step=float(f"{widest:.3g}"), log=own[0] in logs))
    return groups
