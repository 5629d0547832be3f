"""Finds nodata that nobody tagged: markers far from all other values, flat collars, and fields of exact zeros."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..raster.block import valid_samples
from ..raster.profile import FILL_LIMIT, Profile
from .sample import BandSample
from .survey import Survey

USUAL_MARKERS = {0, -1, 255, 32767, 65535, -128, -32767, -32768, -99, -999, 9999, -9999, -99999}
MARKERS_AN_END = 4


def _gap_needed(sample: BandSample, value: float) -> float:
    """Between a marker and the other values, as a share of their range."""
    if np.count_nonzero(sample.flat == value) > 2:
        return 0.05
    if value == 0:
        return 0.15
    return 0.5 if value in USUAL_MARKERS else 2.0


def _markers(sample: BandSample, low: float, high: float) -> list[float]:
    """The lowest or highest few values, if in the sample a gap cuts them off from the rest."""
    inner = sample.distinct
    values = np.concatenate([[low], inner[inner.searchsorted(low, "right") : inner.searchsorted(high)], [high]])
    ends = min(MARKERS_AN_END, (len(values) - 4) // 2)
    if ends < 1:
        return []
    core = values[ends:-ends]
    spacing = (core[-1] - core[0]) / (len(core) - 1)
    found = []
    for ordered in (values, values[::-1]):
        first = ordered[: ends + 1].tolist()
        far_end = float(ordered[-ends - 1])
        for count in range(ends, 0, -1):
            gap = abs(first[count] - first[count - 1])
            outer = first[:count]
            rest = abs(first[count] - far_end)
            if gap > max(8 * spacing, 0.05 * rest) and gap > rest * max(_gap_needed(sample, v) for v in outer):
                found += outer
                break
    return found


def _has_zero_field(sample: BandSample) -> bool:
    """Zero is far more common than the values beside it, and for integers, lies in areas."""
    zeros = np.count_nonzero(sample.ordered == 0)
    total = len(sample.ordered)
    if zeros < max(0.005 * total, 8) or zeros == total:
        return False
    if not sample.is_whole:
        return _stands_out(sample, 0)
    return bool(np.count_nonzero(sample.flat == 0) > 0.7 * zeros) and _stands_out(sample, 0)


def _stands_out(sample: BandSample, value: float) -> bool:
    """Whether it is five times as common as the next values up and down."""
    place = int(np.searchsorted(sample.distinct, value))
    beside = [other for other in sample.distinct[max(place - 1, 0) : place + 2] if other != value]
    count = np.count_nonzero(sample.ordered == value)
    return all(count >= 5 * np.count_nonzero(sample.ordered == other) for other in beside)


def _collars(survey: Survey, planes: list[int]) -> list[list[float]]:
    """For each plane, its value in the colours that run along the border and that no landscape would have."""
    pixels = survey.border.planes[planes, 0]
    valid = valid_samples(survey.profile, survey.border)[planes, 0]
    if not valid.any():
        return [[] for _ in planes]
    colours, runs = np.unique(np.where(valid, pixels, np.inf)[:, valid.any(0)], axis=1, return_counts=True)
    found: list[list[float]] = [[] for _ in planes]
    for colour in colours.T[np.argsort(-runs)[:3]].tolist():
        odd = []
        for plane, value in zip(planes, colour):
            sample = survey.samples[plane]
            low = survey.low[plane]
            high = survey.high[plane]
            count = np.count_nonzero(sample.ordered == value)
            is_area = count >= 8 and np.count_nonzero(sample.flat == value) > 0.5 * count
            odd.append(low < high and (value in (low, high) or (is_area and _stands_out(sample, value))))
        if sum(odd) >= 0.5 * np.count_nonzero(survey.low[planes] < survey.high[planes]):
            for values, value, is_odd in zip(found, colour, odd):
                if is_odd:
                    values.append(value)
    return found


def find_fill(survey: Survey, bands: list[int]) -> dict[int, list[float]]:
    """The values that are fill in each of `bands`, among those that the survey takes for valid."""
    found = {}
    for band, collar in zip(bands, _collars(survey, bands) if bands else ()):
        sample = survey.samples[band]
        low = float(survey.low[band])
        high = float(survey.high[band])
        if low < high:
            values = {*collar, *_markers(sample, low, high)}
            if _has_zero_field(sample):
                values.add(0.0)
            if values := {value for value in values if abs(value) < 2**53 or sample.values.dtype.kind == "f"}:
                found[band] = sorted(values)
    return found


def confirmed(fill: dict[int, list[float]], before: Survey, after: Survey) -> dict[int, list[float]]:
    """Less the rare values that only seemed far out because the sample missed a long tail. `after` has them as fill."""
    kept: dict[int, list[float]] = {}
    for band, values in fill.items():
        low = after.low[band]
        high = after.high[band]
        sample = before.samples[band]
        for value in values:
            is_common = np.count_nonzero(sample.ordered == value) > 2 or value in before.border.planes[band]
            if is_common or max(low - value, value - high) > _gap_needed(sample, value) * (high - low):
                kept.setdefault(band, []).append(value)
    return kept


def as_text(value: float, kind: str) -> str:
    """The shortest text that gives this value of the type back."""
    return str(np.dtype(kind).type(value)).removesuffix(".0")


def with_fill(profile: Profile, fill: dict[int, list[float]]) -> Profile:
    """`profile` with these values added to the fill of those bands, up to FILL_LIMIT for each."""
    bands = list(profile.bands)
    for band, values in fill.items():
        texts = dict.fromkeys([*bands[band].fill, *(as_text(value, profile.type) for value in values)])
        bands[band] = replace(bands[band], fill=list(texts)[:FILL_LIMIT])
    return replace(profile, bands=bands)


def with_fill_sorted(profile: Profile, bands: list[int]) -> Profile:
    """With the fill values of `bands` in ascending order, in which a run of codes reads as one."""
    changed = list(profile.bands)
    for band in bands:
        changed[band] = replace(changed[band], fill=sorted(changed[band].fill, key=float))
    return replace(profile, bands=changed)
