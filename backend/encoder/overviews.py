"""Adds what makes a large archive quick to open, within one per cent: its statistics, and overviews for drawing."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from ...definitions.options import CompressOptions
from ..archive.header import Header, Overview
from ..codec.layout import Layout
from ..metrics.moments import band_statistics
from ..parallel import ProgressTracker, no_progress
from .draft import Draft, EncodeContext
from .models import sort_models
from .plan import lossless_header, plan, with_histograms
from .rate import RateController, size_goal
from .reduced import Reduced
from .survey import Survey

SHARE = 0.0095  # of the archive's bytes
FEW_TILES = 8  # their statistics are quickly found
LARGE_SIDE = 4000  # a smaller raster fills a screen at finer levels than an overview could have
FIRST_LEVEL, LAST_FIRST_LEVEL = 3, 5  # finer levels would need too many bytes; coarser ones would not help
LEVELS_APART = 2  # a level between comes from the first parts of the overview below
SMALL_SIDE = 2048  # an overview this small needs none of its own
MOST_BITS = 3.0  # a sample; more would not be seen, and would take longer to decode
MOST_ERROR = 0.3  # of a band's standard deviation
SLACK = 0.3  # an overview may fall this far short of its bytes, so that one pass mostly does
HEADER_BYTES = 250  # of an overview
STATISTICS_BYTES = 60  # of a band


def has_statistics(header: Header) -> bool:
    """Whether the raster is to get them: it has more than a few tiles, and a picture."""
    return len(header.grid) > FEW_TILES and not (header.lossy and header.lossy.no_picture)


def has_overviews(header: Header) -> bool:
    """Whether the raster is to get them: it gets statistics, and a side has at least LARGE_SIDE pixels."""
    return has_statistics(header) and max(header.profile.window) >= LARGE_SIDE


def reserved_share(header: Header, budget: float) -> float:
    """Of a size target, for what `with_extras` will add."""
    if has_overviews(header):
        return SHARE
    return min(STATISTICS_BYTES * (len(header.profile.bands) + 1) / budget, SHARE) if has_statistics(header) else 0


def _encoded(reduced: Reduced, context: EncodeContext, budget: float) -> Draft | None:
    """Measurements are lossy, with the quickest model. None if it does not fit into `budget` bytes."""
    raster = reduced.raster
    models, options = sort_models(CompressOptions(effort="fast"))
    base_header = lossless_header(raster.profile, models.codec.capabilities, 0)
    survey = Survey(raster, raster.profile, base_header.grid, context.threads).read(range(len(base_header.grid)))
    header = plan(base_header, options, survey=survey, models=models, notes=[])
    context = EncodeContext(
        raster=raster,
        region=None,
        peak=survey.peak,
        spool=context.spool,
        threads=context.threads,
        device=context.device,
        tracker=ProgressTracker(no_progress),
    )
    draft = Draft(context, header, models.codec)
    if header.lossy is None:
        draft = draft.encode(range(len(header.grid)), None, 1)
        return draft if draft.size <= budget else None
    controller = RateController(draft, with_histograms(survey, header).histograms, header.lossy.high - header.lossy.low)
    for size in dict.fromkeys([min(budget, MOST_BITS * raster.profile.samples / 8 + draft.size), budget]):
        draft, is_safe = controller.meet(size_goal(draft, size)._replace(slack=SLACK))
        if is_safe:
            return draft if _is_recognisable(draft, survey) else None
    return None


def _is_recognisable(draft: Draft, survey: Survey) -> bool:
    """Masks and classes may have left too few bytes for the picture."""
    errors = draft.errors()
    lossy = draft.plan.lossy_planes
    variances = np.array([survey.samples[n].ordered.var() if len(survey.samples[n].ordered) else 0 for n in lossy])
    return bool(np.mean(errors.squares[lossy] <= MOST_ERROR**2 * variances * errors.count[lossy]) >= 0.5)


def _overview(draft: Draft, level: int) -> Overview:
    return Overview(**{field.name: getattr(draft.plan, field.name) for field in fields(Layout)}, level=level)


def with_extras(draft: Draft) -> Draft:
    """Whatever does not fit is left out: readers then take it from the tiles."""
    context = draft.context
    if not context.has_statistics:
        return draft
    limit = draft.size * (1 + SHARE)
    statistics = band_statistics(draft.plan.profile, (tile.moments for tile in draft.tiles.values()))
    extended = replace(draft, plan=replace(draft.plan, statistics=statistics))
    if extended.size <= limit:
        draft = extended
    reduced = context.reduced
    while reduced and (room := limit - draft.size) > HEADER_BYTES:
        context.tracker(1, "Making overviews")
        is_last = max(reduced.raster.profile.window) <= SMALL_SIDE
        if overview := _encoded(reduced, context, room if is_last else 0.85 * room):
            header = replace(draft.plan, overviews=[*draft.plan.overviews, _overview(overview, reduced.level)])
            extended = replace(draft, plan=header, overviews=[*draft.overviews, overview])
            if extended.size > limit:
                break
            draft = extended
        if (is_last and draft.overviews) or (not overview and (draft.overviews or reduced.level >= LAST_FIRST_LEVEL)):
            break
        reduced = reduced.smaller(LEVELS_APART if overview else 1)
    return draft
