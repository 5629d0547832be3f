"""What an archive's header says. This loads no codec, so it answers at once."""

from __future__ import annotations

import math
import os

from ...definitions.options import Path
from ..archive.coding import band_codings
from ..archive.container import Container
from ..archive.contents import PACKS, Contents
from ..archive.header import Header, Quality
from ..raster.profile import Profile
from .datasets import DatasetInfo
from .info_result import ArchiveInfo

# For a product of stored files alone.
NO_RASTER = Header(Profile(0, 0, "uint8", []), 16, quality=Quality(lossless=True))


def _psnr(quality: Quality) -> float:
    return math.inf if quality.psnr is None else quality.psnr


def _datasets(container: Container) -> list[DatasetInfo]:
    return [
        DatasetInfo(
            name=header.name,
            width=header.profile.width,
            height=header.profile.height,
            type=header.profile.type,
            band_names=[band.name for band in header.profile.bands],
            files=[member.path for member in header.members],
            bytes=size,
            psnr=_psnr(header.quality),
            max_error=header.quality.max_error,
            lossless=header.quality.lossless,
        )
        for header, size in zip(container.contents.rasters, container.raster_bytes())
    ]


def _plain_files(contents: Contents) -> list[str]:
    """The names of the files that no raster stands for."""
    if contents.rasters and not contents.is_folder:
        return [file.name for file in contents.side_files]
    members = {member.path for header in contents.rasters for member in header.members}
    return [file.name for file in contents.files if file.name not in members and file.name not in PACKS]


def info(path: Path, dataset: str | None) -> ArchiveInfo:
    """Describe the raster `dataset`, or else the first. Sizes and the ratio are those of the whole archive."""
    with Container(os.fspath(path), dataset=dataset) as container:
        contents = container.contents
        product = container.contents.product
        size = container.size
        header = container.header if contents.rasters or container.dataset else NO_RASTER
        profile = header.profile
        stored = _plain_files(contents)
        raw_bytes = sum(own.profile.raw_bytes for own in contents.rasters)
        raw_bytes += sum(file.size for file in contents.files if file.name in stored) if product else 0
        inside = header.region_quality
        codings = band_codings(header)
        return ArchiveInfo(
            path=container.path,
            format_version=container.version,
            width=profile.width,
            height=profile.height,
            bands=len(profile.bands),
            type=profile.type,
            crs=profile.crs,
            transform=profile.transform,
            nodata=[band.nodata for band in profile.bands],
            band_names=[band.name for band in profile.bands],
            band_roles=[band.role for band in profile.bands],
            mask=profile.mask,
            tile=header.tile,
            tiles=len(header.grid),
            bytes=size,
            ratio=raw_bytes / size,
            bits=8 * size / max(sum(own.profile.samples for own in contents.rasters), 1),
            psnr=_psnr(header.quality),
            max_error=header.quality.max_error,
            lossless=header.quality.lossless,
            bounds=[None if coding.mode == "relative" else coding.bound for coding in codings],
            has_region=header.region is not None,
            region_psnr=_psnr(inside) if inside else None,
            region_max_error=inside.max_error if inside else None,
            model_bytes=header.model_bytes,
            linked_model=header.lossy.link if header.lossy else "",
            has_picture=not (header.lossy and header.lossy.no_picture),
            style=header.style,
            codings=codings,
            side_files=[] if product else stored,
            product=product.name if product else "",
            sensor=product.sensor if product else "",
            dataset=header.name,
            datasets=_datasets(container) if product else [],
            stored_files=stored if product else [],
            overviews=[overview.level for overview in header.overviews],
            statistics=header.statistics,
            source=contents.source.name if contents.source else "",
            source_bytes=contents.source_bytes,
            kind=contents.source.kind if contents.source else "",
            is_stored=bool(header.stored_as or not contents.rasters),
            models=[model for model in (header.lossy and header.lossy.model, header.exact_model) if model],
        )
