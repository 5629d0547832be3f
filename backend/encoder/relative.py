"""A relative error bound: samples are moved onto a few values within it, which the exact codec then stores."""

from __future__ import annotations

import math

import numpy as np

from ..archive.header import Header
from ..codec.tile import TileData
from ..metrics.distortion import differences, relative_errors
from ..raster.block import special_samples

MARGIN = 1 - 2.0**-40  # for the rounding of the check itself


def _covering(magnitudes: np.ndarray, bound: float, whole: bool) -> np.ndarray:
    """For each of the sorted, distinct `magnitudes`, a value within `bound` of it; as few values as can be."""
    chosen = np.empty(len(magnitudes))
    first = 0
    while first < len(magnitudes):
        value = magnitudes[first] * (1 + bound)
        value = math.floor(value) if whole else value
        end = max(int(magnitudes.searchsorted(value / (1 - bound), "right")), first + 1)
        chosen[first:end] = min(value, magnitudes[end - 1])
        first = end
    return chosen


def _rounded(magnitudes: np.ndarray, bound: float) -> np.ndarray:
    """To the fewest binary digits that keep the bound."""
    mantissas, exponents = np.frexp(magnitudes)
    digits = math.ceil(-math.log2(bound))
    return np.ldexp(np.rint(np.ldexp(mantissas, digits)), exponents - digits)


@np.errstate(all="ignore")
def snapped(values: np.ndarray, bound: float, is_repeatable: bool = False) -> np.ndarray:
    """Finite `values`, each moved by at most `bound` times its magnitude. Zeros and signs stay.

    If `is_repeatable`, each depends only on itself, and moves no further the next time.
    """
    whole = values.dtype.kind != "f"
    usable = bound * (1 - 1e-9) - (0 if whole else 2 * float(np.finfo(values.dtype).eps))
    if usable <= 1e-15 or not len(values):
        return values
    magnitudes, places = np.unique(np.abs(values.astype(np.float64)), return_inverse=True)
    needed = np.count_nonzero(np.diff(np.floor(np.log(magnitudes[magnitudes > 0]) / (2 * usable))))
    # A table of values pays only if each is used several times.
    few = not is_repeatable and needed <= max(len(values) // 8, 64)
    chosen = _covering(magnitudes, usable, whole) if few else _rounded(magnitudes, usable)
    moved = np.copysign(chosen[places], values).astype(values.dtype)
    return np.where(relative_errors(values, moved) <= bound * MARGIN, moved, values)


def within_relative_bounds(header: Header, tile: TileData, region_gain: float, is_repeatable: bool) -> TileData:
    """The tile, `snapped`. In a region its own bounds hold too; without any, the bound is divided by the gain."""
    source = tile.block.planes
    inside = tile.priorities > 0
    planes = source.copy()
    live = ~special_samples(header.profile, source)
    region_bounds = header.region.bounds if header.region else []
    for band in np.flatnonzero(header.relative):
        plane = planes[band]
        bound = header.relative[band]
        for where, own_bound in ((~inside, bound), (inside, bound if region_bounds else bound / region_gain)):
            plane[where & live[band]] = snapped(plane[where & live[band]], own_bound, is_repeatable)
        if region_bounds:
            np.copyto(
                plane, source[band], where=inside & (np.abs(differences(source[band], plane)) > region_bounds[band])
            )
    np.copyto(planes, source, where=special_samples(header.profile, planes))  # none may land on nodata
    return tile._replace(block=tile.block._replace(planes=planes))
