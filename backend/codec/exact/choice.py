"""Picks the method for bands of integers, by trials on the tile or on a crop of it."""

from __future__ import annotations

from functools import cache

import numpy as np

from ...entropy.ans import Stream
from ..parts import PARTS
from ..purpose import Purpose
from .copies import copied_share, find_copies
from .points import LINEAR, PREDICTIVE, SCANLINE, WIDE_SCANLINE, Method, Points, Settings, code_by_method
from .trials import SMALL_SAMPLES, size_of, write_smallest

SCANLINE_GAIN = 0.05  # on a crop; less does not repay slower decoding and the loss of coarse levels
COPIES_GAIN = 0.01
HASTY_SAMPLES = 1 << 14  # of a crop at the effort "fast"
FEW_COPIES, MANY_COPIES = 0.01, 0.1  # shares of the samples


def _start(counts: np.ndarray, side: int, size: int) -> int:
    """Of `side` lines around the median of `counts`, which are of every fourth line."""
    middle = 4 * int(counts.cumsum().searchsorted(counts.sum() / 2)) if counts.any() else size // 2
    return max(min(middle - side // 2, size - side), 0)


def _crop(live: np.ndarray, source: np.ndarray, samples: int) -> tuple[slice, ...]:
    """At most `samples`, from the middle of what is live and not flat."""
    bands = min(len(live), 16)
    side = min(int((samples / bands) ** 0.5), 160)
    busy = live[0, ::4, 1::4] & (source[0, ::4, 1::4] != source[0, ::4, :-1:4])
    top = _start(busy.sum(1), side, live.shape[1])
    left = _start(busy[top // 4 : (top + side) // 4].sum(0), side, live.shape[2])
    return np.s_[:bands, top : top + side, left : left + side]


def _follows_exact_rules(source: np.ndarray, live: np.ndarray, spacings: list[int]) -> bool:
    """Whether many samples continue the colour of the sample on their left, a plane or a line exactly."""
    if max(spacings) > 1:  # a bound blurs them
        return False
    across = np.diff(source, axis=2)
    pairs = live[:, :, 1:] & live[:, :, :-1]
    for axis in range(3):
        exact = (np.diff(across, axis=axis) == 0)[pairs[(slice(None),) * axis + (slice(1, None),)]]
        if exact.size and exact.mean() > 0.15:
            return True
    return False


def _likely_orders(source: np.ndarray) -> list[tuple[int, ...]]:
    """The bands as they are; the roughest first; and each followed by the one whose detail is most like its own."""
    detail = np.diff(np.diff(source, axis=1), axis=2).reshape(len(source), -1)
    products = detail @ detail.T
    energies = products.diagonal() + 1
    likeness = products**2 / np.outer(energies, energies)
    chain = [int(likeness.sum(1).argmax())]
    while len(chain) < len(source):
        chain.append(max((band for band in range(len(source)) if band not in chain), key=likeness[chain[-1]].item))
    orders = {tuple(chain), tuple(np.argsort(-energies, kind="stable").tolist())} - {tuple(range(len(source)))}
    return [(), *sorted(orders)]


def _methods_to_try(settings: Settings, points: Points, source: np.ndarray) -> list[Method]:
    """A small raster tries all that may suit it. For others a crop decides."""
    is_small = source.size <= SMALL_SAMPLES and not settings.is_tiled
    is_hurried = is_small and settings.purpose != Purpose.FILE and settings.effort != "best"
    if is_hurried and not _follows_exact_rules(source, points.live, points.spacings):
        return [Method(LINEAR)]
    samples = HASTY_SAMPLES if settings.effort == "fast" and settings.is_tiled else SMALL_SAMPLES
    place = np.s_[:, :, :] if source.size <= SMALL_SAMPLES else _crop(points.live, source, samples)
    live = points.live[place].copy()
    sample = source[place].copy()
    crop = Points(live, points.spacings[: len(live)], sample)
    copied = copied_share(find_copies(sample, live), live)
    with_copies = [False, True] if copied > FEW_COPIES else [False]
    codecs = [PREDICTIVE]
    if settings.effort == "best":
        codecs.append(WIDE_SCANLINE)
    elif settings.effort == "default" and (is_small or _follows_exact_rules(sample, live, crop.spacings)):
        codecs.append(SCANLINE)
    methods = [Method(codec, has_copies) for codec in codecs for has_copies in with_copies]

    @cache
    def cost(method: Method) -> float:
        size = size_of(
            [Stream()] * PARTS, lambda streams, tried: code_by_method(settings, streams, crop, tried), method
        )
        return size * (1 + SCANLINE_GAIN * (method.codec == SCANLINE) + COPIES_GAIN * method.has_copies)

    def cheapest(candidates: list[Method]) -> Method:
        return min(candidates, key=cost) if len(candidates) > 1 else candidates[0]

    def and_with_copies(method: Method) -> list[Method]:
        """A crop of large cells has too few of them to repay the predictor's weights, as the whole tile would."""
        is_doubtful = copied > MANY_COPIES and not method.has_copies and sample.size < source.size
        return [method, method._replace(has_copies=True)] if is_doubtful else [method]

    if settings.effort != "best":
        return methods if is_small else and_with_copies(cheapest(methods))
    predictive, scanline = (cheapest([method for method in methods if method.codec == codec]) for codec in codecs)
    if len(live) == len(source):
        scanline = cheapest([scanline._replace(order=order) for order in _likely_orders(sample)])
    return [*and_with_copies(predictive), cheapest([scanline, scanline._replace(by_columns=True)])]


def code_points(settings: Settings, streams: list[Stream], points: Points) -> np.ndarray:
    """Returns the decoded points, at the level that `streams` reach."""
    methods = [Method()]
    if points.source is not None and settings.has_methods:
        methods = _methods_to_try(settings, points, points.source)
    return write_smallest(streams, lambda own, method: code_by_method(settings, own, points, method), methods)
