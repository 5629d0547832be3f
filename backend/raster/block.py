"""Samples that travel with their masks, and the rules for which of them are valid."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .grid import TileGrid, Window
from .profile import Profile

HUGE = 1e30  # floats this large are fill values, tagged or not
PRIORITIES = 15  # a region's pixels have a priority from 1 to this; the background has 0
NODATA_TOLERANCE = 1e-6  # GDAL takes floats within about 5e-7 of the nodata value for nodata


class Block(NamedTuple):
    """A window of a raster. A complex band is two planes: real, then imaginary."""

    planes: np.ndarray  # (planes, height, width)
    masks: np.ndarray  # bool (the profile's mask_planes, height, width), True where pixels are shown

    def crop(self, rows: slice, columns: slice) -> Block:
        """A view of these rows and columns."""
        return Block(self.planes[:, rows, columns], self.masks[:, rows, columns])


class Raster(Protocol):
    """What a GDAL dataset and an archive have in common."""

    profile: Profile
    notes: list[str]
    files: list[str]

    def read_block(self, window: Window) -> Block:
        """All planes and masks of a window that lies within the raster."""

    def read_tiles(self, grid: TileGrid, tiles: Iterable[int]) -> Iterator[tuple[int, Block]]:
        """The given tiles, in the order that is cheapest to read."""

    def close(self) -> None:
        """Releases its files."""


def _in_type(profile: Profile, value: float | None) -> float | None:
    if value is None or not np.isfinite(float(value)):
        return None
    if profile.plane_type.startswith("float"):
        return float(value) if abs(value) < HUGE else None
    limits = np.iinfo(profile.plane_type)
    return int(value) if limits.min <= value <= limits.max else None


def nodata_of(profile: Profile, plane: int) -> float | None:
    """The plane's nodata value, if it is a finite number that its type can hold."""
    return _in_type(profile, profile.bands[plane].nodata_value) if profile.planes_a_band == 1 else None


def markers_of(profile: Profile, plane: int) -> list[float]:
    """The plane's fill values and then its nodata, as far as `nodata_of` would give them."""
    if profile.planes_a_band == 2:
        return []
    values = (
        _in_type(profile, value) for value in (*profile.bands[plane].fill_values, profile.bands[plane].nodata_value)
    )
    return [value for value in values if value is not None]


def is_nodata(plane: np.ndarray, nodata: float) -> np.ndarray:
    """True where samples equal `nodata`; floats need only lie within NODATA_TOLERANCE of it."""
    if plane.dtype.kind != "f":
        return plane == nodata
    return (plane >= nodata - abs(nodata) * NODATA_TOLERANCE) & (plane <= nodata + abs(nodata) * NODATA_TOLERANCE)


def special_samples(profile: Profile, planes: np.ndarray) -> np.ndarray:
    """True for samples that are markers rather than measurements: nodata, fill, NaN, infinities and huge values."""
    special = ~(np.abs(planes) < HUGE) if planes.dtype.kind == "f" else np.zeros(planes.shape, bool)
    for index, plane in enumerate(planes):
        for marker in markers_of(profile, index):
            special[index] |= is_nodata(plane, marker)
    return special


def hidden_samples(profile: Profile, block: Block) -> np.ndarray:
    """True where a mask or the alpha band hides a sample. Read-only, in the shape of the planes."""
    hidden = np.zeros((1, 1, 1), bool)
    if profile.mask == "alpha":
        hidden = (block.planes[-1:] == 0) & (np.arange(profile.planes) < profile.planes - 1)[:, None, None]
    elif profile.mask:
        hidden = ~block.masks if profile.mask == "dataset" else ~block.masks.repeat(profile.planes_a_band, 0)
    return np.broadcast_to(hidden, block.planes.shape)


def valid_samples(profile: Profile, block: Block) -> np.ndarray:
    """The samples that quality is measured on. Alpha bands have none."""
    valid = ~special_samples(profile, block.planes)
    if profile.mask:
        valid &= ~hidden_samples(profile, block)
    valid[np.repeat([band.is_alpha for band in profile.bands], profile.planes_a_band)] = False
    return valid


def hole(profile: Profile, window: Window) -> Block:
    """For pixels that are lost: nodata or 0, and hidden by any mask."""
    planes = np.zeros((profile.planes, *window.shape), profile.plane_type)
    for plane in range(profile.planes):
        planes[plane] = nodata_of(profile, plane) or 0
    return Block(planes, np.zeros((profile.mask_planes, *window.shape), bool))


def as_bands(profile: Profile, planes: np.ndarray) -> np.ndarray:
    """The planes as bands of the raster's own type."""
    if profile.planes_a_band == 1:
        return planes
    bands = np.empty(planes[::2].shape, np.result_type(planes.dtype, np.complex64))
    bands.real = planes[::2]
    bands.imag = planes[1::2]
    return bands
