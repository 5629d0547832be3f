"""What an archive's header says. This loads no codec, so it answers at once."""

from __future__ import annotations

import math
import os

from ...definitions.options import Path
from ..archive.coding import band_codings
from ..archive.container import Container
from ..archive.header import Quality
from ..results import ArchiveInfo


def _psnr(quality: Quality) -> float:
    return math.inf if quality.psnr is None else quality.psnr


def info(path: Path) -> ArchiveInfo:
    with Container(os.fspath(path)) as container:
        header, profile, size = container.header, container.header.profile, container.size
        inside, codings = header.region_quality, band_codings(header)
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
            ratio=profile.raw_bytes / size,
            bits=8 * size / profile.samples,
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
            side_files=[file.name for file in container.contents.files],
            models=[model for model in (header.lossy and header.lossy.model, header.exact_model) if model],
        )
