"""Tells a product from a single raster, and opens it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ...definitions.errors import RasterError
from ...definitions.location import Location
from ..archive.container import is_archive
from ..archive.contents import Product
from ..originals.formats import datasets_of
from ..parallel import Progress, no_progress
from ..raster.datasets import GDAL_ERRORS, gdal_settings, open_dataset
from ..raster.finding import is_raster_folder
from ..raster.packs import PACK_ERRORS
from ..raster.recognition import rasters_in_pack
from ..raster.source import SeveralRasters, Source
from ..wording import listed
from .sorting import BAND_SUFFIXES, Sorted, sort_tree
from .subdatasets import sort_subdatasets, subdataset_names
from .tree import folder_tree, open_tree


class Found(NamedTuple):
    """A source that is a product."""

    path: Path
    subdatasets: dict[str, str]  # GDAL's names by short ones; none for a folder, a zip or a tar file
    opens_alone: bool = False  # as the first of them


def _is_one_raster(pack: str) -> bool:
    """One with other files beside it is a product, if it is in a format that can be written back."""
    with suppress(*PACK_ERRORS, RasterError):
        rasters = rasters_in_pack(pack)[0]
        if len(rasters) != 1 or not rasters[0].lower().endswith(BAND_SUFFIXES):
            return len(rasters) <= 1
        with closing(Source(pack)) as raster:
            return not raster.left_out
    return False


def find_product(source: str | os.PathLike[str]) -> Found | None:
    """None for a single raster, and for what cannot be read at all, which the reader of rasters then explains."""
    location = Location(source)
    if not location.is_path or is_archive(location):
        return None
    name = location.text
    path = Path(name)
    if datasets := datasets_of(path):
        return Found(path, datasets, len(datasets) == 1)
    if path.is_dir():  # a Zarr store that gets here has no array that GDAL reads
        return None if is_raster_folder(path) and path.suffix.lower() != ".zarr" else Found(path, {})
    if path.is_file() and location.pack in ("zip", "tar"):
        return None if _is_one_raster(name) else Found(path, {})
    with suppress(*GDAL_ERRORS, UnicodeError), gdal_settings(), open_dataset(name) as dataset:
        if not dataset.tags(ns="SUBDATASETS"):  # the usual case, which needs no description of the raster
            return None
    try:
        with closing(Source(name)) as raster:
            return Found(path, subdataset_names([name, *raster.left_out]), True) if raster.left_out else None
    except SeveralRasters as error:
        if any(own.startswith("SENTINEL2") for own in error.names):
            raise RasterError(f"{name} only describes a product. Give its folder, {path.parent}.") from None
        return Found(path, subdataset_names(error.names))
    except RasterError:
        return None


@contextmanager
def open_product(
    found: Found, scratch: Path | None = None, progress: Progress = no_progress
) -> Iterator[tuple[Product, Sorted]]:
    """The product and its sorted files. A zip or tar file is unpacked into `scratch` until the block ends."""
    if found.subdatasets:
        yield Product(found.path.name, "subdatasets"), sort_subdatasets(*found)
        return
    with open_tree(found.path, scratch, progress) as tree:
        if not tree.files:
            raise RasterError(f"{found.path} holds no file. Check the path.")
        contents = sort_tree(tree, progress)
        if not found.path.is_dir():
            contents = contents._replace(pack=found.path)
        elif tree.skipped:
            contents = contents._replace(
                lacks=[f"links that leave the product or name a folder: {listed(tree.skipped)}"]
            )
        yield Product(tree.name, "folder", contents.sensor, tree.empty_folders), contents


def source_bytes(path: Path) -> int:
    """The size of a file, or of all files that an archive of that folder would hold."""
    if not path.is_dir():
        return path.stat().st_size
    tree = folder_tree(path)
    return sum((tree.root / name).stat().st_size for name in tree.files)
