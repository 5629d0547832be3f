"""Decides what each band is coded with."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from ...definitions.errors import ModelError, OptionError, RasterError
from ...definitions.fields import listed
from ...definitions.options import DEFAULT_GAIN, CompressOptions, band_bounds
from ...definitions.registry import CODECS
from ..archive.contents import Contents
from ..archive.header import Header
from ..codec.grids import find_groups
from ..codec.layout import BandGroup, LossyLayout, Methods, RegionLayout
from ..codec.protocol import Capabilities
from ..models.classifiers import ClassifierConfig
from ..models.codecs import CodecConfig
from ..parallel import Progress, no_progress
from ..raster.block import Raster
from ..raster.colours import find_colours
from ..raster.profile import Profile
from ..resources import EXACT_MODELS
from .classes import DEEP
from .groups import band_groups, spans_decades
from .models import Models
from .report import subject
from .survey import Survey, ToCoded

TILE_PIXELS = 512 * 512
ONE_TILE_SAMPLES = 6 << 20  # a raster this small is one tile
SMALL_GRID = 200 * 200  # cells in a tile
DEEP_SAMPLES = 1 << 23  # with many bands, tiles shrink to stay below this


def lossless_header(profile: Profile, codec: Capabilities, one_tile_pixels: float = math.inf) -> Header:
    """A lossless header with the tile size for `profile`, once that is known to be within the format's limits."""
    side = codec.max_tile
    samples = profile.width * profile.height * profile.planes
    large = max(profile.width, profile.height) > side or samples > ONE_TILE_SAMPLES
    if large or profile.width * profile.height > one_tile_pixels or codec.memory_factor > 1:
        room = min(TILE_PIXELS, DEEP_SAMPLES // codec.memory_factor // profile.planes)
        while side > 16 and min(side, profile.width) * min(side, profile.height) > room:
            side //= 2
    header = Header(profile, side, bounds=[0.0] * len(profile.bands))
    header = with_effort(header, "default")
    try:
        header.check()
        Contents([header]).to_bytes()
    except ValueError as error:
        raise RasterError(f"The raster is beyond the limits of an archive: {error}.") from error
    return header


def with_effort(base_header: Header, effort: str) -> Header:
    """With the exact coder's model and methods for that effort."""
    return replace(base_header, exact_model=EXACT_MODELS[effort], methods=Methods(effort))


def with_room_for_repeats(base_header: Header, raster: Raster) -> Header:
    """With larger tiles if every band of the middle one is enlarged, since tiles of few cells code poorly."""
    grid = base_header.grid
    if len(grid) == 1:
        return base_header
    rows = len(grid) // grid.columns
    groups = find_groups(raster.read_block(grid.window(rows // 2 * grid.columns + grid.columns // 2)).planes)
    share = max(own.share if own and own.is_even else 1 for _, own in groups)
    side = base_header.tile
    while side < 2048 and share * side**2 < SMALL_GRID and 4 * side**2 * base_header.profile.planes <= DEEP_SAMPLES:
        side *= 2
    return base_header if share > 0.5 else replace(base_header, tile=side)


def with_grids(header: Header, survey: Survey, models: Models) -> Header:
    """Search reads the subbands of other archives, so a few repeats are not worth it. Trained models take all bands."""
    if header.lossy is None or models.is_trained or survey.repeated_share < 0.03:
        return header
    return replace(header, lossy=replace(header.lossy, grids=CODECS[header.lossy.codec].true_grids))


def check_bands(options: CompressOptions, profile: Profile) -> None:
    """Fail before the long work if an option does not fit the raster's bands."""
    count = len(profile.bands)
    for name in ("max_error", "max_relative_error", "roi_max_error"):
        if getattr(options, name) is not None:
            band_bounds(name, getattr(options, name), count)
    if (highest := max(listed(options.exact_bands or 0))) > count:
        raise OptionError(f"exact_bands has band {highest}, and the raster has {count}. Count from 1 to {count}.")


def _fragile_bands(survey: Survey, exact: set[int], model_bands: int, notes: list[str]) -> set[int]:
    """The digits and the bands with unlisted fill codes, unless a model that takes `model_bands` needs them."""
    causes = {
        "these look like the digits of one number, as in Terrain-RGB, where an error of 1 can be kilometres": (
            survey.digits
        ),
        "of a run of fill codes that cannot be listed as fill": survey.with_unlisted_codes,
    }
    fragile = {*survey.digits, *survey.with_unlisted_codes} - exact
    others = len(survey.profile.bands) - len(exact)
    is_needed = model_bands == others and len(fragile) < others
    for cause, found in causes.items():
        if not (bands := [band for band in found if band in fragile]):
            continue
        if is_needed:
            notes.append(f"{subject(bands)} lossy, since the model takes every band. That does harm, because {cause}.")
        else:
            notes.append(f"{subject(bands)} stored losslessly, because {cause}. The exact bands option overrules that.")
    return set() if is_needed else fragile


def _exact_bands(survey: Survey, options: CompressOptions, model_bands: int, notes: list[str]) -> set[int]:
    """`model_bands` is the number that a trained model takes; 0 if any will do."""
    profile = survey.profile
    bands = survey.profile.bands
    if profile.planes_a_band == 2 or (profile.type.endswith("int64") and options.is_lossy):
        notes.append(f"The raster is stored losslessly, because lossy coding cannot hold {profile.type} samples.")
        return set(range(len(bands)))
    declared = [n for n, band in enumerate(bands) if band.holds_classes]
    if declared:
        notes.append(f"{subject(declared)} stored losslessly, because palette and class values must not change.")
    exact = {*declared, *(n for n, band in enumerate(bands) if band.is_alpha)}
    exact |= {number - 1 for number in listed(options.exact_bands or 0) if number}
    exact |= _fragile_bands(survey, exact, model_bands, notes)
    explained = {*exact, *survey.digits, *survey.with_unlisted_codes}
    guessed = [n for n, band in enumerate(bands) if band.kind == "classes" and n not in explained]
    if guessed and model_bands == len(bands) - len(exact):
        notes.append(f"{subject(guessed)} like classes or flags, but lossy, since the model takes every band.")
    elif guessed:
        exact |= set(guessed)
        notes.append(
            f"{subject(guessed)} stored losslessly, because by name or by values these look like classes or flags. "
            "The exact bands option overrules that."
        )
    keeps_flat = not options.is_lossy or (model_bands and survey.peak)
    return exact if keeps_flat else exact | set(np.flatnonzero(survey.low >= survey.high).tolist())


def _order(profile: Profile, bands: list[int], config: CodecConfig | ClassifierConfig, name: str) -> list[int]:
    """The lossy `bands` as a model takes them; empty if that is as they are."""
    if config.bands and len(bands) != config.bands:
        raise ModelError(f"{name} takes {config.bands} band(s), and the raster has {len(bands)}. Use another model.")
    colours = [find_colours(profile).get(colour, -1) for colour in ("red", "green", "blue")]
    order = colours if config.rgb and sorted(colours) == bands else profile.in_order(bands, config.band_names)
    return order if order != bands else []


def _lossy_layout(
    lossy: LossyLayout, base_header: Header, bands: list[int], models: Models, options: CompressOptions
) -> LossyLayout:
    """`lossy` with its codec and model, once they are known to suit the raster and the region."""
    can = models.codec.capabilities
    model = models.codec.model
    name = models.file_name
    config = model.config if model else models.steps
    order = _order(base_header.profile, bands, config, name) if config else []
    models.codec.check(lossy, base_header.tile)
    if options.has_region and can.picture == "none":
        raise OptionError(f"Archives of {name} hold no picture, so they take no region. Leave it out.")
    if options.has_region and not (can.region_gains or options.roi_lossless or options.roi_max_error is not None):
        raise OptionError(f"{name} cannot code a region more finely. Ask for a bound or lossless there.")
    if model:
        lossy = replace(lossy, link=model.name) if options.link_model else replace(lossy, embedded=len(model.packed))
    steps = models.steps.steps if models.steps else None
    return replace(lossy, codec=models.codec_name, order=order, subbands=steps, no_picture=can.picture == "none")


def _groups(survey: Survey, bands: list[int], models: Models, options: CompressOptions) -> list[BandGroup]:
    if models.is_trained:
        if options.transform == "log" or options.band_steps == "own":
            raise OptionError(f"{models.file_name} takes bands as they are. Leave out the transform and band steps.")
        return []
    stem = PurePath(survey.raster.files[0]).stem
    logs = [n for n in bands if survey.high[n] > 0]
    if options.transform != "log":
        guessing = options.transform == "auto"
        logs = [n for n in logs if guessing and spans_decades(survey.profile.bands[n], stem, survey.samples[n])]
        if len(bands) > DEEP and len(logs) < len(bands) / 2:  # the darkest bands of a spectrometer
            logs = []
    if (survey.low[logs] <= 0).any():
        survey = survey.read(survey.tiles, positive=logs)
    return band_groups(survey, bands, logs, options.band_steps)


def _region_layout(options: CompressOptions, count: int) -> RegionLayout | None:
    if options.roi_lossless or options.roi_max_error is not None:
        inside = 0 if options.roi_max_error is None else options.roi_max_error
        return RegionLayout(band_bounds("roi_max_error", inside, count))
    if options.has_region and options.max_error is not None:
        return RegionLayout([b / region_gain(options) for b in band_bounds("max_error", options.max_error, count)])
    return RegionLayout() if options.has_region else None


def region_gain(options: CompressOptions) -> float:
    """How many times tighter a bound is inside the region."""
    return float(10 ** ((options.roi_gain or DEFAULT_GAIN) / 20))


def plan(base_header: Header, options: CompressOptions, survey: Survey, models: Models, notes: list[str]) -> Header:
    """The header with each band lossless, bounded or lossy. The reasons for exact bands are added to `notes`."""
    count = len(base_header.profile.bands)
    codec = models.codec
    if options.lossless:
        return replace(base_header, region=RegionLayout() if options.has_region else None)
    model_bands = models.steps.bands if models.steps else codec.capabilities.bands
    exact = _exact_bands(survey, options, model_bands, notes)
    region = _region_layout(options, count)
    if options.max_relative_error is not None:
        asked = band_bounds("max_relative_error", options.max_relative_error, count)
        return replace(base_header, relative=[0.0 if n in exact else asked[n] for n in range(count)], region=region)
    bounds: list[float | None] = [None] * count
    if options.max_error is not None:
        bounds = list(band_bounds("max_error", options.max_error, count))
    bounds = [0.0 if band in exact else bound for band, bound in enumerate(bounds)]
    if None not in bounds:
        return replace(base_header, bounds=bounds, region=region)
    bands = [band for band in range(count) if band not in exact]
    low, high = float(survey.low[bands].min()), float(survey.high[bands].max())
    if groups := _groups(survey, bands, models, options):
        high = float(f"{0.51 * max(group.span for group in groups):.3g}")  # the groups' own ranges are what clips
        low = -high
    lossy = LossyLayout(codec.model_hash(options.effort), low, high, groups=groups)
    lossy = _lossy_layout(lossy, base_header, bands=bands, models=models, options=options)
    if not exact and not (region and region.bounds):
        base_header = replace(base_header, exact_model="", methods=None)
    return replace(base_header, lossy=lossy, bounds=bounds if exact else [], region=region)


def _to_coded(header: Header) -> ToCoded:
    lossy = header.lossy_planes
    groups = header.lossy.groups if header.lossy else []

    @np.errstate(all="ignore")  # invalid samples are scaled too
    def to_coded(planes: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not groups:
            return planes[lossy], valid[lossy]
        coded = np.concatenate([group.to_coded(planes[group.bands]) for group in groups])
        return coded, np.concatenate([valid[group.bands] for group in groups])

    return to_coded


def with_histograms(survey: Survey, header: Header, progress: Progress = no_progress) -> Survey:
    """Read again, for the histograms of what the lossy codec gets under the plan `header`."""
    return survey.read(range(len(survey.grid)), _to_coded(header), progress=progress)
