"""Compress whatever the source is: an array, one raster or a product, on disk or in a bucket."""

from __future__ import annotations

import os
from dataclasses import replace

from ...definitions.errors import OptionError, OutputError
from ...definitions.location import Location
from ...definitions.options import CompressOptions, Path
from ..addon import require_torch
from ..archive.container import is_archive
from ..output import checked_catalog
from ..parallel import Progress
from ..products.opening import Found, find_product
from ..products.packing import unfit_option
from ..raster.arrays import ArrayRaster
from ..raster.remote_rasters import fetched, is_in_bucket
from ..remote.folders import remote_state
from ..remote.transfer import check_writable, renamed, scratch_folder, upload
from .compress_product import compress_product
from .compress_raster import compress_raster
from .compress_result import CompressResult


def _subdataset(found: Found, dataset: str) -> str:
    names = found.subdatasets
    if dataset not in names:
        remedy = f"It has {', '.join(names)}" if names else "Compress it whole, or give one band's file"
        raise OptionError(f"{found.path} has no subdataset {dataset!r}. {remedy}.")
    return names[dataset]


def _to_bucket(source: Path | ArrayRaster, url: str, options: CompressOptions, progress: Progress) -> CompressResult:
    check_writable(url)
    parent, _, name = url.rpartition("/")
    if not isinstance(source, ArrayRaster) and Location(source).url == url:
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

    notes = add_archives(options.catalog, [result.output], options, progress)
    return replace(result, notes=result.notes + notes)


def compress(source: Path | ArrayRaster, output: Path, options: CompressOptions, progress: Progress) -> CompressResult:
    """Fetch or upload what is in a bucket, and hand the source to `compress_raster` or `compress_product`."""
    if options.catalog is not None:
        require_torch("A catalog")
    if url := Location(output).url:
        return _to_bucket(source, url, options, progress)
    if isinstance(source, ArrayRaster):
        return compress_raster(source, output, options, progress)
    location = Location(source)
    if is_in_bucket(location) and not is_archive(location):
        with fetched(location.url) as copy:
            return renamed(compress(copy.path, output, options, progress), copy.folder, copy.parent)
    found = find_product(source)
    if found is None or (found.opens_alone and unfit_option(options) and not options.dataset):
        return compress_raster(source, output, options, progress)
    if options.dataset:
        return compress_raster(_subdataset(found, options.dataset), output, replace(options, dataset=None), progress)
    if options.catalog is not None:
        checked_catalog(options.catalog, [os.fspath(source), os.fspath(output)])
    return _indexed(compress_product(found, output, options, progress), options, progress)
