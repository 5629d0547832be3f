"""Compress a raster: check the paths, encode it, and write the archive."""

from __future__ import annotations

import math
import os
import tempfile
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path as FilePath

from ...definitions.errors import OptionError, OutputError
from ...definitions.options import CompressOptions, Path
from ...definitions.urls import as_url
from ..addon import require_torch
from ..archive.container import is_archive
from ..archive.opening import check_dataset, open_raster
from ..archive.reader import Archive
from ..archive.side_files import take_side_files
from ..encoder.draft import INSIDE, OUTSIDE
from ..encoder.encode import encode
from ..encoder.models import sort_models
from ..encoder.regions import write_region
from ..encoder.report import area_quality, source_bytes
from ..output import checked_archive, checked_catalog, checked_geopackage, staged, writing
from ..parallel import Progress
from ..products.opening import Found, find_product
from ..products.packing import unfit_option
from ..products.subdatasets import subdataset_names
from ..raster.arrays import ArrayRaster
from ..raster.remote_rasters import fetched, is_in_bucket
from ..remote.folders import remote_state
from ..remote.transfer import check_writable, renamed, scratch_folder, upload
from ..results import CompressResult
from .compress_product import compress_product


def _subdataset(found: Found, dataset: str) -> str:
    if dataset not in (names := subdataset_names(found.subdatasets)):
        remedy = f"It has {', '.join(names)}" if names else "Compress it whole, or give one band's file"
        raise OptionError(f"{found.path} has no subdataset {dataset!r}. {remedy}.")
    return names[dataset]


def _to_bucket(source: Path | ArrayRaster, url: str, options: CompressOptions, progress: Progress) -> CompressResult:
    check_writable(url)
    parent, _, name = url.rpartition("/")
    if as_url(source) == url:
        raise OutputError(f"The output {url} is also the input. Choose another name.")
    remote_state(url)  # bad credentials show before the work
    with scratch_folder(parent) as folder:
        result = compress(source, folder / name, replace(options, catalog=None), progress)
        upload(folder / name, url)
    return _indexed(renamed(result, folder, parent), options, progress)


def _indexed(result: CompressResult, options: CompressOptions, progress: Progress) -> CompressResult:
    if options.catalog is None:
        return result
    from .index import add_archives

    notes = add_archives(options.catalog, [FilePath(result.output)], options, progress)
    return replace(result, notes=result.notes + notes)


def compress(source: Path | ArrayRaster, output: Path, options: CompressOptions, progress: Progress) -> CompressResult:
    if options.catalog is not None:
        require_torch("A catalog")
    if url := as_url(output):
        return _to_bucket(source, url, options, progress)
    if isinstance(source, ArrayRaster):
        return compress_raster(source, output, options, progress)
    if is_in_bucket(source) and not is_archive(os.fspath(source)):
        with fetched(as_url(source)) as copy:
            return renamed(compress(copy.path, output, options, progress), copy.folder, copy.parent)
    found = find_product(source)
    if found is None or (found.opens_alone and unfit_option(options) and not options.dataset):
        return compress_raster(source, output, options, progress)
    if options.dataset:
        return compress_raster(_subdataset(found, options.dataset), output, replace(options, dataset=None), progress)
    if options.catalog is not None:
        checked_catalog(options.catalog, [os.fspath(source), os.fspath(output)])
    return _indexed(compress_product(found, output, options, progress), options, progress)


def compress_raster(
    source: Path | ArrayRaster, output: Path, options: CompressOptions, progress: Progress
) -> CompressResult:
    """One raster, even if its file has more."""
    with closing(source) if isinstance(source, ArrayRaster) else open_raster(source, options) as raster:
        check_dataset(raster, options)
        product = raster.container.contents.product if isinstance(raster, Archive) else None
        if isinstance(raster, Archive) and product and product.kind == "folder" and not raster.container.dataset:
            raise OptionError(f"{source} holds a whole product. Name a dataset, or decompress it and compress that.")
        inputs = [*raster.files, *(os.fspath(path or "") for path in (options.roi, options.model, options.roi_model))]
        profile, target = raster.profile, checked_archive(output, inputs)
        layer = checked_geopackage(options.region_output, inputs) if options.region_output else None
        if layer and layer in (target, options.catalog and FilePath(options.catalog).resolve()):
            raise OptionError("The region needs a name of its own.")
        (models, options), side_files = sort_models(options), take_side_files(raster)
        if options.catalog is not None:
            from . import index

            index.check_catalog(options.catalog, options, profile, [*raster.files, str(target)])
        with writing(target), tempfile.TemporaryFile(dir=target.parent) as spool, ExitStack() as outputs:
            draft, is_target_met, notes, bands, _ = encode(raster, models, options, spool, progress, side_files)
            if (region := draft.context.region) and layer:
                write_region(region, draft.plan, outputs.enter_context(staged(layer, named=True)), layer)
            with open(outputs.enter_context(staged(target, draft.size)), "wb") as file:
                size = draft.write(file)
            progress(1, "Writing")
    if options.catalog is not None:
        notes += index.add_archives(options.catalog, [target], options, progress)
    whole = area_quality(draft)
    return CompressResult(
        output=os.fspath(output),
        bytes=size,
        ratio=profile.raw_bytes / size,
        bits=8 * size / profile.samples,
        psnr=whole.psnr if whole.samples else math.inf,
        max_error=whole.max_error,
        lossless=draft.lossless,
        target_met=is_target_met,
        inside=area_quality(draft, INSIDE) if region else None,
        outside=area_quality(draft, OUTSIDE) if region else None,
        notes=notes,
        bands=bands,
        source_bytes=source_bytes(draft),
        region_output=os.fspath(options.region_output) if region and options.region_output else None,
    )
