"""Writes a tiled GeoTIFF block by block, with the sidecars that its profile needs."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.drivers import raster_driver_extensions
from rasterio.enums import ColorInterp
from rasterio.errors import CRSError
from rasterio.transform import Affine

from ...definitions.errors import OutputError
from ..output import check_replaceable, staged
from .block import Block, as_bands
from .describe import FOREIGN_DOMAINS
from .grid import Window
from .profile import Profile
from .sidecar import sidecar, tiff_holds_colours, tiff_nodata, tiff_tags
from .source import GDAL_ERRORS, gdal_settings, root_cause

SIDECARS = (".aux.xml", ".msk", ".ovr")
_PROBE = 8192
_AXES = (("width", "x"), ("height", "y"))
Write = Callable[[Window, Block], None]


def _layout(profile: Profile) -> dict[str, Any]:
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


def _create(path: str, profile: Profile, size: int) -> Any:
    roles = [ColorInterp.__members__.get(band.role, ColorInterp.undefined) for band in profile.bands]
    is_rgb = [role.name for role in roles[:3]] == ["red", "green", "blue"]
    dataset = rasterio.open(
        path,
        "w",
        dtype=profile.type,
        nodata=tiff_nodata(profile),
        crs=CRS.from_wkt(profile.crs) if profile.crs else None,
        transform=Affine.from_gdal(*profile.transform) if profile.transform else None,
        photometric="palette" if tiff_holds_colours(profile) else "rgb" if is_rgb else "minisblack",
        **{"@WRITE_EMPTY_TILES_SYNCHRONOUSLY": "yes"},  # or a block of −0 would be taken for empty
        bigtiff="yes" if size > 3.7e9 else "no",
        **_layout(profile),
    )
    if tiff_holds_colours(profile):
        dataset.write_colormap(1, dict(enumerate(profile.bands[0].colours)))
    elif set(roles) != {ColorInterp.undefined}:
        dataset.colorinterp = [ColorInterp.undefined if role == ColorInterp.palette else role for role in roles]
    if profile.gcps and not profile.transform:  # a GeoTIFF holds one or the other
        points = [GroundControlPoint(row, column, *rest) for column, row, *rest in profile.gcps]
        dataset.gcps = points, CRS.from_wkt(profile.gcp_crs) if profile.gcp_crs else CRS()
    if any((band.scale, band.offset) != (1, 0) for band in profile.bands):
        dataset.scales = [band.scale for band in profile.bands]
        dataset.offsets = [band.offset for band in profile.bands]
    for number, tags in enumerate([profile.tags, *(band.tags for band in profile.bands)]):
        for domain, items in tiff_tags(tags).items():
            if domain not in FOREIGN_DOMAINS:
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
    rasterio.open(path).close()


@contextmanager
def geotiff_writer(target: Path, profile: Profile) -> Iterator[Write]:
    """Yields a function that writes one window. Nothing appears at `target` until the block ends without error."""
    driver = raster_driver_extensions().get(target.suffix[1:].lower(), "GTiff")
    if driver not in ("GTiff", "COG"):
        raise OutputError(f"{target} would be a GeoTIFF under the suffix of {driver}. Give a name that ends in .tif.")
    layout = _layout(profile)
    width, height = (layout[side] + -layout[side] % layout[f"block{axis}size"] for side, axis in _AXES)
    size = width * height * profile.raw_bytes // (profile.width * profile.height)
    notes, written = sidecar(profile), set()
    for suffix in SIDECARS:
        check_replaceable(Path(f"{target}{suffix}"))
    try:
        with gdal_settings(), rasterio.Env(GDAL_PAM_ENABLED=False, CHECK_DISK_FREE_SPACE=False), ExitStack() as files:
            if notes:
                written.add(".aux.xml")
                Path(files.enter_context(staged(Path(f"{target}.aux.xml")))).write_text(notes, "utf-8", "replace")
            if profile.mask == "band":
                written.add(".msk")
                mask_path = files.enter_context(staged(Path(f"{target}.msk")))
            path = files.enter_context(staged(target, size))
            with ExitStack() as datasets:
                dataset = datasets.enter_context(_create(path, profile, size))
                if profile.mask == "band":
                    masks = rasterio.open(mask_path, "w", dtype="uint8", compress="deflate", **layout)
                    datasets.enter_context(masks)
                    masks.update_tags(**{f"INTERNAL_MASK_FLAGS_{band}": "0" for band in masks.indexes})

                def write(window: Window, block: Block) -> None:
                    area = rasterio.windows.Window(*window)
                    dataset.write(as_bands(profile, block.planes), window=area)
                    if profile.mask == "dataset":
                        dataset.write_mask(block.masks[0] * np.uint8(255), window=area)
                    elif profile.mask == "band":
                        masks.write(block.masks * np.uint8(255), window=area)

                yield write
            _check_whole(path, size)
    except (*GDAL_ERRORS, CRSError, UnicodeError) as error:
        raise OutputError(f"Cannot write {target}: {root_cause(error)}.") from error
    for suffix in set(SIDECARS) - written:  # an earlier file's would be taken for this one's
        with suppress(FileNotFoundError):
            os.remove(f"{target}{suffix}")
