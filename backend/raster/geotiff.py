"""Writes a tiled GeoTIFF block by block, with the sidecars that its profile needs."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.errors import CRSError
from rasterio.transform import Affine

from ...definitions.errors import OutputError
from ..output import check_replaceable, staged
from .block import Block, as_bands
from .datasets import GDAL_ERRORS, gdal_settings, root_cause
from .grid import Window
from .profile import Profile
from .sidecar import sidecar, tiff_holds_colours, tiff_holds_points, tiff_nodata, tiff_tags, tiff_white_bits

SUFFIXES = ("", ".tif", ".tiff", ".gtif", ".gtiff", ".geotiff", ".btf", ".tf8")
SIDECARS = (".aux.xml", ".msk", ".ovr")
_PROBE = 8192
_FLUSH_BYTES = 64 << 20
Write = Callable[[Window, Block], None]


def _creation_options(profile: Profile) -> dict[str, Any]:
    width, height = (min(256, side // 16 * 16 + 16) for side in (profile.width, profile.height))
    return {
        "driver": "GTiff",
        "width": profile.width,
        "height": profile.height,
        "count": len(profile.bands),
        "tiled": True,
        "blockxsize": width,
        "blockysize": height,
        "interleave": "band",
    }


def _photometric(profile: Profile) -> dict[str, Any]:
    if bits := tiff_white_bits(profile):
        return {"photometric": "miniswhite", **({"nbits": bits} if bits % 8 else {})}
    if tiff_holds_colours(profile):
        return {"photometric": "palette"}
    is_rgb = [band.role for band in profile.bands[:3]] == ["red", "green", "blue"]
    return {"photometric": "rgb" if is_rgb else "minisblack"}


def _create(path: str, profile: Profile, **options: str) -> Any:
    roles = [ColorInterp.__members__.get(band.role, ColorInterp.undefined) for band in profile.bands]
    colours = _photometric(profile)
    dataset = rasterio.open(
        path,
        "w",
        dtype=profile.type,
        nodata=tiff_nodata(profile),
        crs=CRS.from_wkt(profile.crs) if profile.crs else None,
        transform=Affine.from_gdal(*profile.transform) if profile.transform else None,
        **colours,
        **{"@WRITE_EMPTY_TILES_SYNCHRONOUSLY": "yes"},  # or a block of −0 would be taken for empty
        **{**_creation_options(profile), **options},
    )
    if colours["photometric"] == "palette":
        dataset.write_colormap(1, dict(enumerate(profile.bands[0].colours)))
    elif colours["photometric"] != "miniswhite" and set(roles) != {ColorInterp.undefined}:
        dataset.colorinterp = [ColorInterp.undefined if role == ColorInterp.palette else role for role in roles]
    if tiff_holds_points(profile):
        points = [GroundControlPoint(row, column, *rest) for column, row, *rest in profile.gcps]
        dataset.gcps = points, CRS.from_wkt(profile.gcp_crs) if profile.gcp_crs else CRS()
    if any((band.scale, band.offset) != (1, 0) for band in profile.bands):
        dataset.scales = [band.scale for band in profile.bands]
        dataset.offsets = [band.offset for band in profile.bands]
    for number, tags in enumerate([profile.tags, *(band.tags for band in profile.bands)]):
        for domain, items in tiff_tags(tags, is_band=number > 0).items():
            dataset.update_tags(number, ns=domain or None, **items)
    for number, band in enumerate(profile.bands, 1):
        if band.name:
            dataset.set_band_description(number, band.name)
        if band.unit:
            dataset.set_band_unit(number, band.unit)
    return dataset


def _check_whole(path: str, size: int) -> None:
    """GDAL does not report a write that fails as it closes a file. If one did, a further write fails too."""
    with open(path, "r+b", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        if file.write(bytes(_PROBE)) != _PROBE or end < size:
            raise OSError("the disk is full")
        file.truncate(end)


def _flusher(path: str) -> Callable[[int], None]:
    """A function to tell of bytes written. It has the system store them meanwhile, and not all at the end."""
    pending = 0

    def count(size: int) -> None:
        nonlocal pending
        pending += size
        if pending >= _FLUSH_BYTES and hasattr(os, "posix_fadvise"):
            pending = 0
            with suppress(OSError), open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    return count


def _is_same(wkt: str, found: CRS | None) -> bool:
    if not wkt or not found:
        return not wkt
    crs = CRS.from_wkt(wkt)
    return crs.to_wkt() == found.to_wkt() or (crs.to_proj4() == found.to_proj4() and crs == found)


def _holds_crs(path: str, profile: Profile) -> bool:
    """Whether the GeoTIFF's keys give each CRS back. They cannot describe every one, and GDAL does not say so."""
    with rasterio.open(path) as dataset:
        points_crs = profile.gcp_crs if tiff_holds_points(profile) else ""
        return _is_same(profile.crs, dataset.crs) and _is_same(points_crs, dataset.gcps[1])


def geotiff_template(profile: Profile) -> tuple[bytes, str]:
    """A BigTIFF of one pixel with the tags that `geotiff_writer` would write, and its .aux.xml or nothing."""
    try:
        with gdal_settings(), rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as file:
            options = {"bigtiff": "yes", "interleave": "pixel", "endianness": "little"}
            _create(file.name, replace(profile, width=1, height=1), **options).close()
            return bytes(file.getbuffer()), sidecar(profile, _holds_crs(file.name, profile))
    except (*GDAL_ERRORS, CRSError, UnicodeError) as error:
        raise OutputError(f"The raster's metadata does not fit a GeoTIFF: {root_cause(error)}.") from error


@contextmanager
def geotiff_writer(target: Path, profile: Profile) -> Iterator[Write]:
    """Yields a function that writes one window. Nothing appears at `target` until the block ends without error."""
    if target.suffix.lower() not in SUFFIXES:
        raise OutputError(
            f"{target} would be a GeoTIFF under the suffix {target.suffix}. Give a name that ends in .tif, "
            "and convert that file if you need another format."
        )
    options = _creation_options(profile)
    width = profile.width + -profile.width % options["blockxsize"]  # in whole blocks
    height = profile.height + -profile.height % options["blockysize"]
    size = width * height * profile.raw_bytes // (profile.width * profile.height)
    if bits := tiff_white_bits(profile):
        size = size * bits // (8 * np.dtype(profile.plane_type).itemsize)
    written = set()
    for suffix in SIDECARS:
        check_replaceable(Path(f"{target}{suffix}"))
    try:
        with gdal_settings(), rasterio.Env(GDAL_PAM_ENABLED=False, CHECK_DISK_FREE_SPACE=False), ExitStack() as files:
            sidecars = files.enter_context(ExitStack())  # these get their names after the GeoTIFF has
            if profile.mask == "band":
                written.add(".msk")
                mask_path = sidecars.enter_context(staged(Path(f"{target}.msk")))
            path = files.enter_context(staged(target, size))
            with ExitStack() as datasets:
                dataset = datasets.enter_context(_create(path, profile, bigtiff="yes" if size > 3.7e9 else "no"))
                if profile.mask == "band":
                    masks = rasterio.open(mask_path, "w", dtype="uint8", compress="deflate", **options)
                    datasets.enter_context(masks)
                    masks.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": "0" for band in masks.indexes})

                flush = _flusher(path)

                def write(window: Window, block: Block) -> None:
                    flush(block.planes.nbytes)
                    area = rasterio.windows.Window(*window)
                    dataset.write(as_bands(profile, block.planes), window=area)
                    if profile.mask == "dataset":
                        dataset.write_mask(block.masks[0] * np.uint8(255), window=area)
                    elif profile.mask == "band":
                        masks.write(block.masks * np.uint8(255), window=area)

                yield write
            _check_whole(path, size)
            if document := sidecar(profile, _holds_crs(path, profile)):
                written.add(".aux.xml")
                Path(sidecars.enter_context(staged(Path(f"{target}.aux.xml")))).write_text(document, "utf-8", "replace")
    except (*GDAL_ERRORS, CRSError, UnicodeError) as error:
        raise OutputError(f"Cannot write {target}: {root_cause(error)}.") from error
    for suffix in set(SIDECARS) - written:  # an earlier file's would be taken for this one's
        with suppress(FileNotFoundError):
            os.remove(f"{target}{suffix}")
