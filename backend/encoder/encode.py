"""The encoder's steps in order: find the region, understand the raster, plan its bands, and meet the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np

from ...definitions.fields import listed
from ...definitions.options import CompressOptions
from ..archive.contents import Origin
from ..archive.header import Header
from ..archive.packed_file import PackedFile
from ..parallel import Progress, ProgressTracker, thread_count
from ..raster.block import Raster
from ..raster.memory import MemoryRaster
from .bands import BandOverrides, understand
from .draft import Draft, EncodeContext
from .models import Models
from .overviews import FIRST_LEVEL, has_overviews, has_statistics
from .plan import (
    bare_header,
    check_bands,
    plan,
    region_gain,
    with_effort,
    with_grids,
    with_histograms,
    with_room_for_repeats,
)
from .qualities import BandQuality
from .reduced import Reduced
from .regions import find_region
from .report import band_qualities, decision_notes, warnings
from .survey import Survey
from .targets import TargetSearch


class Encoding(NamedTuple):
    """The finished draft, and what to tell the user about it."""

    draft: Draft
    is_target_met: bool
    notes: list[str]
    bands: list[BandQuality]
    target_notes: list[str]  # those of `notes` that say how the target was met


def _as_they_are(planes: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return planes, valid


def _needs_new_histograms(header: Header, survey: Survey) -> bool:
    """The survey's are of every band as it is. Constant bands add nothing to them."""
    varying = (survey.low < survey.high).tolist()
    has_exact = any(bound is not None and varies for bound, varies in zip(header.plane_bounds, varying))
    return header.lossy is not None and (has_exact or bool(header.lossy.groups))


def encode(
    raster: Raster,
    models: Models,
    options: CompressOptions,
    spool: BinaryIO,
    progress: Progress,
    files: Sequence[PackedFile] = (),
    bare: Header | None = None,
    origin: Origin | None = None,
    is_chunk: bool = False,
) -> Encoding:
    """`spool` is a temporary file for the encoded tiles. It has to stay open until the draft is written.

    `bare` takes the place of what `bare_header` would give. `files` and `origin` count towards a size.
    `is_chunk` marks an array in memory, for which time counts more than the last bytes if it is small.
    """
    tracker = ProgressTracker(progress)
    bare = bare or bare_header(raster.profile, models.codec.capabilities)
    check_bands(options, raster.profile)
    bare = bare if models.is_trained else with_room_for_repeats(bare, raster)
    threads = thread_count(options.threads, bare.tile_samples)
    grid = bare.grid
    region = find_region(raster, grid, options, tracker)
    options = options if region else options.without_region()
    notes = list(raster.notes)
    if len(grid) == 1:  # it is surveyed and encoded several times over, and read once
        raster = MemoryRaster(raster.profile, raster.read_block(raster.profile.window), raster.files)
    tracker.begin(0.06)
    to_coded = _as_they_are if options.is_lossy and raster.profile.planes_a_band == 1 else None
    overrides = BandOverrides.of(options, (file.entry.name for file in files))
    if is_chunk and options.lossless and len(grid) == 1:  # every band is exact anyway, and there are no overviews
        overrides = overrides._replace(guess_classes=False)
    survey = understand(raster, grid, overrides, to_coded, threads, tracker)
    bare = replace(with_effort(bare, options.effort), profile=survey.profile, style=options.style)
    header = plan(bare, options, survey, models, notes)
    if _needs_new_histograms(header, survey):
        tracker.begin(0.06)
        survey = with_histograms(survey, header, tracker)
    header = with_grids(header, survey, models)
    gain = region_gain(options)
    named = [number - 1 for number in listed(options.exact_bands or 0)]
    reduced = Reduced(header.profile, FIRST_LEVEL, named) if has_overviews(header) else None
    context = EncodeContext(raster, region, survey.peak, spool, threads, options.device, tracker, files, gain)
    context = replace(context, has_statistics=has_statistics(header), reduced=reduced, origin=origin, is_chunk=is_chunk)
    search = TargetSearch(Draft(context, header, models.codec), bare, options, survey)
    draft = search.run()
    bands = band_qualities(draft, survey)
    notes += [*decision_notes(draft.header), *search.notes, *warnings(draft, survey, bands)]
    return Encoding(draft, search.is_met, notes, bands, search.notes)
