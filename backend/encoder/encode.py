"""The encoder's steps in order: find the region, survey the raster, plan its bands, and meet the target."""

from __future__ import annotations

from dataclasses import replace
from typing import BinaryIO, NamedTuple

from ...definitions.options import CompressOptions, band_bounds
from ..parallel import Progress, ProgressTracker, thread_count
from ..raster.block import Raster
from .draft import Draft, EncodeContext
from .models import Models
from .plan import bare_header, plan
from .regions import find_region
from .survey import survey
from .targets import TargetSearch


class Encoding(NamedTuple):
    draft: Draft
    is_target_met: bool
    notes: list[str]


def encode(raster: Raster, models: Models, options: CompressOptions, spool: BinaryIO, progress: Progress) -> Encoding:
    """`spool` is a temporary file for the encoded tiles. It has to stay open until the draft is written."""
    profile, tracker = raster.profile, ProgressTracker(progress)
    bare = replace(bare_header(profile, models.codec.capabilities), style=options.style)
    for name in ("max_error", "roi_max_error"):  # fail before the long work
        if getattr(options, name) is not None:
            band_bounds(name, getattr(options, name), len(profile.bands))
    threads = thread_count(options.threads, bare.tile_samples)
    region = find_region(raster, bare.grid, options, tracker)
    options, notes = options if region else options.without_region(), list(raster.notes)
    tracker.begin(0.06)
    is_lossy = not options.lossless and options.max_error is None and profile.planes_a_band == 1
    found = survey(raster, bare.grid, is_lossy, threads, tracker)
    context = EncodeContext(raster, region, found.peak, spool, threads, options.device, tracker)
    search = TargetSearch(Draft(context, plan(bare, options, found, models, notes), models.codec), bare, options, found)
    return Encoding(search.run(), search.is_met, notes + search.notes)
