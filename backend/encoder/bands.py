"""Decides what each band is: a measurement, classes, a digit or transparency, and which of its values are fill.

The decisions go into the profile, so that whatever asks which samples are valid follows them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ...definitions.errors import OptionError
from ...definitions.fields import NONE, listed
from ...definitions.options import CompressOptions
from ..archive.reader import Archive
from ..parallel import Progress, no_progress
from ..raster.block import Raster, nodata_of
from ..raster.grid import TileGrid
from ..raster.profile import FILL_LIMIT, Profile
from .classes import DEEP, FEW_CODES, SOME_CODES, is_declared, is_named, look_like_classes
from .code_runs import find_code_runs, has_huge_codes
from .digits import find_digits
from .fill import as_text, confirmed, find_fill, with_fill, with_fill_sorted
from .survey import Survey, ToCoded

GLANCE = 5  # tiles a side


class BandOverrides(NamedTuple):
    """What is known from outside the raster."""

    nodata: float | str | None = None  # or NONE, to look for no fill
    guess_classes: bool = True
    has_value_table: bool = False  # ArcGIS keeps one beside a raster of classes
    finds_code_runs: bool = True

    @staticmethod
    def of(options: CompressOptions, side_files: Iterable[str]) -> BandOverrides:
        """From the nodata and exact_bands options, and the names of the raster's side files."""
        has_table = any(name.lower().endswith(".vat.dbf") for name in side_files)
        return BandOverrides(options.nodata, 0 not in listed(options.exact_bands), has_table)


def _with_nodata(profile: Profile, value: float) -> Profile:
    """`value` becomes the nodata of the bands that have none, and fill in the others."""
    if profile.planes_a_band == 2:
        raise OptionError("Complex samples are always stored losslessly, and take no nodata option. Leave it out.")
    if "int" in profile.type:
        limits = np.iinfo(profile.type)
        fits = float(value).is_integer() and limits.min <= value <= limits.max
    else:
        fits = not np.isfinite(value) or abs(value) <= float(np.finfo(profile.type).max) * (1 + 1e-8)
    if not fits:
        raise OptionError(f"nodata is {value:g}, which the raster's type {profile.type} cannot hold. Check the value.")
    text = as_text(value, profile.type)
    bands = [replace(b, nodata=text) if b.nodata is None and not b.is_alpha else b for b in profile.bands]
    profile = replace(profile, bands=bands)
    others = [n for n, band in enumerate(bands) if not band.is_alpha and nodata_of(profile, n) != float(text)]
    return with_fill(profile, {band: [value] for band in others} if np.isfinite(value) else {})


def with_nodata_option(profile: Profile, nodata: float | str | None) -> Profile:
    """`profile` after the option of that name."""
    if nodata == NONE:
        return replace(profile, bands=[replace(band, fill=[]) for band in profile.bands])
    return profile if nodata is None else _with_nodata(profile, float(nodata))


def _with_alpha_as_data(survey: Survey) -> Profile:
    """Transparency is mostly off or on. GDAL also tags the fourth of four byte bands as alpha, whatever it holds."""
    profile = survey.profile
    drawn = np.concatenate([tile.drawn.planes[:, 0] for tile in survey.tiles.values()], 1)
    bands = list(profile.bands)
    for index, band in enumerate(bands):
        if not band.is_alpha or profile.planes_a_band != 1:
            continue
        shown = drawn[index][drawn[index] != 0]
        counts = np.unique(shown, return_counts=True)[1]
        if len(counts) > 16 and counts.max() < 0.2 * len(shown):
            # Its zeros hide the other bands in every viewer, so they stay just where they are.
            bands[index] = replace(band, kind="measurement", fill=[] if band.nodata_value == 0 else ["0"])
    return replace(
        profile, bands=bands, mask="" if profile.mask == "alpha" and not bands[-1].is_alpha else profile.mask
    )


def _plainly_classes(survey: Survey, band: int, overrides: BandOverrides) -> bool:
    """What can be told before the fill is known, and has to be: a mask's ground would pass for fill."""
    profile = survey.profile
    sample = survey.samples[band]
    is_alone = len(profile.bands) == 1
    stem = PurePath(survey.raster.files[0]).stem if is_alone else ""
    if (is_alone and overrides.has_value_table) or is_named(profile.bands[band], stem, sample):
        return True
    # Rare flags on an even ground, which the sample may have missed. Whatever they are, they cost little.
    is_even = len(sample.ordered) >= 1000 and sample.quantile(0.002) == sample.quantile(0.998)
    if is_even and sample.is_whole and survey.low[band] < survey.high[band] and len(profile.bands) <= DEEP:
        return True
    return len(sample.distinct) <= FEW_CODES and look_like_classes(sample, len(profile.bands))


def _classes_beside_fill(before: Survey, after: Survey, band: int) -> bool:
    """Without its fill, which would make any band look patchy. In a deep cube, with it too."""
    count = len(after.profile.bands)
    sample = after.samples[band]
    if count > DEEP:
        return look_like_classes(before.samples[band], count) and look_like_classes(sample, count)
    # A few codes or percentages on an empty ground, where other bands have data, are a mask of sorts.
    is_rare = len(sample.distinct) < 2 or (len(sample.distinct) <= 128 and after.valid[band] < after.valid.max() / 4)
    is_sparse = after.profile.bands[band].fill and sample.is_whole and after.valid[band] and is_rare
    return bool(is_sparse) or look_like_classes(sample, count)


def _read_with(survey: Survey, fill: dict[int, list[float]], to_coded: ToCoded | None) -> Survey:
    return replace(survey, profile=with_fill(survey.profile, fill)).read(survey.tiles_spanning(fill), to_coded)


def _with_found_fill(survey: Survey, bands: list[int], to_coded: ToCoded | None) -> Survey:
    """A second round finds what the first fill hid, such as a collar's second value."""
    for _ in range(2):
        if not (fill := find_fill(survey, bands)):
            break
        before = survey
        survey = _read_with(survey, fill, to_coded)
        bands = list(fill)
        if (kept := confirmed(fill, before, survey)) != fill:
            return _read_with(before, kept, to_coded) if kept else before
    return survey


def _can_be_listed(survey: Survey, band: int, codes: list[float]) -> bool:
    """Not if they are too many, or if they are most of a band whose few other values may be the codes instead."""
    sample = survey.samples[band]
    is_most = np.isin(sample.ordered, codes).sum() > len(sample.ordered) / 2
    is_doubtful = is_most and len(sample.distinct) - len(codes) <= 2 * SOME_CODES
    return len(survey.profile.bands[band].fill) + len(codes) <= FILL_LIMIT and not is_doubtful


def _with_code_runs(survey: Survey, bands: list[int], overrides: BandOverrides, to_coded: ToCoded | None) -> Survey:
    """Runs of codes become fill, or else make their band exact. A second round finds a run behind the first."""
    unlisted = [band for band in bands if overrides.guess_classes and has_huge_codes(survey, band)]
    for _ in range(2):
        runs = find_code_runs(survey, [band for band in bands if band not in unlisted])
        if overrides.guess_classes:
            unlisted += [band for band, codes in runs.items() if not _can_be_listed(survey, band, codes)]
        if not (fill := {band: codes for band, codes in runs.items() if band not in unlisted}):
            break
        survey = _read_with(survey, fill, to_coded)
        survey = replace(survey, profile=with_fill_sorted(survey.profile, list(fill)))
        bands = list(fill)
    return replace(survey, with_unlisted_codes=tuple(sorted(unlisted))) if unlisted else survey


def understand(
    raster: Raster,
    grid: TileGrid,
    overrides: BandOverrides,
    to_coded: ToCoded | None = None,
    threads: int = 1,
    progress: Progress = no_progress,
    tiles: Sequence[int] | None = None,
) -> Survey:
    """Survey `raster`, or its `tiles`. The survey's profile has each band's kind and fill."""
    profile = raster.profile
    tiles = range(len(grid)) if tiles is None else tiles
    profile = with_nodata_option(profile, overrides.nodata)
    survey = Survey(raster, profile, grid, threads).read(tiles, to_coded, progress=progress)
    if profile.planes_a_band == 2:
        return survey
    if (profile := _with_alpha_as_data(survey)) != survey.profile:
        survey = replace(survey, profile=profile).read(tiles, to_coded, progress=progress)
    classes = {n for n, band in enumerate(profile.bands) if is_declared(band)}
    unknown = [n for n, band in enumerate(profile.bands) if not band.is_alpha and n not in classes]
    if overrides.guess_classes and (digits := [n for n in find_digits(survey) if n in unknown]):
        survey = replace(survey, digits=tuple(digits))
        unknown = [n for n in unknown if n not in digits]
        # A digit that is tagged as alpha stays a measurement, since any other kind would make it transparency.
        classes |= {n for n in digits if profile.bands[n].role != "alpha"}
    if overrides.guess_classes:
        classes |= {n for n in unknown if _plainly_classes(survey, n, overrides)}
    with_its_fill = survey
    unknown = [n for n in unknown if n not in classes]
    if overrides.nodata != NONE:
        survey = _with_found_fill(survey, unknown, to_coded)
    if overrides.nodata != NONE and overrides.finds_code_runs:
        survey = _with_code_runs(survey, unknown, overrides, to_coded)
        classes |= set(survey.with_unlisted_codes)
    if overrides.guess_classes:
        classes |= {n for n in unknown if _classes_beside_fill(with_its_fill, survey, n)}
    bands = list(survey.profile.bands)
    for index, band in enumerate(survey.profile.bands):
        if index in classes:
            bands[index] = replace(profile.bands[index], kind="classes")
        elif band.kind == "classes":
            bands[index] = replace(band, kind="")
    if bands == survey.profile.bands:
        return survey
    # What looked like fill in a band of classes is one of its codes.
    codes = {n: survey.profile.bands[n].fill_values for n in classes}
    return replace(survey, profile=replace(profile, bands=bands)).read(with_its_fill.tiles_spanning(codes), to_coded)


def glance(raster: Raster, overrides: BandOverrides) -> Survey:
    """`understand` from a few tiles that are spread over the raster, its corners among them."""
    profile = raster.profile
    grid = TileGrid(profile.width, profile.height, 256 if profile.planes <= 16 else 128)
    rows, columns = (
        np.linspace(0, n - 1, GLANCE).round().astype(int) for n in (len(grid) // grid.columns, grid.columns)
    )
    return understand(raster, grid, overrides, tiles=np.unique(rows[:, None] * grid.columns + columns).tolist())


def with_fill_marked(raster: Raster) -> Profile:
    """The profile by which search and classification skip fill.

    Zero is not in it. Water is often clipped to that in some bands, so they skip only what is zero in all.
    """
    profile = (
        raster.profile if isinstance(raster, Archive) else glance(raster, BandOverrides(guess_classes=False)).profile
    )
    return replace(profile, bands=[replace(b, fill=[value for value in b.fill if value != "0"]) for b in profile.bands])
