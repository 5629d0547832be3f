"""Several bands with few colours between them, as one band of indices into a palette."""

from __future__ import annotations

import numpy as np

from ...entropy.ans import Stream
from ..samples import bit_patterns, code_values
from .bands import Bands, code_bands
from .points import Settings
from .trials import code_choice

COLOURS = 256


def _colour_numbers(pixels: np.ndarray) -> np.ndarray | None:
    """For `pixels` (bands, count): the same number for the same colour. None if there are too many colours."""
    numbers = np.zeros(pixels.shape[1], np.int64)
    for band in bit_patterns(pixels):
        values = np.unique(band)
        if len(values) > COLOURS:
            return None
        numbers = numbers * len(values) + values.searchsorted(band)
        colours = np.unique(numbers)
        if len(colours) > COLOURS:
            return None
        numbers = colours.searchsorted(numbers)
    return numbers


def find_palette(source: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The colours (bands, count) from dark to light, and the map of indices. None unless each colour is used often."""
    if len(source) < 2:
        return None
    glimpse = source[:, ::8, ::8][:, live[:, ::8, ::8].any(0)]
    if glimpse.shape[1] > COLOURS and _colour_numbers(glimpse) is None:
        return None
    where = live.any(0)
    pixels = source[:, where]
    numbers = _colour_numbers(pixels)
    if numbers is None:
        return None
    count = numbers.max(initial=0) + 1
    if not 1 < count <= len(numbers) / 4:
        return None
    colours = np.empty((len(source), count), source.dtype)
    colours[:, numbers] = pixels
    order = np.argsort(colours.sum(0, np.float64), kind="stable")
    indices = np.zeros(where.shape, np.uint8)
    indices[where] = np.argsort(order)[numbers]
    return colours[:, order], indices


def code_palette(
    settings: Settings, streams: list[Stream], bands: Bands, palette: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    """Write what `find_palette` gave, or read if None. Returns the bands at the level that `streams` reach."""
    colours, indices = palette or (None, None)
    count = 1 + code_choice(streams[0], 8, 0 if colours is None else colours.shape[1] - 1)
    table = code_values(streams[0], bands.dtype, len(bands.live) * count, None if colours is None else colours.ravel())
    live = np.any(bands.live, 0, keepdims=True)
    own = Bands(np.dtype(np.uint8), live, [0.0], None if indices is None else indices[None])
    return table.reshape(-1, count).take(code_bands(settings, streams, own)[0], axis=1, mode="clip")
