"""Codes bands of integers with the predictive, the scanline or the linear codec, with or without copies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.adaptive import AdaptiveIntCoder
from ...entropy.ans import Stream
from ...entropy.engine import Engine
from ..parts import PARTS
from ..predictive.tile import PredictiveTile
from ..purpose import Purpose
from .copies import code_copies, find_copies
from .trials import code_choice

PREDICTIVE, SCANLINE, WIDE_SCANLINE, LINEAR = range(4)


class Settings(NamedTuple):
    """What is the same for the exact layers of all tiles of a raster."""

    engine: Engine
    parallax: bool
    has_methods: bool  # without them, as in format version 1, a tile has no choices
    effort: str
    is_tiled: bool  # the raster has several tiles, so that its coarse levels matter
    purpose: Purpose = Purpose.FILE


class Method(NamedTuple):
    """One way to code a tile's points."""

    codec: int = PREDICTIVE
    has_copies: bool = False
    order: tuple[int, ...] = ()  # this and the next are for the scanline codec; empty for the bands' own order
    by_columns: bool = False


class Points(NamedTuple):
    """Bands as the integers of their lattices. Arrays are (bands, height, width)."""

    live: np.ndarray
    spacings: list[int]
    source: np.ndarray | None  # float64; None for a reader


def _code_order(stream: Stream, count: int, order: tuple[int, ...]) -> list[int]:
    if not code_choice(stream, 1, bool(order)):
        return list(range(count))
    coded = AdaptiveIntCoder().many(stream, count, np.diff(order, prepend=0) if order else None).cumsum().tolist()
    if sorted(coded) != list(range(count)):
        raise ArchiveError("a tile's order of bands is wrong")
    return coded


def _code_scanlines(stream: Stream, points: Points, copies: list[np.ndarray] | None, method: Method) -> np.ndarray:
    from ..scanline.tile import code_scanlines  # most archives never need its kernels

    order = _code_order(stream, len(points.live), method.order)
    axes = (0, 2, 1) if code_choice(stream, 1, method.by_columns) else (0, 1, 2)
    live = points.live[order].transpose(axes)
    source = None if points.source is None else points.source.astype(np.int32)[order].transpose(axes)
    maps = np.array(copies)[order] if copies else np.zeros((len(order), 2, *points.live.shape[1:]), bool)
    maps = maps if axes[1] == 1 else maps[:, ::-1].swapaxes(2, 3).copy()
    spacings = [points.spacings[band] for band in order]
    is_wide = method.codec == WIDE_SCANLINE
    decoded = code_scanlines(stream, live, copies=list(maps), spacings=spacings, wide=is_wide, source=source)
    return decoded.transpose(axes)[np.argsort(order)]


def code_by_method(settings: Settings, streams: list[Stream], points: Points, method: Method) -> np.ndarray:
    """Write `points` by `method`, or read them by the one that the streams name. Returns them as decoded."""
    live, spacings, source = points
    level = PARTS - len(streams)
    copies = None
    if settings.has_methods:
        method = method._replace(codec=code_choice(streams[0], 2, method.codec))
        if method.codec != LINEAR and code_choice(streams[0], 1, method.has_copies):
            copies = code_copies(streams[0], live.shape, None if source is None else find_copies(source, live))
    if method.codec == PREDICTIVE:
        tile = PredictiveTile(
            settings.engine,
            streams,
            live,
            spacings,
            parallax=settings.parallax,
            copies=copies,
            in_haste=settings.effort == "fast",
        )
        return tile.decode(level) if source is None else tile.encode(source)
    if method.codec == LINEAR:
        from .linear import code_linear  # files never need its kernels

        image = code_linear(streams[0], settings.engine.model.tables, live, spacings, source)
        return image[:, :: 1 << level, :: 1 << level]
    return _code_scanlines(streams[0], points, copies, method)[:, :: 1 << level, :: 1 << level]
