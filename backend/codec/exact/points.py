"""Codes bands of integers with the predictive or the scanline codec, with or without copies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.ans import Stream
from ...entropy.engine import Engine
from ..parts import PARTS
from ..predictive.tile import PredictiveTile
from .copies import code_copies, find_copies, seem_worthwhile
from .trials import SMALL_SAMPLES, code_choice, size_of, write_smallest

PREDICTIVE, SCANLINE, WIDE_SCANLINE = range(3)
SCANLINE_GAIN = 0.05  # on a crop; less does not repay slower decoding and the loss of coarse levels
COPIES_GAIN = 0.01


class Settings(NamedTuple):
    engine: Engine
    parallax: bool
    effort: str | None  # None for a layout without `methods`


class Method(NamedTuple):
    codec: int = PREDICTIVE
    has_copies: bool = False


class Points(NamedTuple):
    """Arrays are (bands, height, width)."""

    live: np.ndarray
    spacings: list[int]
    source: np.ndarray | None  # float64; None for a reader


def _code(settings: Settings, streams: list[Stream], points: Points, method: Method) -> np.ndarray:
    (live, spacings, source), level, copies = points, PARTS - len(streams), None
    if settings.effort:
        method = Method(code_choice(streams[0], 2, method.codec), bool(code_choice(streams[0], 1, method.has_copies)))
    if method.has_copies:
        copies = code_copies(streams[0], live.shape, None if source is None else find_copies(source, live))
    if method.codec == PREDICTIVE:
        tile = PredictiveTile(
            settings.engine, streams, live, spacings, settings.parallax, copies, settings.effort == "fast"
        )
        return tile.decode(level) if source is None else tile.encode(source)
    if method.codec > WIDE_SCANLINE:
        raise ArchiveError("a tile's method is of no known kind")
    from ..scanline.tile import code_scanlines  # most archives never need its kernels

    copies = copies or [np.zeros((2, *live.shape[1:]), bool)] * len(live)
    image = code_scanlines(streams[0], live, copies, spacings, method.codec == WIDE_SCANLINE, source)
    return image[:, :: 1 << level, :: 1 << level]


def _start(counts: np.ndarray, side: int, size: int) -> int:
    """Of `side` lines around the median of `counts`, which are of every fourth line."""
    middle = 4 * int(counts.cumsum().searchsorted(counts.sum() / 2)) if counts.any() else size // 2
    return max(min(middle - side // 2, size - side), 0)


def _crop(live: np.ndarray, source: np.ndarray) -> tuple[slice, ...]:
    """At most SMALL_SAMPLES, from the middle of what is live and not flat."""
    bands = min(len(live), 16)
    side = min(int((SMALL_SAMPLES / bands) ** 0.5), 160)
    busy = live[0, ::4, 1::4] & (source[0, ::4, 1::4] != source[0, ::4, :-1:4])
    top = _start(busy.sum(1), side, live.shape[1])
    left = _start(busy[top // 4 : (top + side) // 4].sum(0), side, live.shape[2])
    return np.s_[:bands, top : top + side, left : left + side]


def _follows_exact_rules(source: np.ndarray, live: np.ndarray) -> bool:
    """Whether many samples continue the colour of the sample on their left, a plane or a line exactly."""
    across, pairs = np.diff(source, axis=2), live[:, :, 1:] & live[:, :, :-1]
    for axis in range(3):
        exact = (np.diff(across, axis=axis) == 0) & np.delete(pairs, 0, axis)
        if np.count_nonzero(exact) > 0.15 * max(np.count_nonzero(np.delete(pairs, 0, axis)), 1):
            return True
    return False


def _methods_to_try(settings: Settings, points: Points, source: np.ndarray) -> list[Method]:
    """Small tiles try all that may suit them. For large ones a crop decides."""
    is_small = source.size <= SMALL_SAMPLES
    place = np.s_[:, :, :] if is_small else _crop(points.live, source)
    live, sample = points.live[place].copy(), source[place].copy()
    crop = Points(live, points.spacings[: len(live)], sample)
    with_copies = [False, True] if seem_worthwhile(find_copies(sample, live), live) else [False]
    codecs = [PREDICTIVE]
    if settings.effort == "best":
        codecs.append(WIDE_SCANLINE)
    elif settings.effort == "default" and (
        is_small or (max(crop.spacings) == 1 and _follows_exact_rules(sample, live))
    ):
        codecs.append(SCANLINE)
    methods = [Method(codec, has_copies) for codec in codecs for has_copies in with_copies]
    if is_small or len(methods) == 1 or (settings.effort == "best" and len(with_copies) == 1):
        return methods

    def cost(method: Method) -> float:
        size = size_of([Stream()] * PARTS, lambda streams, tried: _code(settings, streams, crop, tried), method)
        return size * (1 + SCANLINE_GAIN * (method.codec == SCANLINE) + COPIES_GAIN * method.has_copies)

    ranked = sorted(methods, key=cost)
    if settings.effort == "best":
        return [next(method for method in ranked if method.codec == codec) for codec in codecs]
    return ranked[:1]


def code_points(settings: Settings, streams: list[Stream], points: Points) -> np.ndarray:
    """Returns the decoded points, at the level that `streams` reach."""
    methods = [Method()]
    if points.source is not None and settings.effort:
        methods = _methods_to_try(settings, points, points.source)
    return write_smallest(streams, lambda own, method: _code(settings, own, points, method), methods)
