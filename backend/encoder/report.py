"""What the user should know of a compression: what each band was taken for, and where a figure would flatter."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..archive.coding import band_codings
from ..archive.header import Header
from ..metrics.distortion import psnr
from ..wording import numbered
from .draft import Draft
from .qualities import AreaQuality, BandQuality
from .survey import Survey

RIVAL_SHARE = 0.3  # of a band's spread; an RMS error above it is warned of
OUTLIER_REACH = 5  # times the range of all but a thousandth of the samples
DECIBELS = 10 / math.log(10)  # of power, in one unit of the natural logarithm


def subject(bands: Sequence[int], singular: str = "is", plural: str = "are") -> str:
    """ "Band 2 is", or "Bands 2 to 4 are", from indices."""
    return f"{numbered([band + 1 for band in bands]).capitalize()} {singular if len(bands) == 1 else plural}"


def _fill_in_words(fill: list[str]) -> str:
    return " and ".join(fill) if len(fill) <= 3 else f"{len(fill)} codes ({', '.join(fill[:3])}, …)"


def decision_notes(header: Header) -> list[str]:
    """Those on classes are the plan's."""
    notes = []
    bands = header.profile.bands
    by_fill = dict[str, list[int]]()
    for index, band in enumerate(bands):
        if band.role == "alpha" and not band.is_alpha:
            notes.append(
                f"Band {index + 1} is tagged as alpha, but is continuous, so it is coded as data and hides nothing. "
                "It keeps its tag and its zeros."
            )
        elif band.fill:
            by_fill.setdefault(_fill_in_words(band.fill), []).append(index)
    if by_fill and not header.quality.lossless:
        listed = [f"{fill} in {numbered([n + 1 for n in own])}" for fill, own in by_fill.items()]
        more = f"; and more in {sum(map(len, list(by_fill.values())[4:]))} other bands" if len(listed) > 4 else ""
        notes.append(
            f"Taken for fill, kept exactly, and left out of the range and the errors: {'; '.join(listed[:4])}{more}. "
            "The nodata option tags such a value, or with 'none' makes it data."
        )
    groups = header.lossy.groups if header.lossy else []
    if logs := sorted(band for group in groups if group.log for band in group.bands):
        notes.append(
            f"{subject(logs)} coded in the logarithm, so errors are in proportion to values. "
            "The transform option overrules that."
        )
    if len(groups) > 1:
        listed = [numbered([band + 1 for band in group.bands]) for group in groups[:6]]
        if len(groups) > 6:
            listed.append("…")
        notes.append(f"These have steps of their own: {'; '.join(listed)}. The band steps option overrules that.")
    return notes


def area_quality(draft: Draft, *areas: int) -> AreaQuality:
    """Over the valid samples of `areas`, which are OUTSIDE or INSIDE; by default both."""
    errors = draft.errors(*areas)
    return AreaQuality(draft.psnr(*areas), errors.max_error, int(errors.count.sum()))


def spreads(survey: Survey) -> list[float]:
    """Of each band. A complex one has that of its real part."""
    return [sample.spread for sample in survey.samples[:: survey.profile.planes_a_band]]


def band_qualities(draft: Draft, survey: Survey) -> list[BandQuality]:
    """The coding and the measured errors of each band, in stored units."""
    errors = draft.errors()
    count = draft.plan.profile.planes_a_band
    qualities = []
    for index, (coding, spread) in enumerate(zip(band_codings(draft.header), spreads(survey))):
        band = draft.plan.profile.bands[index]
        planes = slice(index * count, (index + 1) * count)
        rmse = math.sqrt(errors.squares[planes].sum() / max(errors.count[planes].sum(), 1))
        group = draft.plan.lossy.group_of(index) if draft.plan.lossy and coding.transform == "log" else None
        qualities.append(
            BandQuality(
                **vars(coding),
                rmse=rmse,
                max_error=float(errors.largest[planes].max()),
                spread=spread,
                max_relative_error=draft.max_relative_error(index) if coding.mode == "relative" else None,
                max_decibels=float(draft.coded_errors().largest[index] * group.step * DECIBELS) if group else None,
                scale=abs(band.scale),
                unit=band.physical_unit,
            )
        )
    return qualities


def error_warnings(survey: Survey, rmse: Sequence[float], proportional: Sequence[int]) -> list[str]:
    """`rmse` is by band. In the `proportional` bands errors follow the values, so the brightest ones set the RMS."""
    rivalled = []
    dark = []
    notes = []
    spread = spreads(survey)
    for band, (error, sample) in enumerate(zip(rmse, survey.samples[:: survey.profile.planes_a_band])):
        spans_decades = 0 < 100 * sample.quantile(0.05) < sample.quantile(0.999)
        if (
            not spread[band]
            or not error
            or (band in proportional and 4 * sample.quantile(0.05) < sample.quantile(0.95))
        ):
            continue
        if error > RIVAL_SHARE * spread[band]:
            rivalled.append(band)
        elif spans_decades and not sample.is_whole and error > 0.25 * sample.quantile(0.05):
            dark.append(band)
    if rivalled:
        worst = max(rivalled, key=lambda band: rmse[band] / spread[band])
        notes.append(
            f"{subject(rivalled)} left with little detail: the error rivals the signal. In band {worst + 1} the RMS "
            f"error is {rmse[worst]:.3g}, and the spread of the values {spread[worst]:.3g}. "
            "Ask for more quality, a step for each band, or a largest error for each."
        )
    if dark:
        notes.append(
            f"{subject(dark, 'spans', 'span')} decades, and the error is as large as the darkest values, which are "
            "lost. Code in the logarithm, or set a largest relative error."
        )
    return notes


def peak_warnings(survey: Survey, mean_square: float) -> list[str]:
    """A note if a few outliers set the peak, with the PSNR that the error `mean_square` has without them."""
    samples = [survey.samples[plane] for plane in survey.measured if len(survey.samples[plane].ordered)]
    if not samples or not mean_square:
        return []
    usual = max(sample.quantile(0.999) for sample in samples) - min(sample.quantile(0.001) for sample in samples)
    if not 0 < OUTLIER_REACH * usual < survey.peak:
        return []
    return [
        f"A few outliers set the peak of {survey.peak:.6g}, so the PSNR flatters: against the range of the other "
        f"values, {usual:.6g}, it is {psnr(usual, mean_square):.1f} dB."
    ]


def warnings(draft: Draft, survey: Survey, qualities: list[BandQuality]) -> list[str]:
    """Notes on bands that lose their detail, and on a PSNR that flatters. A lossless draft has none."""
    if draft.lossless or (draft.plan.lossy and draft.plan.lossy.no_picture):
        return []
    proportional = [n for n, band in enumerate(qualities) if band.is_proportional]
    notes = error_warnings(survey, [band.rmse for band in qualities], proportional)
    if beyond := [n for n in proportional if (qualities[n].max_decibels or 0) > 1]:
        worst = np.max([qualities[n].max_decibels or 0 for n in beyond])
        notes.append(
            f"{subject(beyond, 'has', 'have')} values that are off by up to {worst:.1f} dB. "
            "A largest relative error of 0.2 keeps all within 1 dB."
        )
    if draft.strict_psnr() < draft.psnr() - 3:
        notes.append(
            f"The PSNR over all bands flatters here. Against its own range, as it is coded, the worst group of bands "
            f"has {draft.strict_psnr():.1f} dB."
        )
    elif not draft.plan.relative:
        notes += peak_warnings(survey, draft.errors().mean_square)
    return notes
