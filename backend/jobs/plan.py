"""Decides what each band is coded with."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..archive.header import NEURAL_TILE, Header, Lossy, Region
from ..classification.config import ClassifierConfig
from ..codec.models import CodecConfig, UserModel
from ..entropy.model import bundled_hash
from ..errors import ModelError, OptionError, RasterError
from ..options import DEFAULT_GAIN, CompressOptions, band_bounds
from ..raster.colours import find_colours
from ..raster.profile import Profile
from .models import Models
from .survey import Survey

LOSSY_MODELS = {"fast": "wavelet-fast-1", "default": "wavelet-1", "best": "wavelet-best-1"}
EXACT_MODEL = "predictive-1"
TILE_PIXELS = 512 * 512
WHOLE_SAMPLES = 6 << 20  # a raster this small is one tile
DEEP_SAMPLES = 1 << 23  # with many bands, tiles shrink to stay below this


def bare_header(profile: Profile, neural: bool = False) -> Header:
    """A lossless header with the tile size for `profile`, once that is known to be within the format's limits."""
    side = NEURAL_TILE if neural else 2048
    large = max(profile.width, profile.height) > side or profile.width * profile.height * profile.planes > WHOLE_SAMPLES
    if large or neural:  # a network's feature maps take far more memory than its samples
        room = min(TILE_PIXELS, DEEP_SAMPLES // (2 if neural else 1) // profile.planes)
        while side > 16 and min(side, profile.width) * min(side, profile.height) > room:
            side //= 2
    header = Header(profile, side, bounds=[0.0] * len(profile.bands), exact_model=bundled_hash(EXACT_MODEL).hex())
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
    flat = (
        set() if bounded or (fixed_bands and survey.peak) else set(np.flatnonzero(survey.low >= survey.high).tolist())
    )
    return {*classes, *alpha, *flat}


def _with_model(lossy: Lossy, model: UserModel, options: CompressOptions, tile: int) -> Lossy:
    config, span = model.config, lossy.high - lossy.low
    if config.neural:
        if config.network == "task-codec" and config.patch > tile:
            raise ModelError(f"The patches of {model.name} are too large for so many bands. Train it with {tile}.")
        low, high = min(config.centre) - 3 * config.spread, max(config.centre) + 3 * config.spread
        if not 0.02 < span / (high - low) < 50 or max(lossy.low - high, low - lossy.high) > 3 * (high - low):
            raise ModelError(
                f"{model.name} was trained on values from about {low:.4g} to {high:.4g}, and the raster's run from "
                f"{lossy.low:.4g} to {lossy.high:.4g}. Scale it alike, or use another model."
            )
        if options.has_region and not config.has_picture:
            raise OptionError(f"Archives of {model.name} hold no picture, so they take no region. Leave it out.")
        if options.has_region and not (config.takes_gains or options.roi_lossless or options.roi_max_error is not None):
            raise OptionError(f"{model.name} cannot code a region more finely. Ask for a bound or lossless there.")
    place: dict[str, Any] = {"link": model.name} if options.link_model else {"embedded": len(model.packed)}
    return replace(
        lossy,
        model=model.hash,
        codec="neural" if config.neural else "wavelet",
        no_picture=not config.has_picture,
        **place,
    )


def _order(profile: Profile, bands: list[int], config: CodecConfig | ClassifierConfig, name: str) -> list[int]:
    """The lossy `bands` as a model takes them; empty if that is as they are."""
    if config.bands and len(bands) != config.bands:
        raise ModelError(f"{name} takes {config.bands} band(s), and the raster has {len(bands)}. Use another model.")
    colours = [find_colours(profile).get(colour, -1) for colour in ("red", "green", "blue")]
    order = colours if config.rgb and sorted(colours) == bands else profile.in_order(bands, config.band_names)
    return order if order != bands else []


def plan(bare: Header, options: CompressOptions, survey: Survey, models: Models, notes: list[str]) -> Header:
    count, region = len(bare.profile.bands), Region() if options.has_region else None
    if options.lossless:
        return replace(bare, region=region)
    exact = _always_exact(bare.profile, survey, options.max_error is not None, models.fix_bands, notes)
    asked = None if options.max_error is None else band_bounds("max_error", options.max_error, count)
    bounds = [0.0 if band in exact else asked[band] if asked else None for band in range(count)]
    if options.roi_lossless or options.roi_max_error is not None:
        inside = 0 if options.roi_max_error is None else options.roi_max_error
        region = Region(band_bounds("roi_max_error", inside, count))
    elif region and asked:
        region = Region([bound / 10 ** ((options.roi_gain or DEFAULT_GAIN) / 20) for bound in asked])
    if None not in bounds:
        return replace(bare, bounds=bounds, region=region)
    bands = [band for band in range(count) if band not in exact]
    lossy = Lossy(
        bundled_hash(LOSSY_MODELS[options.effort]).hex(),
        float(survey.low[bands].min()),
        float(survey.high[bands].max()),
    )
    if model := models.codec:
        order = _order(bare.profile, bands, model.config, model.name)
        lossy = replace(_with_model(lossy, model, options, bare.tile), order=order)
    elif models.steps:
        lossy = replace(
            lossy, subbands=models.steps.steps, order=_order(bare.profile, bands, models.steps, models.name)
        )
    exact_model = bare.exact_model if exact or (region and region.bounds) else ""
    return replace(bare, lossy=lossy, bounds=bounds if exact else [], exact_model=exact_model, region=region)


def starved_bands(survey: Survey, mean_squares: np.ndarray) -> list[str]:
    """A warning about bands whose own range is small beside the error. One step serves all bands."""
    with np.errstate(invalid="ignore"):
        bands = np.flatnonzero(np.sqrt(mean_squares) > 0.1 * np.abs(survey.high - survey.low)).tolist()
    if not bands:
        return []
    return [
        f"{_numbered(bands)} left with little detail: the RMS error is over a tenth of the band's range. "
        "Lower the ratio, or set a largest error for each band."
    ]
