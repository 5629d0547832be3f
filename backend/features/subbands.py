"""Wavelet subbands of any raster: straight from a lossy archive, or through one transform (Chamain, chapter 3).

Subbands are float32 (bands, 4, rows, columns) in physical units: the low-pass image, then the three details.
A cell, one sample of each, covers 2**(level + 1) pixels a side.
"""

from __future__ import annotations

import math
import os
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..archive.reader import Archive
from ..encoder.bands import with_fill_marked
from ..raster.block import Block, Raster, valid_samples
from ..raster.grid import Window
from ..raster.profile import Profile
from ..transforms.fill import fill
from ..transforms.lifting import analyse, level_shapes, low_pass_gain, stacked

LEAST_VALID = 0.5
BLOCK_SAMPLES = 1 << 24


class FeatureGrid(NamedTuple):
    """The cells of an area, as (bands, 4, rows, columns) or as latents, and which of them have data."""

    subbands: np.ndarray
    valid: np.ndarray  # bool (rows, columns)

    def paste(self, area: Window, other: FeatureGrid, place: Window) -> None:
        """These cells cover `area`, and the others `place`."""
        shared = place.overlap(area)
        self.subbands[(..., *shared.within(area))] = other.subbands[(..., *shared.within(place))]
        self.valid[shared.within(area)] = other.valid[shared.within(place)]


class Reader(Protocol):
    """Gives the cells of a raster that a network's patches are cut from."""

    cell: int  # pixels a side

    def fetch(self, window: Window) -> Block | None:
        """The part of `read` that has to run on one thread."""

    def read(self, window: Window, block: Block | None = None) -> FeatureGrid:
        """The cells of `window`, which starts on one. `block` is what `fetch` gave for it, if that has been called."""


def transform(image: np.ndarray, valid: np.ndarray, level: int) -> FeatureGrid:
    """From pixels (bands, height, width), of which those not `valid` (height, width) are filled."""
    image = np.array(image, np.float64, order="C")
    valid = np.ascontiguousarray(valid)
    for plane in image:
        fill(plane, valid)
    unit = np.abs(image).max((1, 2), keepdims=True).clip(1e-290) / 2**24  # the transform rounds to integers
    low = image / unit
    shapes = level_shapes((image.shape[1], image.shape[2]))
    for _ in range(level + 1):
        low, details = analyse(low)
    subbands = stacked(low, details, low_pass_gain(shapes, level + 1))
    return FeatureGrid((subbands * unit[..., None]).astype(np.float32), valid[:: 2 << level, :: 2 << level])


def _from_block(profile: Profile, block: Block, bands: list[int], level: int) -> FeatureGrid:
    planes = block.planes[bands]
    # Black that is not tagged as nodata is as empty as black that is.
    return transform(planes, np.asarray(valid_samples(profile, block)[bands].all(0) & planes.any(0)), level)


@lru_cache(8)
def _known_profiles(state: tuple[object, ...]) -> list[tuple[Profile, Profile]]:
    """For files in one state: profiles without and with their fill. A file may hold several rasters."""
    return []


def _profile_with_fill(raster: Raster) -> Profile:
    """Looking for fill takes longer than a query, so the answer is kept for as long as the files stay as they are."""
    try:
        stats = [os.stat(file) for file in raster.files]
    except OSError:  # one of GDAL's names, or a URL
        return with_fill_marked(raster)
    versions = [(stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
    known = _known_profiles((*raster.files, *versions))
    for plain, marked in known:
        if plain == raster.profile:
            return marked
    marked = with_fill_marked(raster)
    known.append((raster.profile, marked))
    return marked


class SubbandReader:
    """A `Reader` of subbands at one level. An archive that holds them gives them without making pixels."""

    def __init__(self, raster: Raster, bands: list[int], level: int) -> None:
        self.raster = raster
        self._bands = bands
        self._level = level
        self.cell = 2 << level
        self._profile = _profile_with_fill(raster)
        self._archive = raster if isinstance(raster, Archive) and raster.codec.has_subbands(bands) else None

    def fetch(self, window: Window) -> Block | None:
        """The pixels of a file, which only one thread may read; None for an archive."""
        return None if isinstance(self.raster, Archive) else self.raster.read_block(window)

    def read(self, window: Window, block: Block | None = None) -> FeatureGrid:
        """The subbands of `window`, after each band's scale and offset."""
        profile = self._profile
        if self._archive:
            cells = self._from_archive(self._archive, window)
        else:
            cells = _from_block(profile, block or self.raster.read_block(window), self._bands, self._level)
        for subbands, band in zip(cells.subbands, self._bands):
            subbands *= profile.bands[band].scale
            subbands[0] += profile.bands[band].offset
        return cells

    def _from_archive(self, archive: Archive, window: Window) -> FeatureGrid:
        area = window.at_level(self._level + 1)
        grid = archive.header.grid
        cells = FeatureGrid(np.empty((len(self._bands), 4, *area.shape), np.float32), np.empty(area.shape, bool))
        for tile in grid.touching(window):
            place = grid.window(tile).at_level(self._level + 1)
            if max(grid.window(tile).shape) > 1 << self._level:
                subbands, valid = archive.tile_subbands(tile, self._level, self._bands)
            else:  # a corner too small to have this level
                subbands, valid = _from_block(
                    archive.profile, archive.read_block(grid.window(tile)), self._bands, self._level
                )
            cells.paste(area, FeatureGrid(subbands, valid), place)
        return cells


def padded(cells: FeatureGrid, side: int) -> FeatureGrid:
    """At least `side` × `side` cells, mirrored where a raster is smaller than a patch."""
    extra = [(0, max(side - length, 0)) for length in cells.valid.shape]
    if not any(after for _, after in extra):
        return cells
    return FeatureGrid(
        np.pad(cells.subbands, [(0, 0), (0, 0), *extra], "symmetric"), np.pad(cells.valid, extra, "symmetric")
    )


def block_side(profile: Profile, patch: int, most: float = math.inf) -> int:
    """The pixels a side that are read at once: for about `most` patches, if that is fewer than fit in memory."""
    side = 2048 if max(profile.width, profile.height) <= 2048 and profile.samples <= BLOCK_SAMPLES else 1024
    while side > patch and min(side, profile.width) * min(side, profile.height) * profile.planes > BLOCK_SAMPLES:
        side //= 2
    while side >= 2 * patch and (side / patch) ** 2 > most:
        side //= 2
    return side
