"""Pixels for the screen: archive layers, and thumbnails of hits."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...definitions.errors import ArchiveError, RasterError
from ...definitions.options import RunOptions
from ...preamble import split_dataset
from ..archive.opening import open_raster
from ..archive.reader import Archive
from ..archive.tiles import DamagedTile
from ..parallel import Progress
from ..raster.block import as_bands, hidden_samples
from ..raster.grid import Window
from ..raster.names import file_behind
from ..raster.pictures import picture, shown_bands
from ..results import Picture

CACHE_BYTES = 128 << 20  # for each of the archives that are kept open
KEPT_OPEN = 4


@lru_cache(KEPT_OPEN)
def _archive(path: str, state: tuple[int, int], options: RunOptions) -> Archive:
    return Archive(path, options, cache_bytes=CACHE_BYTES)


def view(
    source: str, window: Sequence[int], level: int, band: int, kind: str, options: RunOptions, progress: Progress
) -> bytes:
    """One band of `window` (in pixels of `level`) as the type `kind`. A float type is scaled, with NaN for no data."""
    try:
        stat = os.stat(split_dataset(source)[0])
    except OSError as error:
        raise ArchiveError(f"Cannot open {source}: {error.strerror}.") from error
    archive, area = _archive(source, (stat.st_mtime_ns, stat.st_size), options), Window(*window)
    profile, image = archive.profile, np.empty(area.shape, kind)
    facts, planes = profile.bands[band], slice(band * profile.planes_a_band, (band + 1) * profile.planes_a_band)
    with archive:  # closed between views, so that the file can be replaced or deleted on Windows
        for place, decoded in archive.pieces(area, level):
            progress(0, "Decoding")
            if isinstance(decoded, DamagedTile):
                raise decoded
            values = as_bands(profile, decoded.block.planes[planes])[0]
            if image.dtype.kind == "f":
                hidden = hidden_samples(profile, decoded.block)[planes][0] | (values == facts.nodata_value)
                values = np.abs(values) if values.dtype.kind == "c" else values
                values = np.where(hidden, np.nan, values.astype(np.float64) * facts.scale + facts.offset)
            image[place.within(Window(0, 0, 0, 0))] = values
    return image.tobytes()


def thumbnails(
    places: Sequence[tuple[str, Sequence[int]]], options: RunOptions, progress: Progress
) -> list[Picture | None]:
    """None where the file is gone. They share one stretch for each file, so that like places look alike."""
    pictures: list[Picture | None] = [None] * len(places)
    for source in dict.fromkeys(source for source, _ in places if file_behind(source)):
        progress(0, "Reading thumbnails")
        rows = [row for row, place in enumerate(places) if place[0] == source]
        try:
            with open_raster(source, options, CACHE_BYTES) as raster:
                blocks = [raster.read_block(Window(*places[row][1]).overlap(raster.profile.window)) for row in rows]
                images = [shown_bands(raster.profile, block) for block in blocks]
        except (ArchiveError, RasterError):
            continue
        like = np.concatenate([image.reshape(3, -1) for image in images], axis=1)
        if raster.profile.type == "uint8" and raster.profile.bands[0].role == "red":
            like = np.array([[0.0] * 9 + [255.0] * 9] * 3)
        for row, image in zip(rows, images):
            pictures[row] = picture(image, like) if image.size else None
    return pictures
