"""Decompress an archive to a GeoTIFF, or a product's to a folder."""

from __future__ import annotations

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path as FilePath

import numpy as np

from ...definitions.errors import OptionError
from ...definitions.options import DecompressOptions, Path
from ..addon import require_torch
from ..archive.container import Container
from ..archive.reader import Archive
from ..archive.side_files import restore_side_files
from ..archive.tiles import DamagedTile, list_damage
from ..output import checked_geopackage, checked_output, staged
from ..parallel import Progress
from ..raster.block import Block, hole, nodata_of, special_samples
from ..raster.geotiff import SUFFIXES, geotiff_writer
from ..raster.profile import Profile
from .decompress_result import DecompressResult

ENHANCING_CACHE = 256 << 20  # bytes of tiles; the margins of neighbouring blocks overlap


def _with_room_for_holes(profile: Profile) -> Profile:
    """`profile`, with a mask if it has no other way to mark a hole."""
    if profile.mask or all(nodata_of(profile, plane) is not None for plane in range(profile.planes)):
        return profile
    return replace(profile, mask="band" if any(band.nodata for band in profile.bands) else "dataset")


def _with_masks(profile: Profile, block: Block) -> Block:
    """A whole tile for an output that has gained a mask, which GDAL then trusts instead of the nodata value."""
    shown = ~special_samples(profile.without_fill(), block.planes)[:: profile.planes_a_band]
    return Block(block.planes, shown if profile.mask == "band" else np.ones_like(shown[:1]))


def _as_files(container: Container, output: Path, options: DecompressOptions, progress: Progress) -> DecompressResult:
    from ..products.restoring import restore_folder, restore_original

    if options.window or options.level or options.enhance or options.region_output:
        raise OptionError(f"That is for one raster, and {output} would be a folder. Give a name that ends in .tif.")
    contents = container.contents
    if options.original or not (contents.rasters or contents.is_folder):
        name = os.fspath(output) if options.original else os.path.join(output, "")
        restored = restore_original(container, name, options, progress)
    else:
        restored = restore_folder(container, FilePath(os.path.abspath(output)), options, progress)
    first = contents.rasters[0].profile if contents.rasters else None
    return DecompressResult(
        output=os.fspath(output) if restored.output == FilePath(os.path.abspath(output)) else str(restored.output),
        bytes=sum((restored.folder / path).stat().st_size for path in restored.files),
        width=first.width if first else 0,
        height=first.height if first else 0,
        bands=len(first.bands) if first else 0,
        region_output=None,
        damaged=restored.damaged,
        notes=restored.notes,
        files=restored.files,
        kind=restored.kind,
    )


def decompress(source: Path, output: Path, options: DecompressOptions, progress: Progress) -> DecompressResult:
    """Write the source's files if the original or a whole product is asked for, and otherwise one GeoTIFF."""
    with Container(os.fspath(source), options.salvage, options.dataset) as container:
        suffix = FilePath(output).suffix.lower()
        is_raster = container.dataset or (suffix and suffix in SUFFIXES and not os.path.isdir(output))
        if options.original or (container.contents.product and not is_raster):
            return _as_files(container, output, options, progress)
        return _one_raster(container, output, options, progress)


def _one_raster(container: Container, output: Path, options: DecompressOptions, progress: Progress) -> DecompressResult:
    cache = ENHANCING_CACHE if options.enhance else 0
    with Archive(container, options, cache_bytes=cache) as archive:
        inputs = [*archive.files, os.fspath(options.model or ""), os.fspath(options.enhancer or "")]
        target = checked_output(output, inputs)
        area = archive.checked_window(options.window, options.level)
        profile = archive.profile.cropped(area, options.level)
        outline = None
        profile = _with_room_for_holes(profile) if options.salvage else profile
        damaged = []
        notes = archive.notes
        done = 0
        pieces = archive.pieces(area, options.level)
        enhanced = False
        if options.enhance and archive.header.lossy is None:
            notes.append("Nothing was enhanced: every sample of the archive is lossless or within a bound.")
        elif options.enhance:
            require_torch("Enhancement")
            from ..enhancement.enhance import Enhancement

            enhancement = Enhancement(archive, options)
            enhanced = True
            profile = enhancement.marked(profile)
            pieces = enhancement.pieces(area)
            notes += enhancement.notes
        if options.region_output is not None:
            from ..places.shapes import Outline

            region_target = checked_geopackage(options.region_output, inputs)
            if region_target == target:
                raise OptionError("The raster and the region need different names.")
            if archive.header.region:
                outline = Outline(profile)
            else:
                notes.append("The archive has no region of interest, so none was written.")
        with ExitStack() as outputs:
            region_path = outputs.enter_context(staged(region_target, named=True)) if outline else ""
            if area == archive.profile.window:  # side files describe the whole raster
                notes += restore_side_files(archive, target, outputs, options.salvage)
            with geotiff_writer(target, profile) as write:
                progress(0, "Decoding")
                for window, decoded in pieces:
                    if isinstance(decoded, DamagedTile):
                        if not options.salvage:
                            raise decoded
                        damaged.append(decoded.damage)
                        write(window, hole(profile, window))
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
        notes.append(f"Damaged and left as masked holes: {list_damage(damaged)}.")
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
