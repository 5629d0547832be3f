"""Pixels for the screen: archive layers, the compression preview, and thumbnails of hits."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...definitions.errors import ArchiveError, RasterError
from ...definitions.options import CompressOptions, RunOptions
from ...definitions.options import Path as PathLike
from ..archive.opening import open_raster
from ..archive.reader import Archive, DamagedTile
from ..parallel import Progress
from ..raster.block import as_bands, hidden_samples
from ..raster.geotiff import geotiff_writer
from ..raster.grid import Window
from ..raster.pictures import shown_bands, stretched
from ..raster.profile import Band
from ..results import Picture, Preview

CACHE_BYTES = 128 << 20  # for each of the archives that are kept open
KEPT_OPEN = 4
PREVIEW_SAMPLES = 1 << 20


def _picture(image: np.ndarray, like: np.ndarray) -> Picture:
    return Picture(image.shape[2], image.shape[1], np.rint(255 * stretched(image, like)).astype(np.uint8).tobytes())


@lru_cache(KEPT_OPEN)
def _archive(path: str, state: tuple[int, int], options: RunOptions) -> Archive:
    return Archive(path, options, cache_bytes=CACHE_BYTES)


def view(
    source: str, window: Sequence[int], level: int, band: int, kind: str, options: RunOptions, progress: Progress
) -> bytes:
    """One band of `window` (in pixels of `level`) as the type `kind`. A float type is scaled, with NaN for no data."""
    try:
        stat = os.stat(source)
    except OSError as error:
        raise ArchiveError(f"Cannot open {source}: {error.strerror}.") from error
    archive, area = _archive(source, (stat.st_mtime_ns, stat.st_size), options), Window(*window)
    profile, image = archive.profile, np.empty(area.shape, kind)
    facts, planes = profile.bands[band], slice(band * profile.planes_a_band, (band + 1) * profile.planes_a_band)
    with archive.container:  # closed between views, so that the file can be replaced or deleted on Windows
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


def preview(source: PathLike, window: Sequence[int], options: CompressOptions, progress: Progress) -> Preview:
    """Really compresses the middle of `window`, or of the raster if that misses it, and extrapolates the size."""
    from ..encoder.survey import sampled_peak
    from ..encoder.targets import budget_of
    from .compress import compress

    with open_raster(source, options) as raster, tempfile.TemporaryDirectory() as folder:
        profile, area = raster.profile, Window(*window).overlap(raster.profile.window)
        area = area if min(area.shape) else profile.window
        side = int(np.clip(math.sqrt(PREVIEW_SAMPLES / profile.planes), 64, 448))
        width, height = (min(max(length, 128), side, whole) for length, whole in zip(area[2:], profile.window[2:]))
        x = min(max(area.x + (area.width - width) // 2, 0), profile.width - width)
        y = min(max(area.y + (area.height - height) // 2, 0), profile.height - height)
        block = raster.read_block(Window(x, y, width, height))
        bands = [Band(role=b.role, nodata=b.nodata, colours=b.colours, categories=b.categories) for b in profile.bands]
        bare = replace(profile, width=width, height=height, bands=bands, crs="", transform=None, gcps=[], tags={})
        crop, archive = Path(folder, "crop.tif"), Path(folder, "crop.tfold")
        with geotiff_writer(crop, bare) as write:
            write(bare.window, block)
        # PSNR is relative to the range of the whole raster, which the crop seldom spans.
        original, whole_peak = shown_bands(profile, block), sampled_peak(raster)
        with open_raster(crop, options) as cropped:
            own_peak = sampled_peak(cropped)
        shift = 20 * math.log10(max(whole_peak, own_peak) / own_peak) if own_peak else 0
        result = compress(crop, archive, replace(options, psnr=options.psnr and max(options.psnr - shift, 1)), progress)
        with Archive(archive, options) as opened:
            decoded = shown_bands(profile, opened.read_block(bare.window))
    size = result.bits * profile.samples / 8
    size = size if result.lossless else budget_of(options, profile) or size
    pictures = _picture(original, original), _picture(decoded, original)
    return Preview(*pictures, round(size), profile.raw_bytes / size, result.psnr + shift, result.max_error)


def thumbnails(
    places: Sequence[tuple[str, Sequence[int]]], options: RunOptions, progress: Progress
) -> list[Picture | None]:
    """None where the file is gone. They share one stretch for each file, so that like places look alike."""
    pictures: list[Picture | None] = [None] * len(places)
    for source in dict.fromkeys(source for source, _ in places if os.path.isfile(source)):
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
            pictures[row] = _picture(image, like) if image.size else None
    return pictures
