"""The GeoTIFF view: the files that `decompress` would write, with overviews, decoded where they are read."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..archive.reader import Archive
from ..raster.geotiff import geotiff_template
from ..raster.profile import Band, Profile
from . import bigtiff as tiff
from .bigtiff import Image, Tag, VirtualFile, bigtiff, packed_rows, read_tags
from .levels import Decoders, Level

SMALLEST = 256  # pixels on the longer side of the last overview, at most
OVERVIEW, MASK = 1, 4  # flags of a subfile's type
# What an overview repeats of the image: samples, colours, their layout, and nodata.
SHARED_TAGS = (tiff.BITS, tiff.COMPRESSION, tiff.PHOTOMETRIC, tiff.SAMPLES, 284, 320, 338, 339, 42113)
MASK_TAGS = {code: Tag.number(tiff.SHORT, 1) for code in (tiff.BITS, tiff.COMPRESSION, tiff.SAMPLES)}
MASK_TAGS[tiff.PHOTOMETRIC] = Tag.number(tiff.SHORT, 4)

ReadPlanes = Callable[[Level, range], Iterator[np.ndarray]]


def view_name(archive: Archive) -> str:
    """Of letters that need no escaping in a URL or a shell."""
    stem = archive.container.location.stem
    words = f"{stem}_{archive.header.name}" if archive.header.name else stem
    return (re.sub(r"[^A-Za-z0-9_-]+", "_", words)[-100:] or "archive") + ".tif"


def _with_statistics(archive: Archive) -> Profile:
    profile = archive.profile
    bands = list(profile.bands)
    for number, own in enumerate(archive.header.statistics):
        if own:
            share = 100 * own.samples / (profile.width * profile.height)
            values = own.minimum, own.maximum, own.mean, own.deviation, share
            names = "MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT"
            tags = bands[number].tags.get("", {}) | {f"STATISTICS_{n}": repr(v) for n, v in zip(names, values)}
            bands[number] = replace(bands[number], tags={**bands[number].tags, "": tags})
    return replace(profile, bands=bands)


def _image(level: Level, tags: dict[int, Tag], flags: int, planes: int, kind: str, read: ReadPlanes) -> Image:
    """Samples of the type `kind` are interleaved by pixel, so that a tile is decoded once for all bands."""
    grid = level.grid
    bits = int.from_bytes(tags[tiff.BITS].data[:2], "little")
    width, height = (min(grid.side, side + -side % 16) for side in (grid.width, grid.height))
    numbers = {tiff.WIDTH: grid.width, tiff.HEIGHT: grid.height, tiff.TILE_WIDTH: width, tiff.TILE_HEIGHT: height}
    numbers[tiff.SUBFILE_TYPE] = flags | (OVERVIEW if level.level else 0)
    kept = SHARED_TAGS if level.level else set(tags) - {tiff.TILE_OFFSETS, tiff.TILE_BYTES}
    own = {code: tag for code, tag in tags.items() if code in kept}
    own |= {code: Tag.number(tiff.LONG, value) for code, value in numbers.items()}

    def tiles(wanted: range) -> Iterator[memoryview]:
        for samples in read(level, wanted):
            tile = np.zeros((height, width, planes), np.dtype(kind).newbyteorder("<"))
            for plane, values in enumerate(samples):
                tile[: len(values), : values.shape[1], plane] = values
            yield (packed_rows(tile.reshape(height, -1), bits) if bits % 8 else tile).ravel().view(np.uint8).data

    row_bytes = width * planes * bits // 8 if bits % 8 else width * planes * np.dtype(kind).itemsize
    return Image(own, len(grid), height * row_bytes, tiles)


def _samples(level: Level, numbers: range) -> Iterator[np.ndarray]:
    return (block.planes for block in level.blocks(numbers))


def _band_masks(level: Level, numbers: range) -> Iterator[np.ndarray]:
    return (masks * np.uint8(255) for masks in level.masks(numbers))


def view_files(archive: Archive, decoders: Decoders, overviews: bool = True) -> dict[str, VirtualFile]:
    """By name: the GeoTIFF, and then its sidecars. Without `overviews` it has no statistics either."""
    archive.check_picture()
    archive.codec  # noqa: B018  (a missing model is an error now, where it can be explained)
    profile = archive.profile
    name = view_name(archive)
    last = ((max(profile.width, profile.height) - 1) // SMALLEST).bit_length() if overviews else 0
    levels = [Level(archive, level, decoders) for level in range(last + 1)]
    template, sidecar = geotiff_template(_with_statistics(archive) if overviews else profile)
    tags = read_tags(template)
    images = []
    kind = "int16" if profile.type == "complex_int16" else profile.plane_type
    for level in levels:
        images.append(_image(level, tags, flags=0, planes=profile.planes, kind=kind, read=_samples))
        if profile.mask == "dataset":
            images.append(_image(level, MASK_TAGS, flags=MASK, planes=1, kind="uint8", read=Level.masks))
    files = {name: bigtiff(images)}
    if sidecar:
        files[f"{name}.aux.xml"] = VirtualFile.of(sidecar.encode("utf-8", "replace"))
    if profile.mask == "band":
        count = len(profile.bands)
        flags = {f"INTERNAL_MASK_FLAGS_{band + 1}": "0" for band in range(count)}
        tags = read_tags(geotiff_template(Profile(1, 1, "uint8", [Band()] * count, tags={"": flags}))[0])
        masks = [_image(level, tags, flags=0, planes=count, kind="uint8", read=_band_masks) for level in levels]
        files[f"{name}.msk"] = bigtiff(masks)
    return files
