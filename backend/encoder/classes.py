"""Tells classes and bit flags from measurements, by a band's name, its metadata and its values.

A miss ruins the band, and a false alarm only costs bytes, so doubt goes to classes.
"""

from __future__ import annotations

import re

import numpy as np

from ..raster.profile import Band
from .sample import FAR_ROWS, NEAR_ROWS, BandSample

PRODUCT_WORDS = {"qa", "bqa", "qc", "scl", "msk", "fmask", "cfmask", "udm"}  # these count in a file's name too
BAND_WORDS = PRODUCT_WORDS | {
    *("mask", "cloudmask", "bitmask", "flag", "flags", "bitflags", "quality"),
    *("class", "classes", "classification", "label", "labels", "landcover", "landuse", "lulc"),
}
CF_FLAG_TAGS = {"flag_values", "flag_masks", "flag_meanings"}
FEW_CODES = 6
SOME_CODES = 32
DEEP = 32  # bands; the dead bands of a spectrometer have few values, but those lie in no patches


def words_of(name: str) -> set[str]:
    """Its runs of letters in lower case, with camel case split: "cloudMask_2" gives "cloud" and "mask"."""
    return set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def is_declared(band: Band) -> bool:
    """Whether its metadata says that it holds classes, or has CF's attributes for flags."""
    return band.holds_classes or not CF_FLAG_TAGS.isdisjoint(band.tags.get("", {}))


def is_named(band: Band, file_stem: str, sample: BandSample) -> bool:
    """`file_stem` is that of a file with only this band. A "cloud mask" of fractions is a probability."""
    named = words_of(band.name) & BAND_WORDS or words_of(file_stem) & PRODUCT_WORDS
    return bool(named) and (sample.is_whole or len(sample.distinct) <= 256)


def _equal_share(sample: BandSample, rows: slice) -> float:
    own, others = sample.pairs(rows)
    return np.count_nonzero(own == others) / max(len(own), 1)


def _rank_steps(sample: BandSample, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """For pairs of neighbours: the rank of the first among the distinct values, and how many ranks lie between."""
    own, others = (np.searchsorted(sample.distinct, values) for values in sample.pairs(rows))
    return own, np.abs(own - others)


def _is_bell(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Evenly spaced values in one broad hump, well above the first few: a measurement of little range, as cirrus is."""
    unit = np.diff(codes).min()
    gaps = np.diff(codes[counts >= counts.max() / 50])
    envelope = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    is_even = len(gaps) > 1 and gaps.max() < 1.5 * unit and abs(codes[0]) > 3.5 * unit
    is_hump = (envelope - counts).sum() < 0.25 * counts.sum() and counts[[0, -1]].max() < counts.max() / 5
    return bool(is_even and is_hump and np.sort(counts)[-2:].sum() < 0.7 * counts.sum())


def _has_uneven_codes(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Two common values have a wide, empty gap between them."""
    common = counts >= max(8, counts.sum() / 1000)
    gaps = np.diff(codes)
    return len(codes) <= 128 and bool((gaps[common[1:] & common[:-1]] >= 8 * gaps.min()).any())


def _has_no_order(sample: BandSample, equal: float) -> bool:
    """Between neighbours of a measurement, small steps are more common than large ones, and about as common as none."""
    steps = _rank_steps(sample, NEAR_ROWS)[1]
    counts = np.bincount(steps, minlength=2)[1:]
    beyond_noise = np.maximum(counts - np.minimum.accumulate(counts) - 4 * np.sqrt(counts), 0)
    if beyond_noise.sum() > 0.15 * counts.sum():
        return True
    if equal < 0.5:
        return False
    if sample.is_whole and counts.sum() >= 100 and np.median(steps[steps > 0]) >= max(0.2 * len(sample.distinct), 4):
        return True
    ranks, far_steps = _rank_steps(sample, FAR_ROWS)
    same = np.bincount(ranks[far_steps == 0], minlength=1)  # less the commonest value, which may be a flat area
    return bool(same.sum() - same.max() > 5 * (np.count_nonzero(far_steps == 1) + 10))


def _are_bit_flags(sample: BandSample) -> bool:
    """The low bits of a measurement are noise: they are as often set as not, and seldom flip alone."""
    if not sample.is_whole or sample.distinct[0] < 0 or sample.distinct[-1] >= 2**53:
        return False
    own, others = (values.astype(np.int64) for values in sample.pairs(NEAR_ROWS))
    differs = own != others
    flipped = (own ^ others)[differs]
    own = own[differs]
    if len(own) < 200:
        return False
    varying = int(np.bitwise_or.reduce(flipped))
    lowest = varying & -varying
    if np.mean((flipped & (flipped - 1) == 0) & (flipped >= 8 * lowest)) > 0.25:
        return True
    inner = own[(own > sample.distinct[0]) & (own < sample.distinct[-1])][:2000]
    low_bits = [1 << n for n in range(53) if varying >> n & 1 and 8 << n <= sample.spread]
    biases = [abs(np.count_nonzero(inner & bit) / max(len(inner), 1) - 0.5) for bit in low_bits]
    return len(sample.distinct) > 128 and len(biases) >= 4 and bool(np.median(biases) > 0.15)


def look_like_classes(sample: BandSample, bands: int) -> bool:
    """From the values alone. `bands` is how many the raster has."""
    equal = _equal_share(sample, NEAR_ROWS)
    if bands > DEEP and (equal < 0.6 or 1 - _equal_share(sample, FAR_ROWS) < 1.25 * (1 - equal)):
        return False
    codes = sample.distinct
    if len(codes) < 2 or len(sample.ordered) < 4 * min(len(codes), 2 * SOME_CODES):  # too few pixels to tell
        return False
    if len(codes) <= FEW_CODES:
        return True
    counts = np.diff(np.searchsorted(sample.ordered, codes, "right"), prepend=0)
    if len(codes) <= SOME_CODES and equal >= 0.4 and (not _is_bell(codes, counts) or (bands == 1 and equal > 0.5)):
        return True
    if len(codes) <= 2 * SOME_CODES and equal >= 0.5 and sample.is_whole and np.diff(codes).min() >= 5:
        return True
    return (
        _has_uneven_codes(codes, counts) or (equal >= 0.25 and _has_no_order(sample, equal)) or _are_bit_flags(sample)
    )
