"""Decides what each band is coded with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...definitions.errors import ModelError, OptionError, RasterError
from ...definitions.options import DEFAULT_GAIN, CompressOptions, band_bounds
from ..archive.header import Header
from ..codec.layout import LossyLayout, RegionLayout
from ..codec.protocol import Capabilities
from ..models.classifiers import ClassifierConfig
from ..models.codecs import CodecConfig
from ..raster.colours import find_colours
from ..raster.profile import Profile
from ..resources import BUNDLED_HASHES
from .models import Models
from .survey import Survey

EXACT_MODEL = "predictive-1"
TILE_PIXELS = 512 * 512
ONE_TILE_SAMPLES = 6 << 20  # a raster this small is one tile
DEEP_SAMPLES = 1 << 23  # with many bands, tiles shrink to stay below this


def bare_header(profile: Profile, codec: Capabilities) -> Header:
    """A lossless header with the tile size for `profile`, once that is known to be within the format's limits."""
    side = codec.max_tile
    samples = profile.width * profile.height * profile.planes
    large = max(profile.width, profile.height) > side or samples > ONE_TILE_SAMPLES
    if large or codec.memory_factor > 1:
        room = min(TILE_PIXELS, DEEP_SAMPLES // codec.memory_factor // profile.planes)
        while side > 16 and min(side, profile.width) * min(side, profile.height) > room:
            side //= 2
    header = Header(profile, side, bounds=[0.0] * len(profile.bands), exact_model=BUNDLED_HASHES[EXACT_MODEL])
    try:
        header.check()
        header.to_bytes()
    except ValueError as error:
        raise RasterError(f"The raster is beyond the limits of an archive: {error}.") from error
    return header


def _numbered(bands: list[int]) -> str:
    listed = ", ".join(str(band + 1) for band in bands[:8]) + (f" and {len(bands) - 8} more" if len(bands) > 8 else "")
    return f"Band {listed} is" if len(bands) == 1 else f"Bands {listed} are"


def _always_exact(profile: Profile, survey: Survey, bounded: bool, fixed_bands: bool, notes: list[str]) -> set[int]:
    everything = set(range(len(profile.bands)))
    if profile.planes_a_band == 2 or (profile.type.endswith("int64") and not bounded):
        notes.append(f"The raster is stored losslessly, because lossy coding cannot hold {profile.type} samples.")
        return everything
    classes = [n for n, band in enumerate(profile.bands) if band.holds_classes]
    if classes:
        notes.append(f"{_numbered(classes)} stored losslessly, because palette and class values must not change.")
    elif survey.looks_like_classes and not bounded and survey.low[0] < survey.high[0]:
        notes.append("The raster is stored losslessly, because its few values in patches look like classes.")
        return everything
    alpha = {n for n, band in enumerate(profile.bands) if band.role == "alpha"}
    keeps_flat_lossy = bounded or (fixed_bands and survey.peak)
    flat = [] if keeps_flat_lossy else np.flatnonzero(survey.low >= survey.high).tolist()
    return {*classes, *alpha, *flat}


def _order(profile: Profile, bands: list[int], config: CodecConfig | ClassifierConfig, name: str) -> list[int]:
    """The lossy `bands` as a model takes them; empty if that is as they are."""
    if config.bands and len(bands) != config.bands:
        raise ModelError(f"{name} takes {config.bands} band(s), and the raster has {len(bands)}. Use another model.")
    colours = [find_colours(profile).get(colour, -1) for colour in ("red", "green", "blue")]
    order = colours if config.rgb and sorted(colours) == bands else profile.in_order(bands, config.band_names)
    return order if order != bands else []


def _lossy_layout(
    lossy: LossyLayout, bare: Header, bands: list[int], models: Models, options: CompressOptions
) -> LossyLayout:
    """`lossy` with its codec and model, once they are known to suit the raster and the region."""
    can, model, name = models.codec.capabilities, models.codec.model, models.file_name
    config = model.config if model else models.steps
    order = _order(bare.profile, bands, config, name) if config else []
    models.codec.check(lossy, bare.tile)
    if options.has_region and can.picture == "none":
        raise OptionError(f"Archives of {name} hold no picture, so they take no region. Leave it out.")
    if options.has_region and not (can.region_gains or options.roi_lossless or options.roi_max_error is not None):
        raise OptionError(f"{name} cannot code a region more finely. Ask for a bound or lossless there.")
    if model:
        lossy = replace(lossy, link=model.name) if options.link_model else replace(lossy, embedded=len(model.packed))
    steps = models.steps.steps if models.steps else None
    return replace(lossy, codec=models.codec_name, order=order, subbands=steps, no_picture=can.picture == "none")


def plan(bare: Header, options: CompressOptions, survey: Survey, models: Models, notes: list[str]) -> Header:
    count, codec, region = len(bare.profile.bands), models.codec, RegionLayout() if options.has_region else None
    if options.lossless:
        return replace(bare, region=region)
    exact = _always_exact(
        bare.profile, survey, options.max_error is not None, bool(models.steps or codec.capabilities.bands), notes
    )
    asked = None if options.max_error is None else band_bounds("max_error", options.max_error, count)
    bounds = [0.0 if band in exact else asked[band] if asked else None for band in range(count)]
    if options.roi_lossless or options.roi_max_error is not None:
        inside = 0 if options.roi_max_error is None else options.roi_max_error
        region = RegionLayout(band_bounds("roi_max_error", inside, count))
    elif region and asked:
        region = RegionLayout([bound / 10 ** ((options.roi_gain or DEFAULT_GAIN) / 20) for bound in asked])
    if None not in bounds:
        return replace(bare, bounds=bounds, region=region)
    bands = [band for band in range(count) if band not in exact]
    low, high = float(survey.low[bands].min()), float(survey.high[bands].max())
    lossy = _lossy_layout(LossyLayout(codec.model_hash(options.effort), low, high), bare, bands, models, options)
    exact_model = bare.exact_model if exact or (region and region.bounds) else ""
    return replace(bare, lossy=lossy, bounds=bounds if exact else [], exact_model=exact_model, region=region)


def low_detail_note(survey: Survey, mean_squares: np.ndarray) -> list[str]:
    """A warning about bands whose own range is small beside the error. One step serves all bands."""
    with np.errstate(invalid="ignore"):
        bands = np.flatnonzero(np.sqrt(mean_squares) > 0.1 * np.abs(survey.high - survey.low)).tolist()
    if not bands:
        return []
    return [
        f"{_numbered(bands)} left with little detail: the RMS error is over a tenth of the band's range. "
        "Lower the ratio, or set a largest error for each band."
    ]
