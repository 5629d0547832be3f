"""Decompress an archive to a GeoTIFF, or decode it only to check it."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..addon import require_torch
from ..archive.container import RESTORE, Container
from ..archive.reader import Archive, DamagedTile
from ..errors import ArchiveError, OptionError
from ..options import DecompressOptions, Path, RunOptions
from ..output import checked_geopackage, checked_output, staged
from ..parallel import Progress
from ..raster.block import Block, nodata_of, special_samples
from ..raster.geotiff import geotiff_writer
from ..raster.grid import Window
from ..raster.profile import Profile
from ..results import Damage, DecompressResult, VerifyResult

ENHANCING_CACHE = 256 << 20  # bytes of tiles; the margins of neighbouring blocks overlap


def _damage(error: DamagedTile) -> Damage:
    x, y, width, height = error.window
    return Damage(error.tile, (x, y, width, height), error.cause)


def _named(damaged: list[Damage]) -> str:
    listed = ", ".join(f"tile {d.tile} (window {' '.join(map(str, d.window))})" for d in damaged[:5])
    return listed + (f" and {len(damaged) - 5} more" if len(damaged) > 5 else "")


def _with_room_for_holes(profile: Profile) -> Profile:
    """`profile`, with a mask if it has no other way to mark a hole."""
    if profile.mask or all(nodata_of(profile, plane) is not None for plane in range(profile.planes)):
        return profile
    return replace(profile, mask="band" if any(band.nodata for band in profile.bands) else "dataset")


def _hole(profile: Profile, window: Window) -> Block:
    planes = np.zeros((profile.planes, *window.shape), profile.plane_type)
    for plane in range(profile.planes):
        planes[plane] = nodata_of(profile, plane) or 0
    return Block(planes, np.zeros((profile.mask_planes, *window.shape), bool))


def _with_masks(profile: Profile, block: Block) -> Block:
    """A whole tile for an output that has gained a mask, which GDAL then trusts instead of the nodata value."""
    shown = ~special_samples(profile, block.planes)[:: profile.planes_a_band]
    return Block(block.planes, shown if profile.mask == "band" else np.ones_like(shown[:1]))


def decompress(source: Path, output: Path, options: DecompressOptions, progress: Progress) -> DecompressResult:
    with Archive(source, options, salvage=options.salvage, cache_bytes=ENHANCING_CACHE * options.enhance) as archive:
        inputs = [*archive.files, os.fspath(options.model or ""), os.fspath(options.enhancer or "")]
        target, area = checked_output(output, inputs), archive.checked_window(options.window, options.level)
        profile, outline = archive.profile.cropped(area, options.level), None
        profile = _with_room_for_holes(profile) if options.salvage else profile
        damaged, notes, done, pieces, enhanced = [], [], 0, archive.pieces(area, options.level), False
        if options.enhance and archive.header.lossy is None:
            notes.append("Nothing was enhanced: every sample of the archive is lossless or within a bound.")
        elif options.enhance:
            require_torch("Enhancement")
            from .enhance import Enhancement

            enhancement, enhanced = Enhancement(archive, options), True
            profile, pieces = enhancement.marked(profile), enhancement.pieces(area)
            notes += enhancement.notes
        if options.region_output is not None:
            from ..raster.shapes import Outline

            region_target = checked_geopackage(options.region_output, inputs)
            if region_target == target:
                raise OptionError("The raster and the region need different names.")
            if archive.header.region:
                outline = Outline(profile)
            else:
                notes.append("The archive has no region of interest, so none was written.")
        with ExitStack() as outputs:
            region_path = outputs.enter_context(staged(region_target, named=True)) if outline else ""
            with geotiff_writer(target, profile) as write:
                progress(0, "Decoding")
                for window, decoded in pieces:
                    if isinstance(decoded, DamagedTile):
                        if not options.salvage:
                            raise decoded
                        damaged.append(_damage(decoded))
                        write(window, _hole(profile, window))
                    else:
                        gained_mask = profile.mask != archive.profile.mask
                        write(window, _with_masks(profile, decoded.block) if gained_mask else decoded.block)
                        if outline:
                            outline.add(window, decoded.priorities)
                    done += window.width * window.height
                    progress(done / (area.width * area.height), "Decoding")
                if outline:
                    outline.write(region_path, region_target)
    if damaged:
        notes.append(f"Damaged and left as masked holes: {_named(damaged)}.")
    return DecompressResult(
        output=os.fspath(output),
        bytes=target.stat().st_size,
        width=profile.width,
        height=profile.height,
        bands=len(profile.bands),
        region_output=os.fspath(options.region_output) if outline and options.region_output else None,
        damaged=damaged,
        notes=notes,
        enhanced=enhanced,
    )


def verify(source: Path, options: RunOptions, progress: Progress) -> VerifyResult:
    with Archive(source, options, salvage=True, checking=True) as archive:
        damaged, count, problem = [], len(archive.header.grid), ""
        for done, (_, decoded) in enumerate(archive.pieces(archive.profile.window, 0), 1):
            if isinstance(decoded, DamagedTile):
                damaged.append(_damage(decoded))
            progress(done / count, "Verifying")
    try:
        Container(os.fspath(source)).close()  # the file's length
    except ArchiveError as error:
        problem = f"{error} Damaged: {_named(damaged) or 'no tile'}."
    if damaged and not problem:
        problem = f"{source} is damaged in {_named(damaged)}. {RESTORE}, or decompress with the salvage option."
    return VerifyResult(not problem, count, damaged, problem)
