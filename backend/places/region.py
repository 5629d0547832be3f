"""A region of interest as a priority for each pixel of a raster: 0 outside, 1 to 15 inside."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT

from ...definitions.errors import OptionError
from ...definitions.location import Location
from ...definitions.options import RegionOptions
from ..parallel import Progress
from ..raster.block import PRIORITIES
from ..raster.grid import TileGrid, Window
from ..raster.profile import Profile
from ..raster.source import GDAL_ERRORS, gdal_settings, root_cause

Weights = Callable[[Window], np.ndarray]  # (height, width) floats, above zero inside the region


def _views(mask: rasterio.DatasetReader, crs: CRS | None) -> list[dict[str, object]]:
    """The warps whose maximum is the mask: as it is placed, and one turn of the globe to either side."""
    from .longitudes import period_of

    if not crs or not (period := period_of(mask.crs)):
        return [{"resampling": Resampling.max}]
    # GDAL takes no maximum for a pixel that straddles the antimeridian, so there its centre counts.
    reaches_seam = max(abs(mask.bounds.left), abs(mask.bounds.right)) >= period / 2
    return [
        {"src_transform": Affine.translation(offset, 0) * mask.transform, "resampling": resampling}
        for offset in (0, -period, period)
        for resampling in ([Resampling.max, Resampling.nearest] if reaches_seam else [Resampling.max])
    ]


@contextmanager
def _raster_weights(mask: rasterio.DatasetReader, profile: Profile) -> Iterator[Weights]:
    def reader(dataset: rasterio.DatasetReader) -> Weights:
        return lambda w: dataset.read(1, window=rasterio.windows.Window(*w), masked=True, out_dtype="float32").filled(0)

    crs = CRS.from_wkt(profile.crs) if profile.crs else None
    transform = Affine.from_gdal(*profile.transform) if profile.transform else None
    same_size = (mask.width, mask.height) == (profile.width, profile.height)
    if transform is None or mask.transform.is_identity:
        if not same_size:
            raise OptionError(
                f"The mask {mask.name} cannot be placed, because it or the raster has no geotransform. "
                f"Give a mask of {profile.width} × {profile.height} pixels."
            )
        yield reader(mask)
    elif (
        same_size
        and mask.transform.almost_equals(transform, 1e-6 * abs(transform.determinant) ** 0.5)
        and (not mask.crs or mask.crs == crs)
    ):
        yield reader(mask)
    elif crs and not mask.crs:
        raise OptionError(f"The mask {mask.name} has no CRS, but the raster has one. Assign the mask its CRS.")
    else:
        shared = crs or CRS.from_epsg(3857)  # without a CRS, coordinates are taken as they are
        grid = {"transform": transform, "width": profile.width, "height": profile.height, "dtype": "float32"}
        source_crs = mask.crs if crs else shared
        grid |= {"src_crs": source_crs, "crs": shared, "tolerance": 1e-3}
        with ExitStack() as files:
            readers = [reader(files.enter_context(WarpedVRT(mask, **view, **grid))) for view in _views(mask, crs)]
            yield lambda window: np.fmax.reduce([read(window) for read in readers])


@contextmanager
def _weights(options: RegionOptions, profile: Profile, notes: list[str]) -> Iterator[Weights]:
    from .reading import is_places
    from .shapes import vector_weights

    mask = None
    if options.roi is not None and Location(options.roi).names_archive:
        raise OptionError(f"The region {options.roi} is an archive. Decompress it, and give the GeoTIFF.")
    if options.roi is not None and not (options.roi_layer or options.roi_field):
        name = Location(options.roi).absolute().text
        if name.lower().endswith(".gpkg") or not is_places(name):  # of a GeoPackage with both, the raster is meant
            with suppress(*GDAL_ERRORS):  # the reader of places then names the fault
                mask = rasterio.open(name)
    if mask is None or mask.count == 0:
        yield vector_weights(options, profile, notes)
        return
    with mask:
        if options.roi_buffer:
            raise OptionError("roi_buffer applies to vector layers, and the region is a raster. Leave it out.")
        with _raster_weights(mask, profile) as weights:
            yield weights


class RegionMap:
    """The region on a grid of tiles. Priorities are the weights as a share of the largest, rounded up."""

    def __init__(
        self,
        options: RegionOptions,
        profile: Profile,
        grid: TileGrid,
        progress: Progress,
        predicted: Weights | None = None,
    ) -> None:
        """A `predicted` region has weights of 0 and 1, and may be empty."""
        self._grid = grid
        self.notes: list[str] = []  # what was guessed or left out in reading it
        self._tiles: dict[int, bytes] = {}
        if predicted:
            for tile in range(len(grid)):
                progress(tile / len(grid), "Predicting the region")
                self._keep(tile, predicted(grid.window(tile)))
            return
        try:
            with gdal_settings(), _weights(options, profile, self.notes) as weights:
                tops = []
                for tile in range(len(grid)):
                    progress(0, "Placing the region")
                    tops.append(float(_finite(weights(grid.window(tile))).max()))
                for tile in np.flatnonzero(tops).tolist():
                    progress(0, "Placing the region")
                    self._keep(tile, _finite(weights(grid.window(tile))).astype(np.float64) / max(tops))
        except GDAL_ERRORS as error:
            raise OptionError(f"Cannot place the region on the raster: {root_cause(error)}.") from error
        if self.is_empty:
            cause = "The region misses the raster, or has no value above zero over it. Check its position and its CRS."
            raise OptionError(" ".join([cause, *self.notes]))

    @property
    def is_empty(self) -> bool:
        """Whether no pixel is inside, which only a predicted region allows."""
        return not self._tiles

    def _keep(self, tile: int, shares: np.ndarray) -> None:
        if shares.any():
            self._tiles[tile] = zlib.compress(np.ceil(shares * PRIORITIES).astype(np.uint8).tobytes(), 1)

    def tile(self, tile: int) -> np.ndarray:
        """The priorities of a tile, as uint8 (height, width)."""
        shape = self._grid.window(tile).shape
        if tile not in self._tiles:
            return np.zeros(shape, np.uint8)
        return np.frombuffer(zlib.decompress(self._tiles[tile]), np.uint8).reshape(shape)

    def window(self, window: Window) -> np.ndarray:
        """The priorities of any window, as uint8 (height, width)."""
        priorities = np.empty(window.shape, np.uint8)
        for tile in self._grid.touching(window):
            place = self._grid.window(tile)
            shared = place.overlap(window)
            priorities[shared.within(window)] = self.tile(tile)[shared.within(place)]
        return priorities


def _finite(weights: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0)
