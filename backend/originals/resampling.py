"""Predicts an overview from larger planes, in integers, by the methods that GDAL makes overviews with."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..archive.header import require
from .file_map import Layer
from .planes import Planes

PICKING = ("nearest", "centre", "corner")
WEIGHING = ("average", "cubic", "bilinear", "box")
NONE = "none"  # nothing is predicted
RATIO_LIMIT = 64  # of the sides, for the methods that weigh
ONE = 1 << 18
SLAB_SAMPLES = 1 << 20  # of the parent


def _picked(method: str, places: np.ndarray, old: int, new: int) -> np.ndarray:
    shift = {"nearest": new, "centre": old, "corner": 0}[method]
    return np.minimum((2 * places * old + shift) // (2 * new), old - 1)


def _kernel(method: str, distance: np.ndarray) -> np.ndarray:
    """`distance` is in 1 / ONE of a new pixel."""
    if method == "bilinear":
        return np.maximum(ONE - distance, 0)
    t = np.minimum(distance, 2 * ONE)
    near = (3 * t - 5 * ONE) * t * t + 2 * ONE**3
    far = ((5 * ONE - t) * t - 8 * ONE**2) * t + 4 * ONE**3
    return np.where(t < ONE, near, far) >> 35


def _taps(method: str, places: np.ndarray, old: int, new: int, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """For each new pixel: the old ones, and their weights, which add up to about 2**bits."""
    reach = -(-old * {"cubic": 4, "bilinear": 2}.get(method, 1) // (2 * new)) + 1
    places = places[:, None]
    taps = (2 * places + 1) * old // (2 * new) + np.arange(-reach, reach + 1)
    if method == "average":
        weights = np.maximum(np.minimum((taps + 1) * new, (places + 1) * old) - np.maximum(taps * new, places * old), 0)
    elif method == "box":
        start, end = ((2 * own * old + new) // (2 * new) for own in (places, places + 1))
        weights = ((taps >= start) & (taps < end)).astype(np.int64)
    else:
        weights = _kernel(method, np.abs((2 * taps + 1) * new - (2 * places + 1) * old) * ONE // (2 * old))
    weights = weights * ((taps >= 0) & (taps < old))
    weights = (weights << bits) // np.maximum(weights.sum(1, keepdims=True), 1)
    is_used = weights.any(0)
    return taps.clip(0, old - 1)[:, is_used], weights[:, is_used]


def _weighed(
    plane: np.ndarray, rows: tuple[np.ndarray, np.ndarray], columns: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    lower = np.zeros((len(rows[0]), plane.shape[1]), np.int64)
    for taps, weights in zip(rows[0].T, rows[1].T):
        lower += plane[taps] * weights[:, None]
    smaller = np.zeros((len(lower), len(columns[0])), np.int64)
    for taps, weights in zip(columns[0].T, columns[1].T):
        smaller += lower.take(taps, 1) * weights
    return smaller


def can_weigh(layer: Layer, parent: Planes) -> bool:
    """Whether the methods of WEIGHING apply."""
    _, height, width = parent.shape
    has_room = parent.dtype.kind == "f" or (parent.dtype.kind in "ui" and parent.dtype.itemsize <= 4)
    return has_room and height <= RATIO_LIMIT * layer.height and width <= RATIO_LIMIT * layer.width


@np.errstate(all="ignore")
def _resampled(layer: Layer, parent: Planes, places: np.ndarray) -> np.ndarray:
    bands, height, width = parent.shape
    kind = parent.dtype
    bits = 20 if kind.itemsize <= 2 else 14
    rows = _taps(layer.method, places, height, layer.height, bits)
    columns = _taps(layer.method, np.arange(layer.width), width, layer.width, bits)
    span = slice(int(rows[0].min()), int(rows[0].max()) + 1)
    rows = (rows[0] - span.start, rows[1])
    values = parent.read(range(bands), span, slice(0, width))
    nodata = np.nan if layer.nodata is None else float(layer.nodata)
    result = np.empty((bands, len(places), layer.width), kind)
    for band, plane in enumerate(values):
        valid = (plane != kind.type(nodata)) & np.isfinite(plane) if kind.kind == "f" else plane != nodata
        if layer.has_alpha and band < bands - 1:
            valid &= values[-1] != 0
        if kind.kind == "f":
            plane = np.rint(np.ldexp(np.where(valid, plane, 0).astype(np.float64), -layer.exponent)).clip(
                -(2**32), 2**32
            )
        sums = _weighed((plane * valid).astype(np.int64), rows, columns)
        totals = np.outer(rows[1].sum(1), columns[1].sum(1)) if valid.all() else _weighed(valid, rows, columns)
        means = (2 * sums + totals) // np.maximum(2 * totals, 1)
        if kind.kind == "f":
            result[band] = np.where(totals > 0, np.ldexp(means.astype(np.float64), layer.exponent), nodata)
        else:
            means = np.where(totals > 0, means, int(nodata) if abs(nodata) < 2**32 else 0)
            result[band] = means.clip(np.iinfo(kind).min, np.iinfo(kind).max)
    return result


def predicted(layer: Layer, parent: Planes, rows: slice) -> np.ndarray:
    """Those rows of all bands. Raises ValueError if the layer does not fit its parent."""
    bands, height, width = parent.shape
    require(0 < layer.height <= height and 0 < layer.width <= width, "an overview is larger than its raster")
    places = np.arange(rows.start, rows.stop)
    if layer.method == NONE:
        return np.zeros((bands, len(places), layer.width), parent.dtype)
    if layer.method in PICKING:
        own = _picked(layer.method, places, height, layer.height)
        values = parent.read(range(bands), slice(int(own[0]), int(own[-1]) + 1), slice(0, width))
        return values[:, own - own[0]].take(_picked(layer.method, np.arange(layer.width), width, layer.width), 2)
    require(layer.method in WEIGHING and can_weigh(layer, parent), "an overview's method is unknown")
    require(abs(layer.exponent) <= 1100, "an overview's exponent is out of range")
    return _resampled(layer, parent, places)


def slabs(layer: Layer, parent: Planes) -> Iterator[slice]:
    """The layer's rows, in parts that bound the memory of `predicted`."""
    bands, height, width = parent.shape
    step = max(SLAB_SAMPLES * layer.height // (height * width * min(bands, 4)), 1)
    return (slice(top, min(top + step, layer.height)) for top in range(0, layer.height, step))
