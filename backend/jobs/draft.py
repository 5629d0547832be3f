"""An archive in the making: tiles that are encoded, measured and spooled, and can be encoded again."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from ..archive.container import fixed_size, stored_size, write_archive
from ..archive.header import Header, Quality
from ..codec.lossy import Steps
from ..codec.models import UserModel
from ..codec.tile import Decoded, TileCodec
from ..parallel import Progress, ordered_map
from ..quality.errors import Errors, psnr
from ..raster.block import Block, Raster, valid_samples
from ..raster.region import Priorities

OUTSIDE, INSIDE = 0, 1  # the region of interest; without one, everything is outside


@dataclass(frozen=True)
class Workshop:
    """What every draft of one job works with."""

    raster: Raster
    region: Priorities | None
    peak: float
    spool: BinaryIO
    threads: int
    device: str
    model: UserModel | None


class Pace:
    """Progress over a number of passes that is not known in advance: each takes a share of what is left."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._start, self._span = progress, 0.0, 0.0

    def begin(self, share: float) -> None:
        self._start += self._span
        self._span = (1 - self._start) * share

    def __call__(self, done: float, stage: str) -> None:
        self._progress(self._start + self._span * done, stage)


class Draft:
    def __init__(self, workshop: Workshop, header: Header, pace: Pace) -> None:
        self.workshop, self._header, self._pace = workshop, header, pace
        self._codec, self.grid = TileCodec(header, workshop.device, workshop.model), header.grid
        count = len(self.grid)
        self.steps = np.full((count, 2), math.inf)  # by tile, OUTSIDE and INSIDE
        self.thrift, self.neural = 1.0, bool(header.lossy and header.lossy.codec == "neural")
        self.sizes, self.squares = np.zeros(count, np.int64), np.zeros((count, 2))
        self._errors: dict[int, tuple[Errors, Errors]] = {}
        self._spooled: dict[int, tuple[int, list[int]]] = {}
        self._exact = np.zeros(count, bool)
        self._blocks: dict[int, Block] = {}

    def _encode(self, item: tuple[int, Block]) -> tuple[int, list[bytes], tuple[Errors, Errors], bool]:
        (tile, block), region = item, self.workshop.region
        priorities = region.tile(tile) if region else np.zeros(block.planes.shape[1:], np.uint8)
        steps = Steps(self.steps[tile, OUTSIDE], self.steps[tile, INSIDE], self.thrift)
        parts, decoded = self._codec.encode(Decoded(block, priorities), steps)
        valid, planes = valid_samples(self._header.profile, block), decoded.block.planes
        inside = Errors.none(len(planes))
        if priorities.any():
            inside = Errors.between(block.planes, planes, valid & (priorities > 0))
            valid &= priorities == 0
        outside = Errors.between(block.planes, planes, valid)
        exact = not (outside + inside).max_error and np.array_equal(block.planes, planes, equal_nan=True)
        return tile, parts, (outside, inside), exact

    def encode(self, tiles: Iterable[int], share: float) -> None:
        """Encode `tiles` at their `steps`, using up `share` of the remaining progress."""
        wanted, spool = [int(tile) for tile in tiles], self.workshop.spool
        self._pace.begin(share)
        self._pace(0, "Encoding")
        blocks: Iterable[tuple[int, Block]] = self.workshop.raster.read_tiles(self.grid, wanted)
        if len(self.grid) == 1:  # which is encoded several times over
            self._blocks = self._blocks or dict(blocks)
            blocks = self._blocks.items()
        for done, (tile, parts, errors, exact) in enumerate(
            ordered_map(self._encode, blocks, self.workshop.threads), 1
        ):
            self._spooled[tile] = spool.seek(0, 2), [spool.write(part) for part in parts]
            self.sizes[tile], self._errors[tile], self._exact[tile] = stored_size(parts), errors, exact
            self.squares[tile] = [area.squares.sum() for area in errors]
            self._pace(done / len(wanted), "Encoding")

    def errors(self, *areas: int) -> Errors:
        parts = (self._errors[tile][area] for tile in sorted(self._errors) for area in areas or (OUTSIDE, INSIDE))
        return sum(parts, Errors.none(self._header.profile.planes))

    def tiles_with(self, area: int) -> np.ndarray:
        return np.array([tile for tile in sorted(self._errors) if self._errors[tile][area].count.any()], np.int64)

    def _quality(self, *areas: int) -> Quality:
        errors = self.errors(*areas)
        decibels = psnr(self.workshop.peak, errors.mean_square)
        return Quality(math.floor(max(decibels, 0) * 100) / 100 if decibels < math.inf else None, errors.max_error)

    @property
    def lossless(self) -> bool:
        return bool(self._exact.all())

    @property
    def header(self) -> Header:
        inside = self._quality(INSIDE) if self._header.region else None
        return replace(self._header, quality=replace(self._quality(), lossless=self.lossless), region_quality=inside)

    @property
    def size(self) -> int:
        return fixed_size(self.header) + int(self.sizes.sum())

    def _parts(self) -> Iterator[list[bytes]]:
        for tile in range(len(self.grid)):
            self._pace(tile / len(self.grid), "Writing")
            offset, sizes = self._spooled[tile]
            self.workshop.spool.seek(offset)
            yield [self.workshop.spool.read(size) for size in sizes]

    def write(self, file: BinaryIO) -> int:
        self._pace.begin(1)
        model = self.workshop.model
        return write_archive(
            file, self.header, self._parts(), model.packed if model and self._header.model_bytes else b""
        )
