"""A small copy of a raster, gathered from its tiles as they are encoded."""

from __future__ import annotations

import tempfile
from collections.abc import Collection

import numpy as np

from ..codec.samples import avoid_markers
from ..metrics.sums import cell_means
from ..raster.block import Block, markers_of, valid_samples
from ..raster.grid import TileGrid, Window
from ..raster.memory import MemoryRaster
from ..raster.profile import Band, Profile

MEMORY_BYTES = 64 << 20  # a larger array lies in a temporary file


def _array(shape: tuple[int, ...], kind: str) -> np.ndarray:
    if np.prod(shape) * np.dtype(kind).itemsize <= MEMORY_BYTES:
        return np.zeros(shape, kind)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, kind, "w+", shape=shape)


def _for_codecs(band: Band, is_classes: bool) -> Band:
    """Only what the codecs go by."""
    kind = "classes" if is_classes or band.holds_classes else band.kind
    return Band(role="alpha" if band.is_alpha else "undefined", nodata=band.nodata, kind=kind, fill=band.fill)


class Reduced:
    """At 1 / 2**`level` of the size. A measurement is the mean of the valid samples that it stands for.

    Classes, alpha, masks and nodata are those of the top left sample, so no new code or hole appears.
    """

    def __init__(self, profile: Profile, level: int, classes: Collection[int] = ()) -> None:
        """`classes` are bands to take for those, whatever their kind."""
        self._source = profile
        self.level = level
        window = profile.window.at_level(level)
        bands = [_for_codecs(band, number in classes) for number, band in enumerate(profile.bands)]
        has_means = profile.planes_a_band == 1 and not profile.type.endswith("int64")
        self.averaged = [
            n for n, band in enumerate(bands) if has_means and not band.is_alpha and band.kind != "classes"
        ]
        planes = _array((profile.planes, *window.shape), profile.plane_type)
        block = Block(planes, _array((profile.mask_planes, *window.shape), "bool"))
        small = Profile(window.width, window.height, profile.type, bands, mask=profile.mask)
        self.raster = MemoryRaster(small, block, [""])

    @np.errstate(all="ignore")  # a cell without a valid sample has no mean, and needs none
    def add(self, window: Window, block: Block, valid: np.ndarray) -> None:
        """`window` starts at a multiple of the zoom."""
        zoom = 1 << self.level
        every = slice(None, None, 1 << self.level)
        out = self.raster.block.crop(*window.at_level(self.level).within(self.raster.profile.window))
        out.planes[:], out.masks[:] = block.crop(every, every)
        for plane in self.averaged:
            samples = block.planes[plane]
            where = valid[plane]
            means = cell_means(samples, where, zoom)
            values = (means if samples.dtype.kind == "f" else np.rint(means)).astype(samples.dtype)
            avoid_markers(values, markers_of(self._source, plane), means)
            np.copyto(out.planes[plane], values, where=where[every, every])

    def smaller(self, levels: int) -> Reduced:
        """A copy that is another 2**`levels` times smaller. Its `level` still counts from the full raster."""
        profile = self.raster.profile
        smaller = Reduced(profile, levels)
        grid = TileGrid(profile.width, profile.height, 256)
        for tile, block in self.raster.read_tiles(grid, range(len(grid))):
            smaller.add(grid.window(tile), block, valid_samples(profile, block))
        smaller.level += self.level
        return smaller
