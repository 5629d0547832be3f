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
from ..codec.purpose import Purpose
from ..parallel import Progress, ProgressTracker, thread_count
from ..raster.block import Raster
from ..raster.memory import MemoryRaster
from .bands import BandOverrides, understand
from .draft import Draft, EncodeContext
from .models import Models
from .overviews import FIRST_LEVEL, has_overviews, has_statistics
from .plan import (
    check_bands,
    lossless_header,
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
    base_header: Header | None = None,
    origin: Origin | None = None,
    purpose: Purpose = Purpose.FILE,
) -> Encoding:
    """`spool` is a temporary file for the encoded tiles. It has to stay open until the draft is written.

    `base_header` takes the place of what `lossless_header` would give. `files` and `origin` count towards a size.
    """
    tracker = ProgressTracker(progress)
    if base_header is None:
        base_header = lossless_header(raster.profile, models.codec.capabilities)
    check_bands(options, raster.profile)
    if not models.is_trained:
        base_header = with_room_for_repeats(base_header, raster)
    threads = thread_count(options.threads, base_header.tile_samples)
    grid = base_header.grid
    region = find_region(raster, grid, options, tracker)
    if not region:
        options = options.without_region()
    notes = list(raster.notes)
    if len(grid) == 1:  # it is surveyed and encoded several times over, and read once
        raster = MemoryRaster(raster.profile, raster.read_block(raster.profile.window), raster.files)
    tracker.begin(0.06)
    to_coded = _as_they_are if options.is_lossy and raster.profile.planes_a_band == 1 else None
    overrides = BandOverrides.of(options, (file.entry.name for file in files))
    if purpose != Purpose.FILE and options.lossless and len(grid) == 1:  # all is exact, and has no overviews
        overrides = overrides._replace(guess_classes=False, finds_code_runs=False)
    survey = understand(raster, grid, overrides, to_coded=to_coded, threads=threads, progress=tracker)
    base_header = replace(with_effort(base_header, options.effort), profile=survey.profile, style=options.style)
    header = plan(base_header, options, survey=survey, models=models, notes=notes)
    if _needs_new_histograms(header, survey):
        tracker.begin(0.06)
        survey = with_histograms(survey, header, tracker)
    header = with_grids(header, survey, models)
    exact_bands = [number - 1 for number in listed(options.exact_bands or 0)]
    reduced = Reduced(header.profile, FIRST_LEVEL, exact_bands) if has_overviews(header) else None
    context = EncodeContext(
        raster=raster,
        region=region,
        peak=survey.peak,
        spool=spool,
        threads=threads,
        device=options.device,
        tracker=tracker,
        files=files,
        region_gain=region_gain(options),
        has_statistics=has_statistics(header),
        reduced=reduced,
        origin=origin,
        purpose=purpose,
    )
    search = TargetSearch(Draft(context, header, models.codec), base_header, options, survey)
    draft = search.run()
    bands = band_qualities(draft, survey)
    notes += [*decision_notes(draft.header), *search.notes, *warnings(draft, survey, bands)]
    return Encoding(draft, is_target_met=search.is_met, notes=notes, bands=bands, target_notes=search.notes)
