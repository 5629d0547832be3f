"""An archive that stores its source's files as they are, for a source that the codec would not make smaller."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path as FilePath
from typing import BinaryIO, NamedTuple

import numpy as np

from ...definitions.errors import TerrafoldError
from ...definitions.options import Path
from ..archive.coding import band_codings
from ..archive.contents import MAIN, Contents, Product
from ..archive.header import STORED_DRIVERS, Header, Quality
from ..archive.stored_raster import StoredRaster
from ..archive.writer import contents_size, write_contents
from ..encoder.qualities import BandQuality
from ..originals.belongings import Belongings
from ..originals.holding import Held, hold_as_is
from ..originals.source_file import SourceFile
from ..originals.splitting import Workshop, jpeg_streams, reading
from ..products.rebuilding import new_place
from ..raster.block import Block, Raster
from ..raster.grid import Window
from ..raster.side_files import named_after
from ..raster.source import Source
from .compress_result import CompressResult

SLACK = 300  # bytes by which an archive may be larger than its source
BLIND_SLACK = 4096  # or this, if it would otherwise have no raster to show
STORED_TILE = 512
JPEG_SHARE = 0.25  # of a file that is transcoded rather than coded


class StoredArchive(NamedTuple):
    """If GDAL cannot read the raster from the stored file, the archive has none."""

    contents: Contents
    held: Held

    @property
    def size(self) -> int:
        """Of its file."""
        return contents_size(self.contents, ())

    def write(self, file: BinaryIO) -> int:
        """Returns the size."""
        return write_contents(file, self.contents, read=lambda tile, part: b"", model=b"", files=self.held.packed)

    def result(self, output: Path, raw_bytes: int, samples: int, notes: list[str]) -> CompressResult:
        """`raw_bytes` and `samples` are those of the source's rasters."""
        codings = [coding for header in self.contents.rasters for coding in band_codings(header)]
        no_raster = "It cannot be opened as a layer. The original option of decompress gives the source back."
        return CompressResult(
            output=os.fspath(output),
            bytes=self.size,
            ratio=raw_bytes / self.size,
            bits=8 * self.size / max(samples, 1),
            psnr=math.inf,
            max_error=0.0,
            lossless=True,
            target_met=True,
            inside=None,
            outside=None,
            notes=notes if self.contents.rasters else [*notes, no_raster],
            bands=[
                BandQuality(**vars(own), rmse=0, max_error=0, spread=0, max_relative_error=None, max_decibels=None)
                for own in codings
            ],
            source_bytes=self.contents.source_bytes,
            kind=self.held.kind,
            not_held=self.held.lacks,
        )


def is_mostly_jpeg(belongings: Belongings) -> bool:
    """Whether the source's own file is a JPEG, or a TIFF of them."""
    if not (path := belongings.data.get(MAIN)):
        return False
    with reading(path), SourceFile(path, path, {}) as file:
        streams = jpeg_streams(file)
        return bool(streams) and (streams[0][0] == 0 or sum(own[1] for own in streams) > JPEG_SHARE * file.size)


def _reads_alike(read: Callable[[Window], Block], header: Header, raster: Raster) -> bool:
    """By the first, the middle and the last tile."""
    grid = header.grid
    for window in map(grid.window, sorted({0, len(grid) // 2, len(grid) - 1})):
        if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(read(window), raster.read_block(window))):
            return False
    return True


def _opens_stored(header: Header, held: Held, raster: Raster) -> bool:
    with suppress(TerrafoldError), closing(StoredRaster(held.packed, header.stored_as, header.profile)) as stored:
        return _reads_alike(stored.read, header, raster)
    return False


def _opens_elsewhere(source: Belongings, header: Header, raster: Raster, scratch: FilePath | None) -> bool:
    """Whether copies of these files alone make the raster. GDAL does not list all that every driver reads."""
    with suppress(TerrafoldError), tempfile.TemporaryDirectory(prefix=".terrafold-", dir=scratch) as folder:
        for name, path in source.files.items():
            shutil.copyfile(path, new_place(named_after(FilePath(folder, source.source.name), name)))
        with closing(Source(os.path.join(folder, source.source.name))) as copy:
            return copy.profile.window == header.profile.window and _reads_alike(copy.read_block, header, raster)
    return False


def as_stored(
    belongings: Belongings, workshop: Workshop, raster: Raster | None = None, header: Header | None = None
) -> StoredArchive:
    """`header` is that of a lossless archive of `raster`, with GDAL's driver as `stored_as`."""
    source = belongings.on_disk()
    held = hold_as_is(source, workshop)
    is_readable = False
    if raster and header:
        header = replace(header, tile=min(header.tile, STORED_TILE), quality=Quality(lossless=True))
        is_readable = header.stored_as in STORED_DRIVERS and not belongings.pack and _opens_stored(header, held, raster)
        if not is_readable and not _opens_elsewhere(source, header, raster, workshop.folder):
            held = held._replace(lacks=[*held.lacks, "all the files that its raster is read from"])
    entries = [packed.entry for packed in held.packed]
    origin = held.origin(source.source.name, source.size)
    if header and is_readable:
        return StoredArchive(Contents([header], entries, source=origin), held)
    return StoredArchive(Contents([], entries, Product(source.source.name, "subdatasets"), origin), held)
