"""An archive in the making: tiles that are encoded, measured and spooled to a temporary file."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import BinaryIO, NamedTuple

import numpy as np

from ..archive.contents import Origin
from ..archive.header import Header, Quality
from ..archive.packed_file import PackedFile
from ..archive.writer import fixed_size, stored_size, write_archive
from ..codec.layout import BandGroup
from ..codec.lossy import Steps
from ..codec.protocol import LossyCodec
from ..codec.purpose import Purpose
from ..codec.tile import TileCodec, TileData
from ..metrics.distortion import Distortion, psnr, relative_errors
from ..metrics.moments import tile_moments
from ..parallel import ProgressTracker, ordered_map
from ..places.region import RegionMap
from ..raster.block import Block, Raster, valid_samples
from .reduced import Reduced
from .relative import within_relative_bounds

OUTSIDE, INSIDE = 0, 1  # the region of interest; without one, everything is outside


@dataclass(frozen=True)
class EncodeContext:
    """What every draft of one job works with."""

    raster: Raster
    region: RegionMap | None
    peak: float
    spool: BinaryIO
    threads: int
    device: str
    tracker: ProgressTracker
    files: Sequence[PackedFile] = ()
    region_gain: float = 1.0  # how many times tighter a relative bound is inside the region
    has_statistics: bool = False
    reduced: Reduced | None = None  # for overviews; it is filled as tiles are encoded
    origin: Origin | None = None
    purpose: Purpose = Purpose.FILE


class EncodedTile(NamedTuple):
    """Where a tile's parts lie in the spool, and what was measured when it was encoded."""

    offset: int  # in the spool
    part_sizes: list[int]
    size: int  # in the archive
    errors: tuple[Distortion, Distortion]  # OUTSIDE and INSIDE
    coded_errors: tuple[Distortion, Distortion]  # the same, in the values that the lossy codec gets
    relative_errors: np.ndarray  # the largest of each plane, under a relative bound
    is_exact: bool
    crc: int
    moments: np.ndarray  # of the decoded samples, if the raster gets statistics

    def read_part(self, spool: BinaryIO, part: int) -> bytes:
        """Its bytes, without the checksum that the archive adds. This moves the spool's position."""
        spool.seek(self.offset + sum(self.part_sizes[:part]))
        return spool.read(self.part_sizes[part])


def _by_area(
    source: np.ndarray, decoded: np.ndarray, valid: np.ndarray, priorities: np.ndarray
) -> tuple[Distortion, Distortion]:
    if not priorities.any():
        return Distortion.between(source, decoded, valid), Distortion.none(len(source))
    inside = priorities > 0
    return Distortion.between(source, decoded, valid & ~inside), Distortion.between(source, decoded, valid & inside)


@dataclass(frozen=True)
class Draft:
    """It never changes: encoding gives a new one."""

    context: EncodeContext
    plan: Header
    codec: LossyCodec
    tiles: dict[int, EncodedTile] = field(default_factory=dict)
    overviews: Sequence[Draft] = ()  # those that the plan lists

    def _encode(
        self, coder: TileCodec, tile: int, block: Block, steps: Steps | None
    ) -> tuple[list[bytes], EncodedTile]:
        region = self.context.region
        priorities = region.tile(tile) if region else np.zeros(block.planes.shape[1:], np.uint8)
        source = TileData(block, priorities)
        if self.plan.relative:
            is_repeatable = self.context.purpose == Purpose.ZARR_CHUNK
            source = within_relative_bounds(self.plan, source, self.context.region_gain, is_repeatable)
        parts, decoded = coder.encode(source, steps)
        valid = valid_samples(self.plan.profile, block)
        planes = decoded.block.planes
        errors = coded_errors = _by_area(block.planes, planes, valid, priorities)
        if self.groups:
            coded_errors = _by_area(self._coded(block.planes), self._coded(planes), valid, priorities)
        relative = np.zeros(len(planes))
        for plane in np.flatnonzero(self.plan.relative):
            relative[plane] = relative_errors(block.planes[plane], planes[plane])[valid[plane]].max(initial=0)
        is_exact = not (errors[0] + errors[1]).max_error and np.array_equal(block.planes, planes, equal_nan=True)
        moments = tile_moments(self.plan.profile, decoded.block) if self.context.has_statistics else np.empty(0)
        if self.context.reduced and tile not in self.tiles:
            self.context.reduced.add(self.plan.grid.window(tile), block, valid)
        return parts, EncodedTile(
            offset=0,
            part_sizes=[len(part) for part in parts],
            size=stored_size(parts),
            errors=errors,
            coded_errors=coded_errors,
            relative_errors=relative,
            is_exact=is_exact,
            crc=zlib.crc32(b"".join(parts)),
            moments=moments,
        )

    @property
    def groups(self) -> list[BandGroup]:
        """The groups of lossy bands; none if all share one step and are coded as they are."""
        return self.plan.lossy.groups if self.plan.lossy else []

    @np.errstate(all="ignore")  # invalid samples are scaled too
    def _coded(self, planes: np.ndarray) -> np.ndarray:
        coded = np.zeros(planes.shape)
        for group in self.groups:
            coded[group.bands] = group.to_coded(planes[group.bands])
        return coded

    def encode(self, tiles: Iterable[int], steps: np.ndarray | None, share: float) -> Draft:
        """This draft with `tiles` encoded anew, which uses up `share` of the remaining progress.

        `steps` has a row for every tile of the raster, OUTSIDE and INSIDE; None if no band is lossy.
        """
        context = self.context
        grid = self.plan.grid
        wanted = [int(tile) for tile in tiles]
        encoded = dict(self.tiles)
        coder = TileCodec(self.plan, self.codec, context.device, context.purpose)

        def encode_tile(item: tuple[int, Block]) -> tuple[int, list[bytes], EncodedTile]:
            tile, block = item
            tile_steps = None if steps is None else Steps(*steps[tile])
            parts, record = self._encode(coder, tile, block, tile_steps)
            return tile, parts, record

        context.tracker.begin(share)
        context.tracker(0, "Encoding")
        blocks = context.raster.read_tiles(grid, wanted)
        for done, (tile, parts, record) in enumerate(ordered_map(encode_tile, blocks, context.threads), 1):
            encoded[tile] = record._replace(offset=context.spool.seek(0, 2))
            context.spool.writelines(parts)
            context.tracker(done / len(wanted), "Encoding")
        return replace(self, tiles=encoded)

    def sizes(self) -> np.ndarray:
        """The bytes of each tile; 0 for those that are still to be encoded."""
        return np.array([self.tiles[n].size if n in self.tiles else 0 for n in range(len(self.plan.grid))], np.int64)

    def squared_errors(self, area: int) -> np.ndarray:
        """The sum for each tile, like `sizes`, in the values that the lossy codec gets."""
        tiles = map(self.tiles.get, range(len(self.plan.grid)))
        return np.array([tile.coded_errors[area].squares.sum() if tile else 0.0 for tile in tiles])

    def _total(self, by_tile: Iterable[tuple[Distortion, Distortion]], areas: Sequence[int]) -> Distortion:
        parts = (errors[area] for errors in by_tile for area in areas or (OUTSIDE, INSIDE))
        return sum(parts, Distortion.none(self.plan.profile.planes))

    def errors(self, *areas: int) -> Distortion:
        """By plane, in stored units, over the tiles so far. `areas` are OUTSIDE or INSIDE; by default both."""
        return self._total((self.tiles[tile].errors for tile in sorted(self.tiles)), areas)

    def coded_errors(self, *areas: int) -> Distortion:
        """As `errors`, in the values that the lossy codec gets: scaled by group, and perhaps logarithms."""
        return self._total((self.tiles[tile].coded_errors for tile in sorted(self.tiles)), areas)

    def max_relative_error(self, plane: int) -> float:
        """As a fraction of the value. It is 0 unless the plane has a relative bound."""
        return float(max(tile.relative_errors[plane] for tile in self.tiles.values()))

    def psnr(self, *areas: int) -> float:
        """In dB, of `errors` against the survey's peak."""
        return psnr(self.context.peak, self.errors(*areas).mean_square)

    def strict_psnr(self, *areas: int) -> float:
        """The lowest of `psnr` and those of the groups of bands, each against its own range as it is coded."""
        lowest = self.psnr(*areas)
        errors = self.coded_errors(*areas) if self.groups else Distortion.none(0)
        for group in self.groups:
            mean_square = errors.squares[group.bands].sum() / max(errors.count[group.bands].sum(), 1)
            lowest = min(lowest, psnr(group.span, mean_square) if group.span else lowest)
        return lowest

    def tiles_with(self, area: int) -> np.ndarray:
        """The numbers of the encoded tiles that have valid samples in `area`."""
        return np.array([tile for tile in sorted(self.tiles) if self.tiles[tile].errors[area].count.any()], np.int64)

    def _quality(self, *areas: int) -> Quality:
        decibels = self.psnr(*areas)
        max_error = self.errors(*areas).max_error
        return Quality(math.floor(max(decibels, 0) * 100) / 100 if decibels < math.inf else None, max_error)

    @property
    def lossless(self) -> bool:
        """Whether every tile is encoded, and decodes to just the source's samples."""
        return len(self.tiles) == len(self.plan.grid) and all(tile.is_exact for tile in self.tiles.values())

    @cached_property
    def header(self) -> Header:
        """The plan, with the measured quality and the checksum of the tiles."""
        inside = self._quality(INSIDE) if self.plan.region else None
        quality = replace(self._quality(), lossless=self.lossless)
        crcs = [tile.crc for tile in self.stored_tiles()]
        checksum = zlib.crc32(np.array(crcs, "<u4").tobytes()) if len(crcs) > 1 else 0
        return replace(self.plan, quality=quality, region_quality=inside, checksum=checksum)

    def stored_tiles(self) -> list[EncodedTile]:
        """In the order of the index: its own, then those of its overviews."""
        return [tile for draft in (self, *self.overviews) for _, tile in sorted(draft.tiles.items())]

    @cached_property
    def size(self) -> int:
        """The bytes of the whole archive, with the tiles that are encoded so far."""
        fixed = fixed_size(self.header, self.context.files, self.context.origin)
        return fixed + sum(tile.size for tile in self.stored_tiles())

    def enclosing(self, files: Sequence[PackedFile], origin: Origin | None) -> Draft:
        """The same tiles with other stored files."""
        return replace(self, context=replace(self.context, files=files, origin=origin))

    def write(self, file: BinaryIO) -> int:
        """Copy the tiles from the spool into an archive. Returns its size."""
        context = self.context
        tiles = self.stored_tiles()
        context.tracker.begin(1)

        def read(tile: int, part: int) -> bytes:
            if part == 1:
                context.tracker(tile / len(tiles), "Writing")
            return tiles[tile].read_part(context.spool, part)

        model = self.codec.model.packed if self.codec.model and self.plan.model_bytes else b""
        return write_archive(file, self.header, read, model=model, files=context.files, origin=context.origin)
