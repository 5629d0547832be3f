"""Splits the layer's bands by their true grids, and codes each group as it is, as a palette or as bytes."""

from __future__ import annotations

import numpy as np

from ....definitions.errors import ArchiveError
from ...entropy.ans import Stream
from ..grids import code_groups
from ..parts import PARTS
from ..purpose import Purpose
from ..samples import bit_patterns
from .bands import Bands, code_bands, with_fixed_steps
from .palette import code_palette, find_palette
from .points import Settings
from .trials import code_choice, write_smallest

PLAIN, PALETTE, BYTES = range(3)
FEW_SAMPLES = 4096  # up to here bytes are tried, which suit packed colours and flags


def _code_bytes(settings: Settings, streams: list[Stream], bands: Bands) -> np.ndarray:
    """Each byte of a band's bit patterns is a band, the highest first."""
    size = bands.dtype.itemsize
    source = None
    shifts = np.arange(8 * size - 8, -1, -8, dtype=f"u{size}")[:, None, None]
    live = bands.live.repeat(size, 0)
    if bands.source is not None:
        source = (bit_patterns(bands.source)[:, None] >> shifts).astype(np.uint8).reshape(live.shape)
    decoded = code_bands(settings, streams, Bands(np.dtype(np.uint8), live, [0.0] * len(live), source))
    patterns = decoded.reshape(-1, size, *decoded.shape[1:]).astype(shifts.dtype) << shifts
    return patterns.sum(1, shifts.dtype).view(bands.dtype)


def _code_group(settings: Settings, streams: list[Stream], bands: Bands) -> np.ndarray:
    def code(own: list[Stream], form: int) -> np.ndarray:
        form = code_choice(own[0], 2, form)
        if form == PALETTE:
            return code_palette(settings, own, bands, palette)
        if form == BYTES and bands.live.size <= FEW_SAMPLES:
            return _code_bytes(settings, own, bands)
        if form != PLAIN:
            raise ArchiveError("a tile's form is of no known kind")
        return code_bands(settings, own, bands)

    palette = None if bands.source is None else find_palette(bands.source, bands.live)
    forms = [PLAIN, PALETTE] if palette else [PLAIN]
    if bands.source is not None and bands.dtype.itemsize >= 4 and bands.live.size <= FEW_SAMPLES:
        forms.append(BYTES)
    return write_smallest(streams, code, forms)


def code_exact(settings: Settings, streams: list[Stream], bands: Bands) -> np.ndarray:
    """Write `bands.source`, or read if it is None. Returns the bands at the level that `streams` reach.

    Samples that are not live hold anything.
    """
    if settings.purpose == Purpose.ZARR_CHUNK:
        bands = with_fixed_steps(bands)
    if not settings.has_methods:
        return code_bands(settings, streams, bands)
    level = PARTS - len(streams)
    count, height, width = bands.live.shape
    out = np.empty(bands.live[:, :: 1 << level, :: 1 << level].shape, bands.dtype)
    for numbers, grid in code_groups(streams[0], count, (height, width), bands.source):
        own = bands.only(numbers)
        if grid is None:
            out[numbers] = _code_group(settings, streams, own)
            continue
        # Every level needs every cell, to have the very samples that it stands for.
        own = own._replace(live=grid.highest(own.live), source=None if own.source is None else grid.reduce(own.source))
        out[numbers] = grid.enlarge(_code_group(settings, [streams[0]] * PARTS, own), level)
    return out
